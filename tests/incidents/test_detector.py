"""These tests check what counts as an incident, on synthetic readings of six detectors on two lanes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mhe_traffic as mt
from mhe_traffic.history.day_selection import select_earlier_days
from mhe_traffic.history.profiles import HistoricalProfiles
from mhe_traffic.incidents.alarms import find_incidents
from mhe_traffic.incidents.detector import IncidentDetector
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import Readings
from tests.roads import TRIANGULAR

DETECTORS_M = [500, 1100, 1700, 2300, 2900, 3500]
TIMES_S = np.arange(60, 7201, 60)
QUEUE = [100, 20, 20, 95, 100, 100]


def day(speeds=QUEUE, flows=2000, before=3600, spell_s=(3000, 4800)):
    """Return free traffic, but for a spell with these speeds and flows."""
    table = pd.MultiIndex.from_product([TIMES_S, DETECTORS_M], names=["time_s", "position_m"]).to_frame(False)
    during = table["time_s"].between(*spell_s, inclusive="right").to_numpy().reshape(-1, 6)
    table["speed_km_h"] = np.where(during, speeds, 100.0).ravel()
    table["flow_veh_h"] = np.where(during, flows, before).ravel()
    table = table.assign(sensor=table["position_m"].astype(str), link="main", interval_s=60)
    return Readings.from_frame(table.assign(density_veh_km=np.nan))


FREE = day([100] * 6, 3600)


def alarms(readings, every_s=60, sections=((4000, 2),), ramps=(), **outside):
    sections = [{"length_m": m, "lanes": lanes, "cells": m // 200} for m, lanes in sections]
    road = {"diagram": TRIANGULAR, "section": sections, "ramp": list(ramps), "reading_interval_s": 60}
    grid = Grid(mt.read_road(road))
    time_s = np.arange(every_s, readings.time_s[-1] + 1, every_s)
    incident_detector = IncidentDetector(grid, True, **outside)
    incident_detector.take(readings)
    rows = [incident_detector.layers(float(row_s), {}) for row_s in time_s]
    return find_incidents(time_s, {name: np.array([row[name] for row in rows]) for name in rows[0]}, grid, 60)


def profiles_of(*days):
    """Return the profiles of these earlier days, a week apart."""
    table = pd.concat(d.to_frame().assign(time_s=d.time_s - 7 * 86_400 * n) for n, d in enumerate(days, 1))
    return HistoricalProfiles(select_earlier_days([Readings.from_frame(table)]), None)


@pytest.mark.parametrize("every_s", [20, 60, 300])
def test_a_head_with_low_discharge_is_one_incident_however_often_rows_come(every_s):
    (found,) = alarms(day(flows=1400), every_s).itertuples()
    assert 1700 <= found.position_m <= 2300
    assert found.lanes_blocked == 1
    assert 3120 <= found.detected_s <= 3120 + 2 * every_s
    assert found.end_s == pytest.approx(4800, abs=120)


def test_a_road_that_is_shut_has_all_its_lanes_blocked():
    (found,) = alarms(day([100, 2, 2, np.nan, np.nan, np.nan], [3600, 0, 0, 0, 0, 0])).itertuples()
    assert found.lanes_blocked == 2


@pytest.mark.parametrize(
    "readings",
    [
        day(flows=3500),
        day([100, 20, 20, 30, 30, 30]),
        day([100] * 6),
        day([100, 100, 100, 5, 5, np.nan], [3600] * 3 + [100, 100, 0]),
        day([100, 100, 20, 100, 100, 100], 2000, before=2000),
        day([100, 55, 55, 95, 100, 100], 300, before=300),
    ],
    ids=[
        "at capacity",
        "a queue from beyond",
        "less demand",
        "a blind radar",
        "one slow detector",
        "night lorries",
    ],
)
def test_other_slowness_is_no_incident(readings):
    assert alarms(readings).empty


def test_one_slow_detector_is_enough_if_the_flow_dropped_or_a_patrol_agrees():
    lone = [100, 100, 20, 100, 100, 100]
    assert len(alarms(day(lone))) == 1
    assert len(alarms(day(lone, before=2000), reported=lambda time_s: np.array([2500.0]))) == 1
    assert alarms(day(lone, before=2000), reported=lambda time_s: np.array([100.0])).empty


@pytest.mark.parametrize(
    "road",
    [{"sections": ((2200, 3), (1800, 2))}, {"ramps": [{"name": "in", "kind": "on", "position_m": 1600}]}],
)
def test_a_listed_bottleneck_is_held_only_to_its_observed_capacity(road):
    assert len(alarms(day(flows=2400, before=2400))) == 1
    assert alarms(day(flows=2400, before=2400), **road).empty
    assert len(alarms(day(flows=1200, before=2400), **road)) == 1


@pytest.mark.parametrize("flows", [2000, np.nan])
def test_a_recurrent_queue_raises_no_alarm_though_it_comes_early(flows):
    today = day(flows=flows, before=flows * 1.8, spell_s=(3000, 4800))
    usual = day(flows=flows, before=flows * 1.8, spell_s=(4200, 6000))
    assert len(alarms(today)) == 1
    assert alarms(today, profiles=profiles_of(usual, usual, FREE)).empty
    assert len(alarms(today, profiles=profiles_of(usual, FREE, FREE))) == 1


def test_a_queue_that_is_worse_or_at_another_time_is_not_recurrent():
    assert len(alarms(day(flows=900), profiles=profiles_of(day()))) == 1
    assert len(alarms(day(), profiles=profiles_of(day(spell_s=(6600, 7200))))) == 1


@settings(max_examples=10)
@given(st.integers(2900, 5400))
def test_later_readings_change_no_alarm(until_s):
    whole = day()
    cut = replace(whole, values=np.where(whole.time_s[:, None] <= until_s, whole.values, 1.0))
    period = (whole.time_s > 2400) & (whole.time_s <= 5400)
    early = alarms(cut[period], 300)["detected_s"]
    late = alarms(whole[period], 300)["detected_s"]
    assert early[early <= until_s].tolist() == late[late <= until_s].tolist()
