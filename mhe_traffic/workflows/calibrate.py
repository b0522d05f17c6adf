"""This module fits what a road file leaves out, keeps earlier days, and tests both on held-out readings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mhe_traffic.core.files import PathLike
from mhe_traffic.core.progress import Progress
from mhe_traffic.fitting.diagram_fit import fit_to_points
from mhe_traffic.fitting.holdout import most_variable_span, without_hidden_detectors
from mhe_traffic.fitting.notes import fit_notes
from mhe_traffic.fitting.quick_fit import per_lane_values, quick_fit
from mhe_traffic.history.day_selection import days_in, select_earlier_days
from mhe_traffic.history.reading import read_datasets
from mhe_traffic.io.road_file import read_road, write_road
from mhe_traffic.io.sources import Source
from mhe_traffic.screening.health import health_notes, health_table
from mhe_traffic.screening.monitor import HealthMonitor, with_known_faults
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.display import note
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.workflows.methods import check_method
from mhe_traffic.workflows.run.self_check import TRIAL_PERIODS, held_out_errors
from mhe_traffic.workflows.settings import Settings, Setup

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Calibration:
    """A calibration holds a `road` that leaves nothing out, and the screened `readings` of its fit."""

    road: Road
    readings: Readings
    notes: tuple[str, ...]

    def save(self, path: PathLike) -> None:
        """Write the road file."""
        write_road(self.road, path)

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw the fundamental diagrams over the readings. With a `path`, the picture is saved."""
        from mhe_traffic.report.diagram import plot_diagrams

        return plot_diagrams(self.road, self.readings, path)


def calibrate(
    road: PathLike | Mapping[str, Any] | Road,
    data: Source | Sequence[Source] | Readings,
    *,
    model: str | None = None,
    progress: Progress = lambda share: None,
) -> Calibration:
    """Complete a road from its readings. From several days, also keep a history to impute dead detectors.

    Args:
        road: a road file, a dictionary like one, or a `Road`. What it states is kept.
        data: one or more files, folders or tables of readings.
        model: the traffic dynamics with which the result is tested.
        progress: is called with the share that is done.

    Returns:
        The completed `road`, with `notes` on what was fitted and on the error at held-out detectors.
    """
    stated = read_road(road)
    settings = Settings(model=model)
    check_method(settings)
    days: list[Readings] = []
    notes: list[str] = []
    datasets = read_datasets(data, stated)
    stated = with_known_faults(stated, datasets)
    for dataset in datasets:
        monitor = HealthMonitor(Grid(stated))
        days.append(monitor.screen(dataset))
        notes += [*dataset.notes, *health_notes(health_table(monitor, dataset, stated))]
    screened = Readings.joined(days)
    screened = screened[screened.time_s.argsort(kind="stable")]
    fitted = _fitted(stated, screened)
    notes += fit_notes(stated, fitted, screened)
    # Or a later run would find these from all of its readings, the later ones too.
    if screened.settled:
        fitted = fitted.changed(data=fitted.data.changed(**screened.settled))
    progress(0.3)
    # The test is on the last day, which is held out of the history that is used for it.
    last_day = days[-1][days[-1].time_s > days[-1].time_s[-1] - DAY_S]
    before = [*days[:-1], days[-1][: -len(last_day)]]
    before = [day for day in before if len(day)]
    test_readings = most_variable_span(last_day, TRIAL_PERIODS[1] * fitted.reading_interval_s)
    Setup(fitted, settings)  # refuses a step that the fit makes unstable
    test_road = _fitted(stated, without_hidden_detectors(screened, test_readings))
    notes.append(_validation_note(settings, test_road, test_readings, before))
    earlier = select_earlier_days(days) if before else None
    if earlier:
        fitted = fitted.changed(earlier_days=earlier)
        template = "Kept {} of {} detectors with the road."
        notes.append(note(template, days_in(earlier), len(earlier.sensors)))
    return Calibration(fitted, screened, tuple(dict.fromkeys(notes)))


def _fitted(stated: Road, screened: Readings) -> Road:
    road = quick_fit(stated, screened)
    given = stated.diagram.given().keys()
    # Whoever names a kind wants that curve through the readings. Otherwise it only serves the estimate.
    if "kind" in given:
        points = per_lane_values(road, screened[screened.link == MAIN])
        road = road.changed(diagram=fit_to_points(road.diagram, given, points))
    # The default noise levels become stated ones, so that the road leaves nothing out.
    return road.changed(noise=road.noise.changed(**dict(road.noise)))


def _validation_note(settings: Settings, road: Road, readings: Readings, before: Sequence[Readings]) -> str:
    """Describe the speed's error at held-out detectors, without and with the days `before` as a history."""
    road = road.changed(earlier_days=None)
    interpolation_error = held_out_errors(road, replace(settings, method="interpolate"), readings)[SPEED]
    mhe_error = held_out_errors(road, settings, readings)[SPEED]
    if np.isnan(interpolation_error):
        return "There are too few readings to test the road: it takes speeds from three detectors."
    template = (
        "Tested on hidden readings: the mean speed error is {:speed.1}, and {:speed.1} by interpolation"
    )
    tested = note(template, mhe_error, interpolation_error)
    if not before:
        return note("{}.", tested)
    road = road.changed(earlier_days=select_earlier_days(before))
    error_with_history = held_out_errors(road, settings, readings)[SPEED]
    return note("{}. With the days before the last it is {:speed.1}.", tested, error_with_history)
