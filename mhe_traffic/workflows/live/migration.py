"""Brings a checkpoint of format version 1 up to date.

Its statistical model had no departures, and its cells did not grow with the readings' interval. So the
estimator starts again at the checkpoint's time, with the density and speed stored there as its first guess.
The readings since then, the detectors' health and the rows that were already given all carry over.
"""

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.io.checkpoint import Checkpoint
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import COLUMNS, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.schemes.ctm import CtmScheme
from mhe_traffic.traffic.time_steps import choose_time_step_s
from mhe_traffic.workflows.settings import Setup

# For each method on the statistical model, the array that ends with its newest states.
_STATES = {"mhe": "states", "ekf": "means", "ukf": "means", "enkf": "members"}
_HYBRID = ("hybrid-ekf", "imm", "rimm1", "rimm2", "rimm3")


def migrated(checkpoint: Checkpoint, setup: Setup, backlog: Readings) -> Checkpoint:
    if checkpoint.version > 1:
        return checkpoint
    old_grid, method, arrays = Grid(setup.road), setup.settings.method, checkpoint.arrays
    old_step_s = choose_time_step_s(old_grid, setup.every_s)
    same_cells = np.array_equal(old_grid.length_m, setup.grid.length_m)
    if same_cells and method not in (*_STATES, *_HYBRID):
        return checkpoint

    def renumbered(step: int) -> int:
        return round(step * old_step_s / setup.time_step_s)

    facts = dict(checkpoint.facts)
    if facts["written_step"] is not None:
        facts["written_step"] = renumbered(facts["written_step"])
    if not arrays or int(arrays["last_step"]) * old_step_s < facts["first"][0][0]:  # nothing was taken in yet
        return Checkpoint(facts, {})
    step = renumbered(int(arrays["last_step"]))
    if method in _STATES:
        states = np.atleast_2d(arrays[f"estimator/{_STATES[method]}"][-1]).mean(axis=0)  # over an ensemble
        guess = _as_readings(old_grid, *states[: 2 * old_grid.n_cells].reshape(2, -1)[:, : old_grid.n_main])
    elif method in _HYBRID:
        density = arrays["estimator/trajectory"][-1, 1 : old_grid.n_main + 1]
        guess = _as_readings(
            old_grid, density, CtmScheme(old_grid, old_step_s).equilibrium_speed(density[:, None])[:, 0]
        )
    else:
        guess = (
            backlog[backlog.time_s == backlog.time_s[0]].to_frame()
            if len(backlog)
            else pd.DataFrame(facts["first"], columns=COLUMNS)
        )
    guess = guess.assign(time_s=(step + 1) * setup.time_step_s, interval_s=0.0)
    facts["first"] = guess[list(COLUMNS)].to_numpy().tolist()
    kept = {name: array for name, array in arrays.items() if name.startswith(("health/", "watcher/"))}
    return Checkpoint(facts, {"last_step": np.array(step), **kept})


def _as_readings(grid: Grid, density: Array, speed: Array) -> pd.DataFrame:
    """Of the main line's cells."""
    names = [f"cell {number + 1}" for number in range(grid.n_main)]
    return pd.DataFrame({"sensor": names, "link": MAIN, "position_m": grid.position_m[: grid.n_main]}).assign(
        density_veh_km=density, speed_km_h=speed, flow_veh_h=density * speed
    )
