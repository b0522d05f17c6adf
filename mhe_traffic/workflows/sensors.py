"""This module finds which cells a road's detectors cannot observe, and where more would help most."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.core.progress import Progress
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.io.road_file import read_road
from mhe_traffic.io.sources import Source
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import COLUMNS, DENSITY, SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.workflows.estimate import estimate
from mhe_traffic.workflows.placement import Planner, Uncertainty
from mhe_traffic.workflows.result import Result
from mhe_traffic.workflows.simulate import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A place is metres along the main line, or a ramp's name.
Place = float | str

_LONGEST_PERIOD_S = 7200.0  # of the traffic along which the model is linearised
_MOSTLY_SEEN_SHARE = 0.9  # of the time


@dataclass(frozen=True, eq=False, repr=False)
class Coverage:
    """A coverage holds what `sensors` found. Printed, it says so in words.

    Attributes:
        cells: one line per cell of a result: whether it has a `detector`, the `seen_share` of the time in
            which it is observable, and its standard deviations now and with the proposed detectors.
        proposed: one line per new detector, best first, with the main line's standard deviations once it
            and those before it are installed.
    """

    grid: Grid
    cells: pd.DataFrame
    proposed: pd.DataFrame
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join([*self._observability_lines(), *self._proposal_lines()])

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw observability and uncertainty along the main line. With a `path`, the picture is saved."""
        from mhe_traffic.report.coverage import plot_survey

        return plot_survey(self.grid, self.cells, self.proposed, path)

    def _observability_lines(self) -> list[str]:
        share = self.cells["seen_share"].to_numpy()
        never = share == 0
        sometimes = (share > 0) & (share < _MOSTLY_SEEN_SHARE)
        lines = [f"{self.cells['detector'].sum()} of the {len(share)} cells have a detector."]
        if never.any():
            lines.append(f"The detectors cannot see {self._stretches(never)}.")
        if sometimes.any():
            lines.append(f"They see {self._stretches(sometimes)} only part of the time.")
        if (never | sometimes).any():
            return [*lines, "Information travels only downstream in free traffic, and upstream in a queue."]
        return [*lines, "A change in any cell reaches a detector."]

    def _stretches(self, chosen: Mask) -> str:
        """Name the stretches of the main line, and the ramps, that hold the chosen sites."""
        links = self.grid.site_link
        edges_m = self.grid.meshes[0].site_edges_m
        changes = np.flatnonzero(np.diff(np.r_[False, chosen[links == MAIN], False]))
        parts = []
        for start, end in changes.reshape(-1, 2):
            cells = f"cell {end}" if end == start + 1 else f"cells {start + 1} to {end}"
            parts.append(f"the main line from {edges_m[start]:,.0f} m to {edges_m[end]:,.0f} m ({cells})")
        parts += [f"ramp {link}" for link in dict.fromkeys(links[chosen]) if link != MAIN]
        return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"

    def _proposal_lines(self) -> list[str]:
        if self.proposed.empty:
            return []
        main = self.cells[self.cells["link"] == MAIN]
        now = main[["density_std_veh_km", "speed_std_km_h"]].mean()
        lines = [("", "as it is", *now)]
        for number, (link, position_m, *stds) in enumerate(self.proposed.itertuples(index=False), 1):
            action = f"add {position_m:,.0f} m" if link == MAIN else f"add ramp {link}"
            lines.append((f"{number}.", action, *stds))
        width = max(len(line[1]) for line in lines)
        return [
            "",
            "Where more detectors help most, with the main line's mean standard deviation:",
            *(
                f"{rank:>4} {action:<{width}} {density_std:6.1f} veh/km {speed_std:6.1f} km/h"
                for rank, action, density_std, speed_std in lines
            ),
        ]


def sensors(
    road: PathLike | Mapping[str, Any] | Road,
    data: Source | Sequence[Source] | Readings | None = None,
    *,
    detectors: Sequence[Place] = (),
    add: int = 0,
    candidates: Sequence[Place] | None = None,
    progress: Progress = lambda share: None,
) -> Coverage:
    """Find which cells a road's detectors cannot observe, and where more would help most.

    Observability is judged by the Gramian of the linearised ARZ model. New detectors are chosen greedily,
    by how much they reduce a Kalman filter's variance.

    Args:
        road: a road file, its keys in a dictionary, or a `Road`.
        data: readings, whose fixed detectors count as installed. The traffic is estimated from them, or
            simulated if there are none.
        detectors: further installed ones, each as metres along the main line or as a ramp's name.
        add: how many new ones to propose.
        candidates: the places where they may go; by default any cell.
        progress: is called with the share that is done.

    Returns:
        The tables `cells` and `proposed`, with `notes` and `plot(path)`.
    """
    stated = read_road(road)
    if add < 0 or add != int(add):
        raise InputError(f"cannot add {add} detectors; give a whole number")
    existing = _as_readings(stated, detectors)
    allowed = _as_readings(stated, candidates or ())
    result = estimate(stated, simulate(stated).readings if data is None else data)
    grid = result.grid
    sites = grid.sites_of(existing)
    if data is not None:
        sites = np.r_[sites, grid.sites_of(result.readings[result.readings.fixed])]
    sites = np.unique(sites)
    candidate_sites = np.arange(grid.n_sites) if candidates is None else grid.sites_of(allowed)
    free = np.setdiff1d(candidate_sites, sites)
    if add > len(free):
        raise InputError(f"cannot add {add} detectors; {len(free)} candidate cells have none yet")

    rows = _slowest_rows(result)
    probed = _probed(result)[rows]
    with one_blas_thread():
        planner = Planner(
            result.road, result.density_veh_km[rows], result.speed_km_h[rows], result.every_s, probed
        )
        chosen, stages = planner.propose(sites, free.tolist(), int(add), progress)
        cells = result.cells.assign(
            detector=np.isin(range(grid.n_sites), sites), seen_share=planner.seen_share(sites)
        )
    proposed_stds = {f"proposed_{name}": std for name, std in _stds(stages[-1]).items()}
    cells = cells.assign(**_stds(stages[0]), **proposed_stds)
    main = grid.site_link == MAIN
    means = [{name: std[main].mean() for name, std in _stds(stage).items()} for stage in stages]
    proposed = cells.loc[chosen, ["link", "position_m"]].reset_index(drop=True)
    proposed = proposed.join(pd.DataFrame(means[1:], columns=list(means[0])))
    return Coverage(grid, cells, proposed, _notes(result, rows, simulated=data is None))


def _as_readings(road: Road, places: Sequence[Place]) -> Readings:
    """Return readings without values at these places, so that a grid can find their sites."""
    ramps_m = {ramp.name: ramp.length_m / 2 for ramp in road.ramps}
    found = []
    for place in [places] if isinstance(places, str) else places:
        position_m = pd.to_numeric(place, errors="coerce")
        if place not in ramps_m and not 0 <= position_m <= road.length_m:
            ramps = f", or one of the ramps {', '.join(ramps_m)}" if ramps_m else ""
            raise InputError(f"{place!r} is no place on the road; give 0 to {road.length_m:g} metres{ramps}")
        found.append((place, ramps_m[str(place)]) if place in ramps_m else (MAIN, position_m))
    return Readings.from_frame(pd.DataFrame(found, columns=["link", "position_m"]).reindex(columns=COLUMNS))


def _slowest_rows(result: Result) -> Indices:
    """Return the rows of the period with the lowest mean speed, where estimates err most."""
    count = min(max(round(_LONGEST_PERIOD_S / result.every_s), 1), len(result.time_s))
    moving_sum = np.convolve(result.speed_km_h.mean(axis=1), np.ones(count), "valid")
    return moving_sum.argmin() + np.arange(count)


def _probed(result: Result) -> Mask:
    """Return (rows, 2, sites): whether a probe vehicle reported the density, and the speed."""
    probes = result.readings[~result.readings.fixed]
    rows = result.time_s[:-1].searchsorted(probes.time_s)
    probed = np.zeros((len(result.time_s), 2, result.grid.n_sites), dtype=bool)
    reports, quantities = np.nonzero(np.isfinite(probes.values[:, [DENSITY, SPEED]]))
    probed[rows[reports], quantities, result.grid.sites_of(probes)[reports]] = True
    return probed


def _stds(uncertainty: Uncertainty) -> dict[str, Array]:
    return {
        "density_std_veh_km": uncertainty.density_std_veh_km,
        "speed_std_km_h": uncertainty.speed_std_km_h,
    }


def _notes(result: Result, rows: Indices, *, simulated: bool) -> tuple[str, ...]:
    if simulated:
        return ("With no readings, the traffic is a simulated rush hour with queues.",)
    notes = list(result.notes)
    if len(rows) < len(result.time_s):
        start_s, end_s = result.time_s[rows[[0, -1]]]
        notes.append(f"Looked at the slowest part of the readings, from {start_s:.10g} s to {end_s:.10g} s.")
    if result.readings.probe.any():
        notes.append(
            "Probe vehicles count for the standard deviations and the proposals, but not for observability."
        )
    return tuple(notes)
