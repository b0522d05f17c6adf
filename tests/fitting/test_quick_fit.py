import numpy as np
import pandas as pd
import pytest

import mhe_traffic as mt
from mhe_traffic.fitting.quick_fit import quick_fit, usable_lanes
from mhe_traffic.fitting.wave_speed import fit_wave_speed_km_h
from mhe_traffic.traffic.readings import Readings
from tests import made_up

BARE = {"section": [{"length_m": 4000, "lanes": 2}]}


def readings_of(speed, flow):
    """Return an hour of five detectors, from functions of time and place."""
    table = pd.MultiIndex.from_product([np.arange(30.0, 3601, 30), np.arange(5) * 900.0]).to_frame(False)
    time_s = table[0]
    position_m = table[1]
    speeds = speed(time_s, position_m) + np.random.default_rng(0).normal(0, 0.5, len(table))
    columns = {"time_s": time_s, "sensor": position_m.astype(str), "link": "main", "position_m": position_m}
    values = {"density_veh_km": np.nan, "speed_km_h": speeds, "flow_veh_h": flow(speeds, position_m)}
    return Readings.from_frame(pd.DataFrame({**columns, "interval_s": 30.0, **values}))


def stop_and_go(wave_km_h, jam_veh_km=140):
    def speed(time_s, position_m):
        phase_s = time_s + position_m / (wave_km_h / 3.6)
        return 35 + 12 * np.sin(phase_s / 47) + 9 * np.sin(phase_s / 83)

    return readings_of(speed, lambda v, x: 2 * v * jam_veh_km / (1 + v / wave_km_h))


@pytest.mark.parametrize("wave_km_h", [14, 22])
def test_waves_are_timed_and_the_jam_density_follows(wave_km_h):
    diagram = quick_fit(mt.read_road(BARE), stop_and_go(wave_km_h)).diagram
    assert diagram.jam_wave_km_h == pytest.approx(wave_km_h, abs=0.5)
    assert diagram.jam_density_veh_km == pytest.approx(140, rel=0.03)


def test_free_flow_gives_the_free_speed_and_leaves_the_rest_usual():
    readings = readings_of(lambda t, x: 121 + 0 * t, lambda v, x: 15 * v)
    diagram = quick_fit(mt.read_road(BARE), readings).diagram
    assert fit_wave_speed_km_h(readings, 30) is None
    assert diagram.free_speed_km_h == pytest.approx(121, abs=0.2)
    assert (diagram.jam_density_veh_km, round(diagram.jam_wave_km_h)) == (125, 18)
    assert diagram.capacity_veh_h == pytest.approx(2000, rel=0.05)


def test_what_is_stated_is_kept_and_a_fitted_road_stays_as_it_is():
    ramps = [
        {"name": "a", "kind": "on", "position_m": 500, "split": 0.33},
        {"name": "b", "kind": "off", "position_m": 2000},
    ]
    stated = mt.read_road({**BARE, "ramp": ramps, "diagram": {"kind": "triangular", "capacity_veh_h": 2222}})
    fitted = quick_fit(stated, stop_and_go(20))
    assert (fitted.diagram.capacity_veh_h, fitted.ramps[0].split) == (2222, 0.33)
    assert quick_fit(fitted, stop_and_go(14, 100)).model_dump() == fitted.model_dump()


def test_a_split_grows_with_the_step_in_flow():
    road = mt.read_road({**BARE, "ramp": [{"name": "exit", "kind": "off", "position_m": 2000}]})
    splits = [
        quick_fit(
            road, readings_of(lambda t, x: 100 + 0 * t, lambda v, x, s=share: 30 * v * (1 - s * (x > 2000)))
        )
        for share in (0.1, 0.3)
    ]
    assert [fitted.ramps[0].split for fitted in splits] == pytest.approx([0.05, 0.15], abs=0.005)


def test_a_short_extra_lane_counts_only_in_part():
    sections = mt.read_road(
        {"section": [{"length_m": m, "lanes": n} for m, n in [(5000, 3), (2000, 4), (90, 2)]]}
    ).sections
    assert [usable_lanes(sections, index) for index in range(3)] == [3, 3.25, 2]


def test_the_capacity_carries_the_flow_past_a_busy_ramp_but_not_one_station_s_double_count():
    def traffic(day, hour, n):
        if n > 7:
            return 105, 8400 if 1 < hour < 2 else 5000
        return (40, 5000) if 1 < hour < 2 and n > 4 else (112, 9500 if n == 2 and hour > 5 else 4000)

    stated = mt.read_road(made_up.road(10, lanes=4))
    road = quick_fit(stated, mt.read_readings(made_up.readings(traffic, [(0, 6)], detectors=10), stated))
    assert 4 * road.diagram.capacity == pytest.approx(8400, rel=0.04)


@pytest.mark.parametrize("clear_h", [0.25, 2])
def test_snow_gives_neither_the_free_speed_nor_a_wave_speed(clear_h):
    readings = made_up.readings(lambda day, hour, n: (105, 3600) if hour < clear_h else (40, 1500), [(0, 6)])
    diagram = mt.calibrate(made_up.road(), readings).road.diagram
    assert (diagram.free_speed_km_h, diagram.jam_wave_km_h) == pytest.approx((105, 18), rel=0.02)


def test_a_road_that_was_calibrated_in_snow_shows_a_clear_day_as_it_is():
    road = mt.calibrate(made_up.road(), made_up.readings(lambda *_: (45, 1500), [(0, 2)])).road
    clear = mt.estimate(road, made_up.readings(lambda *_: (105, 3600), [(0, 2)]))
    assert clear.speed_km_h.mean() == pytest.approx(105, abs=4)
