"""A run checks itself: at the detectors that it was given, and at others that it is made to do without."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.fitting.holdout import hidden_detectors, most_variable_span, without_hidden_detectors
from mhe_traffic.fitting.quick_fit import quick_fit
from mhe_traffic.history.profiles import nanmean
from mhe_traffic.results.at_readings import at_readings
from mhe_traffic.traffic.display import caution
from mhe_traffic.traffic.readings import QUANTITIES, SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.time_steps import step_of
from mhe_traffic.workflows.result import Result
from mhe_traffic.workflows.run.main_loop import run_method
from mhe_traffic.workflows.settings import Settings, Setup

# The second run takes this share of the record, within these numbers of the detectors' periods.
_TRIAL_SHARE = 0.08
TRIAL_PERIODS = (16, 96)
_CONTRADICTION_KM_H = 15.0
_MANY_SHARE = 0.1
_FEWEST = 3
_CLEARLY_WORSE = 1.5


def self_check(
    stated: Road, setup: Setup, result: Result, screened: Readings
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table of `Result.self_check`, and cautions. `stated` is the road before it was fitted."""
    screened = screened.sample()
    given = screened[(screened.link == MAIN) & screened.fixed]
    errors = _errors(result.by_period, given)
    shortest_s, longest_s = np.multiply(TRIAL_PERIODS, setup.road.reading_interval_s)
    trial = most_variable_span(
        screened, np.clip(_TRIAL_SHARE * np.ptp(screened.time_s), shortest_s, longest_s)
    )
    road = quick_fit(stated, without_hidden_detectors(screened, trial))
    road = road.changed(earlier_days=setup.road.earlier_days)
    left_out = held_out_errors(road, setup.settings, trial)
    interpolated = held_out_errors(road, replace(setup.settings, method="interpolate"), trial)
    table = pd.DataFrame({"quantity": QUANTITIES, "readings": np.isfinite(errors).sum(axis=0)}).assign(
        miss_at_given=nanmean(errors, 0), miss_left_out=left_out, line_left_out=interpolated
    )
    cautions = _contradictions(result.by_period, given, errors[:, SPEED])
    if left_out[SPEED] > _CLEARLY_WORSE * interpolated[SPEED] and left_out[SPEED] > _CONTRADICTION_KM_H / 3:
        worse = "At detectors left out, the mean error is {:speed.1}, and a straight line's {:speed.1}."
        cautions.append(caution(worse, left_out[SPEED], interpolated[SPEED]))
    return table[table["readings"] > 0].reset_index(drop=True), cautions


def _errors(result: Result, readings: Readings) -> Array:
    return np.abs(at_readings(result, readings) - readings.completed())


def held_out_errors(road: Road, settings: Settings, trial: Readings) -> Array:
    """Return the mean absolute error of each quantity at every second detector, given the others alone.

    `road` must have been fitted without them. The (3,) errors are NaN if there are too few detectors, if the
    settings do not suit that fit, or if the run fails.
    """
    hidden = hidden_detectors(trial)
    # With our own solver, which saves no windows.
    settings = replace(
        settings, solver="banded", every_s=None, ahead_s=(), incidents=False, incident_log=None
    )
    with suppress(InputError, SolveError):
        if hidden.any():
            result = run_method(Setup(road, settings, trial.clock), trial[~hidden])
            return nanmean(_errors(result, trial[hidden]), 0)
    return np.full(len(QUANTITIES), np.nan)


def _contradictions(result: Result, given: Readings, errors_km_h: Array) -> list[str]:
    """Warn if the estimate is far from many readings. Only those that make up whole rows are judged."""
    rows = given.interval_s / result.every_s
    judged = np.isfinite(errors_km_h) & np.isclose(rows, 1)
    judged &= np.isclose(step_of(given.time_s, result.every_s) * result.every_s, given.time_s)
    queued = given.completed()[:, SPEED] < result.queue_below_km_h[result.grid.sites_of(given)]
    for kind, among in ("readings of a queue", judged & queued), ("readings", judged):
        contradicted = among & (errors_km_h > _CONTRADICTION_KM_H)
        if contradicted.sum() >= max(_MANY_SHARE * among.sum(), _FEWEST):
            worst = pd.Series(given.sensor[contradicted]).value_counts().index[:3].tolist()
            words = "The estimate contradicts {:,} of {:,} valid {} by over {:speed}, most often at {}."
            return [
                caution(words, int(contradicted.sum()), int(among.sum()), kind, _CONTRADICTION_KM_H, worst)
            ]
    return []
