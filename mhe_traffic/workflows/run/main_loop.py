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


def run_method(setup: Setup, screened: Readings, progress: Progress = lambda share: None) -> Result:
    """Return the fields, with the readings that were imputed and notes on what happened on the way."""
    settings = setup.settings
    first_s, last_s = screened.time_s[[0, -1]]
    notes: list[str] = []
    tracker = None
    with one_blas_thread(), warnings_as_notes(notes.append):
        if isinstance(settings.method, str) and settings.method in BASELINES:
            baseline = Baseline(
                BASELINES[settings.method], setup.grid, screened, setup.every_s, settings.smooth
            )
            coming = baseline.run(first_s, last_s)
        else:
            steps = step_of(screened.time_s, setup.time_step_s)
            tracker = Tracker(setup, screened[steps == steps[0]], keeps_imputed=True)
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
                yield row

        result = Result.of(setup, screened, rows())
    if tracker and tracker.n_shortened:
        shortened = (
            "{:,} values are means over longer than the method's window, and stand for its steps alone."
        )
        notes.append(note(shortened, tracker.n_shortened))
    result = replace(result, notes=tuple(notes))
    return _with_imputed(result, tracker) if tracker and tracker.imputer else result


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
