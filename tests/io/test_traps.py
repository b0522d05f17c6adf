"""Clocks, lanes, and rows that are out of order or repeated."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mhe_traffic as mt
from tests.io import fixtures as f
from tests.io.fixtures import ROAD

BERLIN = {**ROAD, "data": {"time_zone": "europe/berlin"}}


def night(day):
    """Each row's flow is its number."""
    times = pd.date_range(day, periods=24, freq="15min", tz="Europe/Berlin")
    return pd.DataFrame({"time": times.strftime("%d.%m.%Y %H:%M"), "position_m": 5, "flow_vph": range(24)})


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("order", ["as it happened", "by the clock", "newest first"])
def test_time_runs_evenly_through_a_clock_change(day, order):
    table = night(day)
    table = {"by the clock": table.sort_values("time", kind="stable"), "newest first": table[::-1]}.get(
        order, table
    )
    readings = mt.read_readings(table, BERLIN)
    assert list(readings.time_s) == list(900 * readings.values[:, 2])
    assert len(readings) == 24
    assert readings.clock == pd.Timestamp(day, tz="Europe/Berlin")


def test_a_time_that_never_was_is_set_aside():
    table = night("2024-03-31")
    table.loc[24] = ["31.03.2024 02:30", 5, 99]
    readings = mt.read_readings(table, BERLIN)
    assert len(readings) == 24
    assert "1 at a time that the clocks skipped" in readings.notes[-1]


def test_files_in_different_zones_share_one_clock(saved):
    header = "time,position_m,speed_kmh\n"
    local = saved(header + "2024-07-02 01:00,5,90\n")
    utc = saved(header + "2024-07-01T21:30:00Z,5,80\n")
    readings = mt.read_readings([local, utc], BERLIN)
    assert list(readings.time_s) == [23.5 * 3600, 25 * 3600]
    with pytest.raises(mt.InputError, match="set time_zone"):
        mt.read_readings([local, utc], ROAD)
    with pytest.raises(mt.InputError, match="set time_zero"):
        mt.read_readings([local, saved(f.TIDY)], ROAD)
    zeroed = {**ROAD, "data": {"time_zero": "2024-07-02 00:58:00"}}
    assert list(mt.read_readings([local, saved(f.TIDY)], zeroed).time_s) == [30, 30, 60, 60, 120]


def test_times_of_day_go_on_past_midnight():
    table = pd.DataFrame({"time": ["23:55", "00:00", "00:05"], "position_m": 5, "count": 100})
    assert list(mt.read_readings(table, ROAD).time_s) == [86_100, 86_400, 86_700]


def test_a_stray_stamp_is_refused_with_its_line(saved):
    with pytest.raises(mt.InputError, match=r"line 6: a stray time stamp, 31\.0 days"):
        mt.read_readings(saved(f.TABLE + "2024-04-15 13:10:00,007,1500,130,45,12\n"), ROAD)


LANE = st.tuples(st.integers(0, 20), st.integers(5, 130))


@settings(max_examples=15)
@given(st.lists(st.tuples(LANE, LANE, LANE), min_size=2, max_size=6), st.randoms(), st.data())
def test_lanes_add_up_whatever_the_order_and_the_later_rows(minutes, random, data):
    rows = [
        {
            "time_s": 60 * (minute + 1),
            "position_m": 5,
            "lane": lane,
            "count": count,
            "speed_kmh": speed * (count > 0),
        }
        for minute, lanes in enumerate(minutes)
        for lane, (count, speed) in enumerate(lanes)
    ]
    kept = data.draw(st.integers(2, len(minutes)))
    rows = rows[: 3 * kept] + random.sample(rows[: 3 * kept], 2)
    random.shuffle(rows)
    readings = mt.read_readings(pd.DataFrame(rows), ROAD)
    for (_, speed, flow), lanes in zip(readings.values, minutes[:kept], strict=True):
        vehicles = np.repeat([speed for _, speed in lanes], [count for count, _ in lanes])
        assert flow == pytest.approx(60 * len(vehicles))
        assert speed == pytest.approx(1 / np.mean(1 / vehicles) if len(vehicles) else np.nan, nan_ok=True)


def test_a_silent_lane_is_made_up_for_unless_most_are_silent():
    lanes = [(60, 1), (60, 2), (60, 3), (120, 1), (120, 3), (180, 2)]
    table = pd.DataFrame(lanes, columns=["time_s", "lane"]).assign(position_m=5, count=10, speed_kmh=90)
    expected = np.array([[90, 1800], [90, 1800], [90, np.nan]])
    assert mt.read_readings(table, ROAD).values[:, 1:] == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(("speed", "flow"), [(-1, 600), (255, 600), (0, 0)])
@pytest.mark.parametrize("more", [{}, {"interval_s": 30}], ids=["any table", "tidy"])
def test_placeholders_are_no_speed(speed, flow, more):
    table = pd.DataFrame({"time_s": [30], "position_m": 5, "speed_km_h": speed, "flow_veh_h": flow, **more})
    assert list(mt.read_readings(table, ROAD).values[0]) == pytest.approx([np.nan, np.nan, flow], nan_ok=True)


@pytest.mark.parametrize("occupancy", [[0.1, 0.05], [10, 5], ["10%", "5%"]])
def test_occupancy_becomes_density_with_the_stated_length(occupancy):
    table = pd.DataFrame({"time_s": [30, 60], "position_m": 5, "occupancy": occupancy})
    readings = mt.read_readings(table, {**ROAD, "data": {"vehicle_length_m": 5}})
    assert list(readings.values[:, 0]) == pytest.approx([40, 20])
