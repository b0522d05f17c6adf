"""The main job: from a road and its readings to a result."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.fitting.quick_fit import quick_fit, what_was_fitted
from mhe_traffic.io.readings_file import Source, read_readings
from mhe_traffic.io.road_file import read_road
from mhe_traffic.results.account import with_gaps_told
from mhe_traffic.results.rows import Row
from mhe_traffic.screening.health import HealthMonitor, health_notes
from mhe_traffic.traffic.observe import step_of
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.workflows.methods import BASELINES, check_names
from mhe_traffic.workflows.methods.baselines import Baseline
from mhe_traffic.workflows.result import Result
from mhe_traffic.workflows.run.settings import Settings, Setup
from mhe_traffic.workflows.run.tracker import Tracker

MAX_STEPS = 5_000_000
MAX_RESULT_LINES = 100_000_000

Progress = Callable[[float], None]


def estimate(
    road: PathLike | Mapping[str, Any] | Road,
    data: Source | Sequence[Source] | Readings,
    *,
    progress: Progress = lambda share: None,
    **settings: Any,
) -> Result:
    """Density and speed everywhere on `road`, from one or more files or tables of readings.

    What the road leaves out is fitted from the readings. `progress` is called with the share that is done.
    The other keywords are the fields of `Settings`.
    """
    choices = Settings(**settings)
    check_names(choices)
    stated = read_road(road)
    readings = read_readings(data, stated)
    setup = Setup(quick_fit(stated, readings), choices)
    _check_size(setup, readings)
    monitor = HealthMonitor(setup.grid)
    sound = monitor.screen(readings)
    if np.isnan(sound.values).all():
        raise InputError("every reading is beyond what a road can have; check the units and the lanes")
    with one_blas_thread():
        if choices.method in BASELINES:
            rows = list(_baseline_rows(setup, sound, progress))
        else:
            rows = list(_tracked_rows(setup, readings, progress))  # a tracker screens as it goes
    health = monitor.table()
    notes = (*readings.notes, *what_was_fitted(stated, setup.road), *health_notes(health))
    return with_gaps_told(replace(Result.of(setup, readings, rows), health=health, notes=notes, sound=sound))


def _check_size(setup: Setup, readings: Readings) -> None:
    duration_s = readings.time_s[-1] - readings.time_s[0] + setup.every_s
    steps, lines = duration_s / setup.time_step_s, duration_s / setup.every_s * setup.grid.n_sites
    if steps > MAX_STEPS or lines > MAX_RESULT_LINES:
        raise InputError(
            f"the readings span {duration_s / 86_400:,.1f} days, which takes {steps:,.0f} steps and "
            f"{lines:,.0f} lines; the limits are {MAX_STEPS:,} and {MAX_RESULT_LINES:,}. "
            "Look for a stray time stamp, or split the record"
        )


def _tracked_rows(setup: Setup, readings: Readings, progress: Progress) -> Iterator[Row]:
    steps = step_of(readings.time_s, setup.time_step_s)
    tracker = Tracker(setup, readings[steps == steps[0]])
    last_step = -(-steps[-1] // setup.steps_per_row) * setup.steps_per_row

    def by_step() -> Iterator[Readings]:
        for done, arrived in enumerate(tracker.by_step(readings, last_step)):
            progress(done / (last_step - tracker.start_step))
            yield arrived

    if setup.settings.smooth:
        yield from tracker.smooth(by_step())
    else:
        for arrived in by_step():
            yield from tracker.step(arrived)


def _baseline_rows(setup: Setup, readings: Readings, progress: Progress) -> Iterator[Row]:
    settings = setup.settings
    baseline = Baseline(BASELINES[settings.method], setup.grid, readings, setup.every_s, settings.smooth)
    first, last = step_of(readings.time_s[[0, -1]], setup.every_s)
    for row in range(first, last + 1):
        progress((row - first) / (last + 1 - first))
        yield baseline.row(round(row * setup.every_s, 6))
