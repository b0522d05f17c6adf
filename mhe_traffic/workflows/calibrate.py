"""Fits all that a road file leaves out, learns from several days, and tests both on hidden readings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mhe_traffic.core.files import PathLike
from mhe_traffic.fitting.diagram_fit import fit_to_points
from mhe_traffic.fitting.holdout import liveliest
from mhe_traffic.fitting.quick_fit import per_lane_values, quick_fit, what_was_fitted
from mhe_traffic.history.digest import days_in, digest
from mhe_traffic.history.reading import read_days
from mhe_traffic.io.records.sources import Source
from mhe_traffic.io.road_file import read_road, write_road
from mhe_traffic.screening.health import health_notes, screen
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.display import note
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.workflows.methods import check_names
from mhe_traffic.workflows.run.main_loop import Progress
from mhe_traffic.workflows.run.self_check import TRIAL_PERIODS, left_out_misses
from mhe_traffic.workflows.settings import Settings, Setup

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    """Completes a road from its readings. From several days it also keeps what fills in dead detectors.

    Args:
        road: a road file, a dictionary like one, or a `Road`. What it states is kept.
        data: one or more files, folders or tables of readings.
        model: the traffic dynamics with which the result is tested.
        progress: is called with the share that is done.
    """
    stated, settings = read_road(road), Settings(model=model)
    check_names(settings)
    records = read_days(data, stated)
    days, healths = zip(*(screen(record, Grid(stated)) for record in records), strict=True)
    screened = Readings.joined(days)
    screened = screened[screened.time_s.argsort(kind="stable")]
    fitted = _fitted(stated, screened)
    notes = [
        text
        for record, health in zip(records, healths, strict=True)
        for text in (*record.notes, *health_notes(health))
    ]
    notes += what_was_fitted(stated, fitted)
    progress(0.3)
    # The test is on the last day, which is hidden from what is learned for it.
    last = days[-1][days[-1].time_s > days[-1].time_s[-1] - DAY_S]
    before = [day for day in (*days[:-1], days[-1][: -len(last)]) if len(day)]
    trial = liveliest(last, TRIAL_PERIODS[1] * fitted.reading_interval_s)
    notes.append(_verdict(settings, fitted, trial, before))
    if before and (earlier := digest(days)):
        fitted = fitted.changed(earlier_days=earlier)
        notes.append(
            note("Kept {} days of {} detectors with the road.", days_in(earlier), len(earlier.sensors))
        )
    return Calibration(fitted, screened, tuple(dict.fromkeys(notes)))


def _fitted(stated: Road, screened: Readings) -> Road:
    road, given = quick_fit(stated, screened), stated.diagram.given().keys()
    # Whoever names a kind wants that curve through the readings. Otherwise it only serves the estimate.
    if "kind" in given:
        road = road.changed(
            diagram=fit_to_points(road.diagram, given, per_lane_values(road, screened[screened.link == MAIN]))
        )
    return road.changed(noise=road.noise.changed(**dict(road.noise)))


def _verdict(settings: Settings, road: Road, trial: Readings, before: Sequence[Readings]) -> str:
    plain = Setup(
        road.changed(earlier_days=None), settings
    )  # refuses a time step that the fit makes unstable
    line, alone = (left_out_misses(plain, trial, method=method)[SPEED] for method in ("interpolate", "mhe"))
    if np.isnan(line):
        return "There are too few readings to test the road: it takes speeds from three detectors."
    tested = note(
        "Tested on hidden readings: speed is missed by {:speed.1}, and by {:speed.1} with a straight line",
        alone,
        line,
    )
    if not before:
        return note("{}.", tested)
    learned = Setup(road.changed(earlier_days=digest(before)), settings, trial.clock)
    return note(
        "{}. With the days before the last it is {:speed.1}.", tested, left_out_misses(learned, trial)[SPEED]
    )
