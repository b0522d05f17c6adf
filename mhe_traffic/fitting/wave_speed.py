"""This module measures how fast stop-and-go waves run upstream, from the delays between detectors."""

from itertools import pairwise

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.traffic.readings import SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.tuning import USUAL_WAVE_KM_H, WAVE_FIT_QUEUED_KM_H

_CANDIDATES_KM_H = np.arange(10, 30.01, 0.25)
_PRIOR_STD_KM_H = 3.0
_FURTHEST_PAIR_M = 4000.0
_TREND_S = 600.0  # the width of the moving average
_LEAST_LOG_LIKELIHOOD = 2.0


def fit_wave_speed_km_h(readings: Readings, interval_s: float) -> float | None:
    """Estimate the wave speed from the cross-correlation of neighbouring detectors' speeds in queues.

    Args:
        interval_s: the detectors' period.

    Returns:
        The most probable speed under a Gaussian prior about `USUAL_WAVE_KM_H`, or None if the correlation is
        too weak, or shows no delay.
    """
    fixed = readings[(readings.link == MAIN) & readings.fixed]
    table = pd.DataFrame(
        {"time_s": fixed.time_s, "place": fixed.position_m, "speed": fixed.completed()[:, SPEED]}
    )
    stations = {
        place_m: _fluctuations(rows.groupby("time_s")["speed"].mean(), interval_s)
        for place_m, rows in table.dropna().groupby("place")
        if len(rows) >= 20 and rows["time_s"].diff().median() <= 2 * interval_s
    }
    products = np.zeros(len(_CANDIDATES_KM_H))
    norms = np.full(len(_CANDIDATES_KM_H), 1e-9)
    count = 0
    for upstream_m, downstream_m in pairwise(stations):
        if downstream_m - upstream_m <= _FURTHEST_PAIR_M:
            times_s, upstream = stations[upstream_m]
            downstream_s, downstream = stations[downstream_m]
            queued = upstream != 0
            times_s = times_s[queued]
            upstream = upstream[queued]
            delays_s = 3.6 * (downstream_m - upstream_m) / _CANDIDATES_KM_H
            delayed = np.interp(times_s - delays_s[:, None], downstream_s, downstream, left=0, right=0)
            products += delayed @ upstream
            norms += np.sqrt((delayed**2).sum(axis=1) * (upstream @ upstream))
            count += len(upstream)
    correlation = np.clip(products / norms, 0, 0.99)
    independent = count * min(interval_s / 60, 1)  # at most one independent sample a minute
    log_likelihood = -independent / 2 * np.log(1 - correlation**2)
    # What changes everywhere at once, like the weather, fits the fastest candidate best, and is no wave.
    if log_likelihood.max() < _LEAST_LOG_LIKELIHOOD or log_likelihood.argmax() == len(_CANDIDATES_KM_H) - 1:
        return None
    log_prior = -(((_CANDIDATES_KM_H - USUAL_WAVE_KM_H) / _PRIOR_STD_KM_H) ** 2) / 2
    return float(_CANDIDATES_KM_H[np.argmax(log_likelihood + log_prior)])


def _fluctuations(speeds: pd.Series, interval_s: float) -> tuple[Array, Array]:
    """Return the times, and the speed's deviation from its trend in km/h, which is 0 outside queues."""
    trend = speeds.rolling(max(round(_TREND_S / interval_s), 5), center=True, min_periods=1).mean()
    fluctuations = (speeds - trend).clip(-30, 30).where(trend < WAVE_FIT_QUEUED_KM_H, 0.0)
    return speeds.index.to_numpy(float), fluctuations.to_numpy(float)
