"""Measures how fast stop-and-go waves run upstream, from the delays between detectors."""

from itertools import pairwise

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.traffic.readings import SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.tuning import WAVE_FIT_QUEUED_KM_H

USUAL_WAVE_KM_H = 18.0
_CANDIDATES_KM_H = np.arange(10, 30.01, 0.25)
_USUAL_SPREAD_KM_H = 3.0
_FURTHEST_PAIR_M = 4000.0
_TREND_S = 600.0
_ENOUGH_EVIDENCE = 2.0  # in log-likelihood


def fit_wave_speed_km_h(readings: Readings, interval_s: float) -> float | None:
    """The speed that best lines up neighbouring detectors in queues; None if they cannot tell."""
    fixed = readings[(readings.link == MAIN) & readings.fixed]
    table = pd.DataFrame(
        {"time_s": fixed.time_s, "place": fixed.position_m, "speed": fixed.completed()[:, SPEED]}
    )
    stations = [
        (place, rows.groupby("time_s")["speed"].mean())
        for place, rows in table.dropna().groupby("place")
        if len(rows) >= 20 and rows["time_s"].diff().median() <= 2 * interval_s
    ]
    stations = [(place, _swings(speeds, interval_s)) for place, speeds in stations]
    agreement, energy, count = np.zeros(len(_CANDIDATES_KM_H)), np.full(len(_CANDIDATES_KM_H), 1e-9), 0
    for (upstream_m, (times_s, swings)), (downstream_m, earlier) in pairwise(stations):
        if downstream_m - upstream_m <= _FURTHEST_PAIR_M:
            times_s, swings = times_s[swings != 0], swings[swings != 0]
            delays_s = 3.6 * (downstream_m - upstream_m) / _CANDIDATES_KM_H
            delayed = np.interp(times_s - delays_s[:, None], earlier[0], earlier[1], left=0, right=0)
            agreement += delayed @ swings
            energy += np.sqrt((delayed**2).sum(axis=1) * (swings @ swings))
            count += len(swings)
    correlation = np.clip(agreement / energy, 0, 0.99)
    independent = count * min(interval_s / 60, 1)
    log_likelihood = -independent / 2 * np.log(1 - correlation**2)
    if log_likelihood.max() < _ENOUGH_EVIDENCE:
        return None
    log_prior = -(((_CANDIDATES_KM_H - USUAL_WAVE_KM_H) / _USUAL_SPREAD_KM_H) ** 2) / 2
    return float(_CANDIDATES_KM_H[np.argmax(log_likelihood + log_prior)])


def _swings(speeds: pd.Series, interval_s: float) -> tuple[Array, Array]:
    """Times, and the speed's departure from its trend while traffic is queued."""
    trend = speeds.rolling(max(round(_TREND_S / interval_s), 5), center=True, min_periods=1).mean()
    swings = (speeds - trend).clip(-30, 30).where(trend < WAVE_FIT_QUEUED_KM_H, 0.0)
    return speeds.index.to_numpy(float), swings.to_numpy(float)
