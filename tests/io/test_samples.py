"""Real files, against the values in the README beside them."""

import pandas as pd
import pytest

from mhe_traffic.io.truth_file import read_truth
from mhe_traffic.workflows.convert import convert
from mhe_traffic.workflows.draft import draft
from tests.io.fixtures import MPH
from tests.roads import SHARED, needs_shared

RAW = SHARED / "raw"
pytestmark = needs_shared


def harmonic(*lanes):
    return sum(count for count, _ in lanes) / sum(count / speed for count, speed in lanes)


@pytest.mark.parametrize(
    ("name", "sensors", "sensor", "time", "flow_veh_h", "speed_km_h"),
    [
        ("pems-station-raw", 10, "500004", "2012-01-23T08:00:21", 1680, MPH * harmonic((11, 71), (3, 65))),
        ("pems-station-hour", 7, "311974", "2012-01-01T01:00", 2616, MPH * 73.1),
        ("pems-web-export", 1, "759685", "2023-10-27T00:05", 1392, float("nan")),
        ("german-a5-lanes", 1, "12", "2001-06-11T08:09", 5460, 97.6),
        ("i24-rds", 11, "59", "2024-07-09T06:00:30", 7320, MPH * harmonic((10, 55), (21, 54), (30, 51))),
        ("uk-webtris", 2, "5509/2", "2018-01-01T00:15", 32, 118.36),
        ("uk-webtris", 2, "M25/4915J", "2023-01-01T00:15", 28, 90.02),
        ("ndw-semicolon", 4, "0201hrr0429ra", "2019-02-12T06:01", 3120, harmonic((2040, 99), (1080, 95))),
        (
            "ndw-full-export",
            8,
            "RWS01_MONIBAS_0131hrr0132ra",
            "2019-10-15T00:15",
            556,
            harmonic((4, 136), (172, 114.7), (380, 100.77)),
        ),
        ("ndw-export", 8, "RWS01_MONIBAS_0131hrr0132ra", "2019-10-15T14:15", 3492, 101.096),
        ("pems-timeseries-xlsx", 2, "1202132", "2022-01-22T00:05", 1356, MPH * 68.2),
        ("portal-fhwa", 9, "1045", "2011-09-15T00:10:20", 360, MPH * harmonic((1, 49), (1, 63))),
        ("vermac-work-zone", 1, "SB3", "2014-06-26T00:05", 360, MPH * 69.3495),
    ],
)
def test_detector_files(name, sensors, sensor, time, flow_veh_h, speed_km_h):
    table = convert(RAW / name).table
    (row,) = table[(table.sensor == sensor) & table.time.str.startswith(time)].itertuples()
    assert table.sensor.nunique() == sensors
    assert (row.flow_veh_h, row.speed_km_h) == pytest.approx((flow_veh_h, speed_km_h), abs=1e-3, nan_ok=True)


@pytest.mark.parametrize(
    ("name", "vehicles", "vehicle", "position_m", "speed_km_h"),
    [("ngsim-portal", 143, "352", 0, 37.26), ("ngsim-18-column", 65, "1", 16.57, 13.73)],
)
def test_trajectories(name, vehicles, vehicle, position_m, speed_km_h):
    table = convert(RAW / name).table
    row = table[table.sensor == vehicle].sort_values("position_m").iloc[0]
    assert (len(table), table.sensor.nunique()) == (4000, vehicles)
    assert (row.position_m, row.speed_km_h) == pytest.approx((position_m, speed_km_h), abs=0.005)


def test_the_contours():
    table = convert(RAW / "pems-contour-xlsx", least_observed=0, vehicle_length_m=6.5).table
    row = table[table.sensor == "1201735"].iloc[0]
    assert (len(table), row.time, row.postmile_mi) == (2904, "2019-04-01T10:05:00-07:00", 14.94)
    expected = 88.8 * 4 / 6.5, 62.7 * MPH, 5100
    assert (row.density_veh_km, row.speed_km_h, row.flow_veh_h) == pytest.approx(expected, abs=1e-3)


def test_the_station_list():
    road = draft(RAW / "pems-station-meta", freeway=133, direction="S").road
    (ramp,) = (ramp for ramp in road.ramps if "1201044" in ramp.name)
    assert (ramp.kind, ramp.lanes) == ("on", 1)
    assert road.postmiles.at(ramp.position_m) == pytest.approx(8.991, abs=1e-4)


def test_the_field_of_floating_cars_agrees_with_what_sumo_itself_measured():
    road = draft(RAW / "sumo").road
    ours, sumo = (read_truth(RAW / "sumo" / name, road) for name in ("fcd.xml", "edgedata.xml"))
    both = pd.merge(ours, sumo, on=["time_s", "link", "position_m"]).query("link == 'main'")
    assert len(both) == 9 * 15
    for name in ("density_veh_km", "speed_km_h", "flow_veh_h"):
        assert (both[f"{name}_x"] - both[f"{name}_y"]).abs().mean() < 0.03 * both[f"{name}_y"].mean()
