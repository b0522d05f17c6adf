import numpy as np
import pandas as pd
import pytest

import mhe_traffic as mt
from mhe_traffic.screening.standstill import Standstills
from mhe_traffic.traffic.grid import Grid

ROAD = {"section": [{"length_m": 4000, "lanes": 3}]}
PLACES_M = [200, 1000, 1800, 2800, 3800]


def counts(stops_s, every_s, flow=3600):
    """Each detector counts until its time in `stops_s`, and then gives a flow of 0 and nothing else."""
    rng = np.random.default_rng(0)
    lines = []
    for time_s in range(every_s, 3601, every_s):
        for place_m, stop_s in zip(PLACES_M, stops_s, strict=True):
            share = np.clip((stop_s - time_s) / every_s + 1, 0, 1) * rng.normal(1, 0.03)
            speed = rng.normal(105, 2) if share else np.nan
            lines.append((time_s, f"d{place_m}", place_m, every_s, speed, round(share * flow)))
    return pd.DataFrame(
        lines, columns=["time_s", "sensor", "position_m", "interval_s", "speed_km_h", "flow_veh_h"]
    )


def at_the_end(readings, from_m, to_m):
    return mt.estimate(ROAD, readings).to_frame().query(f"time_s > 3000 and {from_m} < position_m < {to_m}")


@pytest.mark.parametrize("every_s", [30, 60, 300])
def test_traffic_stands_behind_a_closure_and_the_road_is_empty_beyond(every_s):
    # All lanes shut at 2300 m, and the queue grows at 10 km/h.
    readings = counts([1300 + ((2300 - x) / 2.8 if x < 2300 else (x - 2300) / 29) for x in PLACES_M], every_s)
    behind = at_the_end(readings, 200, 1800)
    assert behind.speed_km_h.mean() < 10
    assert behind.density_veh_km.mean() > 250
    assert at_the_end(readings, 2800, 3800).density_veh_km.mean() < 60


@pytest.mark.parametrize("every_s", [30, 300])
def test_a_road_that_is_shut_at_its_start_empties(every_s):
    readings = counts([1300 + x / 29 for x in PLACES_M], every_s)
    assert at_the_end(readings, 200, 3800).density_veh_km.mean() < 30


@pytest.mark.parametrize(("apart_s", "stands"), [(0, False), (240, True), (1200, False)])
def test_a_standstill_needs_missing_vehicles_and_room_for_them(apart_s, stands):
    """The last kilometre holds 375 vehicles, and one arrives each second."""
    readings = mt.read_readings(counts([np.inf, np.inf, np.inf, 1200 + apart_s, 1200], 60), ROAD)
    standstills = Standstills(Grid(mt.read_road(ROAD)))
    for time_s in np.unique(readings.time_s):
        marked = standstills.marked(readings[readings.time_s == time_s])
    assert (marked.to_frame().speed_km_h == 0).tolist() == [False, False, False, stands, False]
