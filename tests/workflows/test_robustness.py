"""Faulty detectors, outages and the uncertainty that comes with them."""

import numpy as np
import pandas as pd
import pytest

import mhe_traffic as mt
from mhe_traffic.results.metrics import mean_absolute_error
from tests.roads import plain_road

ROAD = plain_road(cells=12, cell_m=400)
RUSH_HOUR = mt.simulate(ROAD, duration_s=3000, detector_spacing_m=850)
READINGS = RUSH_HOUR.readings


def speed_error(result, rows="time_s > 0"):
    return mean_absolute_error(result.to_frame(), RUSH_HOUR.truth.query(rows), "speed_km_h")


def test_faulty_detectors_are_named_and_cost_no_more_than_their_absence():
    stuck, half = READINGS.sensor.unique()[[1, 4]]
    faulty, rng = READINGS.copy(), np.random.default_rng(0)
    faulty.loc[faulty.sensor == stuck, "speed_km_h"] = 0.0
    faulty.loc[faulty.sensor == half, ["density_veh_km", "flow_veh_h"]] /= 2
    wild = rng.random(len(faulty)) < 0.02
    faulty.loc[wild, "speed_km_h"] = rng.uniform(0, 200, wild.sum())
    result, without = (mt.estimate(ROAD, r) for r in (faulty, READINGS[~READINGS.sensor.isin([stuck, half])]))
    assert dict(result.health.query("fault != ''")[["sensor", "fault"]].values) == {
        stuck: "stuck",
        half: "lane-short",
    }
    assert any(stuck in note and half in note for note in result.notes)
    assert speed_error(result) < 1.05 * speed_error(without)


@pytest.mark.parametrize("smooth", [False, True])
def test_an_outage_raises_the_std_and_the_estimate_recovers(smooth):
    whole, broken = (
        mt.estimate(ROAD, r, smooth=smooth) for r in (READINGS, READINGS.query("not 600 < time_s <= 1800"))
    )
    silent = (broken.time_s > 900) & (broken.time_s < 1500)
    assert broken.speed_std_km_h[silent].mean() > 1.2 * whole.speed_std_km_h[silent].mean()
    assert speed_error(broken, "time_s > 2100") < 1.2 * speed_error(whole, "time_s > 2100") + 0.5


def test_the_std_grows_away_from_sensors():
    result = mt.estimate(ROAD, READINGS.query("time_s < 600 and position_m < 300"))
    assert (np.diff(result.speed_std_km_h[-1, [0, 1, 5]]) > 0).all()
    assert result.density_std_veh_km[-1, 5] > result.density_std_veh_km[-1, 0]


@pytest.mark.parametrize(
    ("interval_s", "speed_km_h", "flow_veh_h"),
    [(3600, 30, 3000), (30, 55, 600), (60, 110, 300), (60, 110, 3000)],
)
def test_steady_traffic_stays_steady_between_detectors(interval_s, speed_km_h, flow_veh_h):
    places = [(interval_s * k, position_m) for k in range(1, 9) for position_m in (0, 4000)]
    readings = pd.DataFrame(places, columns=["time_s", "position_m"])
    readings = readings.assign(interval_s=interval_s, speed_km_h=speed_km_h, flow_veh_h=flow_veh_h)
    result = mt.estimate({"section": [{"length_m": 4000, "lanes": 2, "cells": 6}]}, readings)
    assert result.speed_km_h == pytest.approx(speed_km_h, rel=0.08)
    assert result.flow_veh_h == pytest.approx(flow_veh_h, rel=0.1)
