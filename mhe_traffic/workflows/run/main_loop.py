"""Run a method through a whole record of screened readings."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from mhe_traffic.core.errors import Caution, ConvergenceWarning, InnovationWarning
from mhe_traffic.core.progress import Progress
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.history.imputer import ImputedReadings
from mhe_traffic.incidents.alarms import Alarms, incident_table
from mhe_traffic.results.rows import Row
from mhe_traffic.traffic.display import note
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.time_steps import step_of
from mhe_traffic.workflows.methods import BASELINES
from mhe_traffic.workflows.methods.baselines import Baseline
from mhe_traffic.workflows.result import Result
from mhe_traffic.workflows.run.tracker import SMOOTHING_LAG_S, Tracker
from mhe_traffic.workflows.settings import Setup

_WARNINGS = {
    ConvergenceWarning: Caution("Some windows did not converge. Allow more iterations."),
    # Any sudden queue does this. Whether the estimate then met the readings is for the self-check to say.
    InnovationWarning: (
        "At times traffic changed faster than the model expects; "
        "the standard deviations may be too small there."
    ),
}


def run_method(
    setup: Setup,
    screened: Readings,
    progress: Progress = lambda share: None,
    *,
    keeps_periods: bool = False,
    forecasts: bool = False,
) -> Result:
    """Return the fields, with the incidents, the readings that were imputed, and notes on the way.

    Args:
        keeps_periods: whether to keep the rows of the detectors' period too, if the rows are others.
        forecasts: whether to issue the setup's forecasts too. The run must be online.
    """
    settings = setup.settings
    first_s, last_s = screened.time_s[[0, -1]]
    notes: list[str] = []
    tracker = None
    alarms = Alarms(setup.grid, settings.alarm_after_s)
    with one_blas_thread(), warnings_as_notes(notes.append):
        if settings.method in BASELINES:
            coming = _baseline_rows(setup, screened, keeps_periods)
        else:
            steps = step_of(screened.time_s, setup.time_step_s)
            tracker = Tracker(setup, screened[steps == steps[0]], keeps_imputed=True, forecasts=forecasts)
            coming = tracker.run(screened)
            lag_s = tracker.smoothing_lag * setup.time_step_s
            if settings.smooth and lag_s < SMOOTHING_LAG_S / 2:
                notes.append(
                    note("With this method on this road, smoothing looks only {:duration} ahead.", lag_s)
                )
        if settings.smooth:
            progress(0.0)  # the forward pass comes before the first row

        def rows() -> Iterator[Row]:
            for row in coming:
                progress((row.time_s - first_s) / (last_s - first_s + setup.every_s))
                if row.periods:  # the last row may reach far beyond the readings
                    row = replace(row, periods=tuple(_starting_before(last_s, row.periods, setup.period_s)))
                for period in row.by_period:
                    alarms.take(period.time_s, period.layers)
                yield row

        result = Result.of(setup, screened, rows(), keeps_periods)
    if "lanes_blocked" in result.layers:
        result = replace(result, incidents=incident_table(alarms.incidents()))
    if tracker and tracker.n_shortened:
        shortened = (
            "{:,} values are means over longer than the method's window, and stand for its steps alone."
        )
        notes.append(note(shortened, tracker.n_shortened))
    result = replace(result, notes=tuple(notes))
    return _with_imputed(result, tracker) if tracker and tracker.imputer else result


def _starting_before(time_s: float, periods: tuple[Row, ...], period_s: float) -> Iterator[Row]:
    return (period for period in periods if period.time_s - period_s < time_s - 1e-6)


def _baseline_rows(setup: Setup, screened: Readings, keeps_periods: bool) -> Iterator[Row]:
    def rows_of(every_s: float) -> Iterator[Row]:
        kind = BASELINES[str(setup.settings.method)]
        baseline = Baseline(kind, setup.grid, screened, every_s, setup.settings.smooth)
        return baseline.run(*screened.time_s[[0, -1]])

    if not keeps_periods or setup.period_s == setup.every_s:
        yield from rows_of(setup.every_s)
        return
    periods = rows_of(setup.period_s)
    waiting = next(periods, None)
    for row in rows_of(setup.every_s):
        due = []
        while waiting and waiting.time_s <= row.time_s:
            due.append(waiting)
            waiting = next(periods, None)
        yield replace(row, periods=tuple(due))


@contextmanager
def warnings_as_notes(report: Callable[[str], None]) -> Iterator[None]:
    """Turn an estimator's warnings, which speak of steps and states, into one note of each kind."""
    with warnings.catch_warnings(record=True) as caught:
        for kind in _WARNINGS:
            warnings.simplefilter("always", kind)
        yield
    for kind in dict.fromkeys(warning.category for warning in caught if warning.category in _WARNINGS):
        report(_WARNINGS[kind])
    for other in (warning for warning in caught if warning.category not in _WARNINGS):
        warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)


def _with_imputed(result: Result, tracker: Tracker) -> Result:
    assert tracker.imputer and tracker.setup.profiles
    changed = [
        note("{} (since {:time})", sensor, since_s)
        for sensor, since_s in zip(tracker.setup.profiles.sensor, tracker.imputer.changed_s, strict=True)
        if np.isfinite(since_s)
    ]
    if changed:
        unlike = "Unlike their earlier days, as if moved or recalibrated, and not used to fill in others: {}."
        result = replace(result, notes=(*result.notes, note(unlike, changed)))
    if not tracker.imputed:
        return result
    readings, stds = zip(*tracker.imputed, strict=True)
    return replace(result, predicted=ImputedReadings(Readings.joined(readings), np.concatenate(stds)))
