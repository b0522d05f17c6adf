import numpy as np
import pytest

import mhe_traffic as mt
from tests import made_up
from tests.made_up import HOUR

ROAD = made_up.road(8, lanes=5)


def ramp_joins(day, hour, n):
    return 108, 5400 if n < 5 else 7800


def morning_queue(day, hour, n):
    return (30, 6500) if 7 < hour < 9 and n < 5 else (108, 5400)


def in_hours(result, start_h, end_h):
    return (result.time_s % 86_400 > start_h * HOUR) & (result.time_s % 86_400 <= end_h * HOUR)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_free_road_stays_free_without_any_history(smooth):
    result = mt.estimate(ROAD, made_up.readings(ramp_joins, [(9, 11), (14, 15)], detectors=8), smooth=smooth)
    gap = in_hours(result, 11, 14)
    assert result.speed_km_h[gap].min() > 100
    assert result.flow_veh_h[gap][:, [5, -5]].mean(axis=0) == pytest.approx([5400, 7800], rel=0.05)
    # Anything may have happened, and the band says so.
    assert result.speed_std_km_h[in_hours(result, 12, 13)].min() > 14


def test_an_outage_over_the_rush_hour_gets_the_usual_queue():
    history = made_up.readings(morning_queue, made_up.on_days(range(4), 5, 11), detectors=8, seed=1)
    today = made_up.readings(morning_queue, [(101, 102), (106, 107)], detectors=8)
    result = mt.estimate(ROAD, today, history=history)
    filled = result.filled().query("filled and sensor == 'S2'").eval(f"hour = time_s / {HOUR} % 24")
    assert filled.query("7.4 < hour < 8.7").speed_km_h.to_numpy() == pytest.approx(30, abs=6)
    assert filled.query("hour > 9.4").speed_km_h.to_numpy() == pytest.approx(108, abs=6)


def test_a_queue_outlasts_a_short_outage():
    result = mt.estimate(ROAD, made_up.readings(morning_queue, [(7, 8), (8.5, 9)], detectors=8))
    inside = result.speed_km_h[in_hours(result, 8, 8.5)][:, result.cells.position_m.between(400, 3200)]
    assert np.abs(inside - 30).max() < 12
