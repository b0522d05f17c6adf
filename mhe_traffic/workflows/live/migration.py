"""Bring a checkpoint of an earlier format version up to date.

Before version 4 the statistical model had no bottlenecks. In version 1 it had no discrepancy either, and its
cells did not grow with the readings' interval. So such an estimator starts again at the checkpoint's time,
with the density and speed stored there as its first guess. The readings since then, the detectors' health,
the alarms and the rows that were already given all carry over.
"""

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.estimators.snapshots import under_prefix
from mhe_traffic.horizon.migration import is_classic
from mhe_traffic.io.checkpoint import Checkpoint
from mhe_traffic.models.statistical import StatisticalModel
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import COLUMNS, QUANTITIES, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.schemes.ctm import CtmScheme
from mhe_traffic.traffic.time_steps import choose_time_step_s
from mhe_traffic.workflows.live.backlog import as_readings
from mhe_traffic.workflows.methods import method_of
from mhe_traffic.workflows.settings import Setup

_CARRIED_OVER = ("health/", "watcher/", "bands/", "filler/")


def migrated(checkpoint: Checkpoint, setup: Setup, backlog: Readings) -> Checkpoint:
    """Return a checkpoint that today's tracker can resume. `backlog` are the readings stored in it."""
    if checkpoint.version >= 4:
        return checkpoint
    first = as_readings(checkpoint.metadata["first"])
    if checkpoint.version > 1 and not _is_statistical(setup, first):
        return checkpoint
    old_grid = Grid(setup.road) if checkpoint.version == 1 else setup.grid
    old_step_s = choose_time_step_s(old_grid, setup.every_s)
    arrays = checkpoint.arrays
    guess = _stored_estimate(under_prefix("estimator/", arrays), old_grid, old_step_s)
    if guess is None and np.array_equal(old_grid.length_m, setup.grid.length_m):
        return checkpoint

    def renumbered(step: int) -> int:
        return round(step * old_step_s / setup.time_step_s)

    metadata = dict(checkpoint.metadata)
    if metadata["written_step"] is not None:
        metadata["written_step"] = renumbered(metadata["written_step"])
    first_s = metadata["first"][0][0]
    if not arrays or int(arrays["last_step"]) * old_step_s < first_s:  # nothing was taken in yet
        return Checkpoint(metadata, {})

    if guess is None and len(backlog):
        guess = backlog[backlog.time_s == backlog.time_s[0]].to_frame()
    elif guess is None:
        guess = first.to_frame()
    step = renumbered(int(arrays["last_step"]))
    # The first readings also name the segments over which the model takes means.
    segments = first[first.length_m > 0].to_frame().drop(columns=list(QUANTITIES))
    guess = pd.concat([guess, segments]) if len(segments) else guess
    guess = guess.assign(time_s=(step + 1) * setup.time_step_s, interval_s=0.0)
    metadata["first"] = guess.reindex(columns=[*COLUMNS, "length_m"]).to_numpy().tolist()
    kept = {name: array for name, array in arrays.items() if name.startswith(_CARRIED_OVER)}
    return Checkpoint(metadata, {"last_step": np.array(step), **kept})


def _is_statistical(setup: Setup, first: Readings) -> bool:
    road_model, _ = method_of(setup.settings).build(setup, first)
    return isinstance(road_model, StatisticalModel)


def _stored_estimate(snapshot: Snapshot, grid: Grid, time_step_s: float) -> pd.DataFrame | None:
    """Return the latest estimate as readings, or None if the estimator's model is still the same."""
    if "trajectory" in snapshot:  # an IMM, whose states start with a ghost and the densities
        density = snapshot["trajectory"][-1, 1 : grid.n_main + 1]
        speed = CtmScheme(grid, time_step_s).equilibrium_speed(density[:, None])[:, 0]
        return _as_readings(grid, density, speed)
    # The others ran on the statistical model, whose states start with the densities and the speeds.
    if "members" in snapshot:
        state = snapshot["members"][-1].mean(axis=0)
    elif "means" in snapshot:
        state = snapshot["means"][-1]
    elif "arrival_mean" in snapshot and not is_classic(snapshot):
        state = snapshot["states"][-1]
    elif "table" in snapshot:
        state = snapshot["table"][-1, 0]
    else:
        return None
    density, speed = state[: 2 * grid.n_cells].reshape(2, -1)[:, : grid.n_main]
    return _as_readings(grid, density, speed)


def _as_readings(grid: Grid, density: Array, speed: Array) -> pd.DataFrame:
    """Turn the main line's cells into readings."""
    names = [f"cell {number + 1}" for number in range(grid.n_main)]
    return pd.DataFrame({"sensor": names, "link": MAIN, "position_m": grid.position_m[: grid.n_main]}).assign(
        density_veh_km=density, speed_km_h=speed, flow_veh_h=density * speed
    )
