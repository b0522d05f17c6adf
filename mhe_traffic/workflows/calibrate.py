"""Fits all that a road file leaves out, and checks each choice on readings that it hid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.files import PathLike
from mhe_traffic.fitting.candidates import Change, changes
from mhe_traffic.fitting.holdout import Holdout, liveliest
from mhe_traffic.fitting.quick_fit import quick_fit, what_was_fitted
from mhe_traffic.io.readings_file import Source, read_readings
from mhe_traffic.io.road_file import read_road, write_road
from mhe_traffic.screening.health import HealthMonitor, health_notes
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.workflows.estimate import Progress, estimate
from mhe_traffic.workflows.run.settings import Settings, Setup

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TRIAL_INTERVALS, _SHORTEST_TRIAL_S = 80, 1200.0
_ENOUGH_HIDDEN = 40  # readings


@dataclass(frozen=True, eq=False)
class Calibration:
    """`road` leaves nothing out. `readings` are those that it was fitted to, without faulty ones."""

    road: Road
    readings: Readings
    notes: tuple[str, ...]

    def save(self, path: PathLike) -> None:
        """Write the road file."""
        write_road(self.road, path)

    def plot(self, path: PathLike | None = None) -> Figure:
        """The diagrams over the readings. With a `path`, the picture is saved."""
        from mhe_traffic.report.diagram import plot_diagrams

        return plot_diagrams(self.road, self.readings, path)


def calibrate(
    road: PathLike | Mapping[str, Any] | Road,
    data: Source | Sequence[Source] | Readings,
    *,
    model: str | None = None,
    progress: Progress = lambda share: None,
) -> Calibration:
    """Start from the quick fit of `estimate`, and keep each change that predicts hidden readings better."""
    stated = read_road(road)
    readings = read_readings(data, stated)
    monitor = HealthMonitor(Grid(stated))
    sound, best = monitor.screen(readings), quick_fit(stated, readings)
    trial_s = max(_TRIAL_INTERVALS * best.reading_interval_s, _SHORTEST_TRIAL_S)
    holdout = Holdout.of(liveliest(sound, trial_s), best.reading_interval_s)
    if np.isfinite(holdout.hidden.completed()[:, :2]).any(axis=1).sum() < _ENOUGH_HIDDEN:
        verdict = "There are too few readings to test other settings."
        best = reduce(_untested, changes(stated, sound, holdout), best)
    else:
        best, verdict = _search(best, changes(stated, sound, holdout), holdout, model, progress)
    Setup(best, Settings())  # refuses a stated time step that the fitted diagram makes unstable
    notes = (*readings.notes, *what_was_fitted(stated, best), *health_notes(monitor.table()), verdict)
    return Calibration(best.changed(noise=best.noise.changed(**dict(best.noise))), sound, notes)


def _untested(road: Road, change: Change) -> Road:
    """`road` with `change`, if that is one to keep whatever it gains."""
    return next(change.options(road), road) if change.least_gain == -np.inf else road


def _search(
    best: Road, candidates: list[Change], holdout: Holdout, model: str | None, progress: Progress
) -> tuple[Road, str]:
    def errors_with(road: Road) -> Array:
        return holdout.errors(estimate(road.changed(time_step_s=None), holdout.given, model=model).to_frame())

    first, share, kept = np.maximum(errors_with(best), 1e-9), 1.0, []
    for done, change in enumerate(candidates):
        progress(done / len(candidates))
        for road in change.options(best):
            if road.model_dump() == best.model_dump():
                continue
            trial = float(np.mean(errors_with(road) / first))
            if trial < share * (1 - change.least_gain):
                best, share = road, trial
                kept.append(change.name)
                break
    tested = f"Tested on {len(holdout.hidden):,} hidden readings"
    if not kept:
        return best, f"{tested}: no change did better than the quick fit."
    return best, f"{tested}, and changed {', '.join(kept)}: their error is {share:.0%} of the quick fit's."
