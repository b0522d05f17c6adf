from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.results.detector_fit import DetectorFit
from mhe_traffic.results.performance import delay, queue_length, travel_time
from mhe_traffic.traffic.readings import COLUMNS, Readings
from tests.results.known import known
from tests.roads import plain_road, tangled_road


def test_travel_time_adds_up_stretches_of_steady_speed():
    result = known(plain_road(), lambda t, x: np.where(x < 800, 72.0, 18.0))
    trips = travel_time(result)
    assert_allclose(trips.travel_time_s, np.where(trips.time_s <= 1200 - 280, 40 + 240, np.nan))
    assert_allclose(travel_time(result, 750, 850).travel_time_s, 2.5 + 10)


def test_a_vehicle_waits_out_a_standstill():
    trips = travel_time(known(plain_road(), lambda t, x: 0.0 if 300 < t < 600 else 72.0))
    expected = np.select(
        [trips.time_s <= 200, trips.time_s <= 300], [100, 400], np.maximum(700 - trips.time_s, 100)
    )
    assert_allclose(trips.travel_time_s[:-3], expected[:-3])


def test_travel_time_matches_the_closed_form_of_a_moving_wave():
    """With v = a + b (x + w t), the distance s = x + w t obeys ds/dt = a + w + b s."""
    a = 5.0
    b = 0.002
    w = 5.0
    trips = travel_time(known(plain_road(100, 20), lambda t, x: 3.6 * (a + b * (x + w * t)), 600, 1)).dropna()
    start_m = w * trips.time_s + (a + w) / b
    driven_m = start_m * np.expm1(b * trips.travel_time_s) - w * trips.travel_time_s
    assert len(trips) > 400
    assert_allclose(driven_m, 2000, atol=0.5)


@given(st.integers(0, 10_000))
def test_travel_time_matches_driving_in_tiny_steps(seed):
    rng = np.random.default_rng(seed)
    result = known(tangled_road(), lambda t, x: rng.uniform(20, 100, len(x)), rows=8)
    edges_m = result.grid.meshes[0].site_edges_m
    position_m = 0.0
    time_s = 0.0
    while position_m < edges_m[-1]:
        position_m += result.speed_km_h[int(time_s // 30), edges_m[1:].searchsorted(position_m)] / 3.6 * 0.02
        time_s += 0.02
    trips = travel_time(result).dropna()
    assert trips.travel_time_s[0] == pytest.approx(time_s, abs=0.5)
    assert (np.diff(trips.time_s + trips.travel_time_s) > -1e-6).all()


def test_queues_are_measured_in_all_and_one_by_one():
    jammed = lambda t, x: (t > 30) & ((x < 200) | ((x > 800) & (x < 1400)))  # noqa: E731
    result = known(plain_road(), lambda t, x: np.where(jammed(t, x), 20.0, 90.0), rows=2)
    assert_allclose(queue_length(result).iloc[:, :5], [[30, 0, 0, np.nan, np.nan], [60, 800, 600, 800, 1400]])
    assert_allclose(queue_length(result, 900, 1300).iloc[1, :5].astype(float), [60, 400, 400, 900, 1300])
    assert_allclose(queue_length(result, below_km_h=95).queued_m, 2000)


def test_delay_is_the_flow_times_what_each_vehicle_loses():
    result = known(plain_road(), lambda t, x: 25.0, rows=120, density=80.0)
    assert delay(result).delay_veh_h.sum() == pytest.approx(2000 * (2 / 25 - 2 / 100))
    assert delay(result).travelled_veh_km.sum() == pytest.approx(2000 * 2)
    assert delay(result, below_km_h=20).delay_veh_h.sum() == 0


@pytest.mark.parametrize("stretch", [(500, 500), (-1, 100), (0, 2500), (np.nan, 100)])
def test_a_stretch_must_lie_on_the_road(stretch):
    with pytest.raises(mt.InputError, match="within 0 to 2000 m"):
        travel_time(known(plain_road(), lambda t, x: 50.0, rows=1), *stretch)


def test_a_detector_is_compared_with_the_estimate_of_its_whole_interval():
    lines = [(time_s, "loop", "main", 100, 60, 50, 40, None) for time_s in (60, 120)]
    lines += [(time_s, "bus", "main", time_s, 30, None, 70, None) for time_s in (30, 60, 90)]
    result = known(plain_road(), lambda t, x: t, rows=4)
    fit = DetectorFit.of(replace(result, readings=Readings.from_frame(pd.DataFrame(lines, columns=COLUMNS))))
    assert list(fit.detectors.sensor) == ["loop"]
    assert_allclose(fit.measured[1], [[np.nan, 40, np.nan, 40]])
    assert_allclose(fit.mean_residual, [[10], [(10 + 50) / 2]])


def test_a_segment_is_compared_with_the_mean_over_its_length():
    result = known(plain_road(), lambda t, x: np.where(x < 800, 72.0, 18.0), rows=2)
    lines = [(time_s, "segment", "main", 800, 30, None, 40, None) for time_s in (30, 60)]
    readings = Readings.from_frame(pd.DataFrame(lines, columns=COLUMNS).assign(length_m=700))
    fit = DetectorFit.of(replace(result, readings=readings))
    assert_allclose(fit.mean_residual[1], (72 + 18) / 2 - 40)
