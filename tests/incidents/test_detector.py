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
from mhe_traffic.incidents.alarms import Alarms, incident_table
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


def alarms(readings, sections=((4000, 2),), ramps=(), **outside):
    sections = [{"length_m": m, "lanes": lanes, "cells": m // 200} for m, lanes in sections]
    road = {"diagram": TRIANGULAR, "section": sections, "ramp": list(ramps), "reading_interval_s": 60}
    grid = Grid(mt.read_road(road))
    incident_detector = IncidentDetector(grid, True, **outside)
    incident_detector.take(readings)
    raised = Alarms(grid, 60)
    for time_s in np.unique(readings.time_s):
        raised.take(time_s, incident_detector.layers(time_s, {}))
    return incident_table(raised.incidents())


def profiles_of(*days):
    """Return the profiles of these earlier days, a week apart."""
    table = pd.concat(d.to_frame().assign(time_s=d.time_s - 7 * 86_400 * n) for n, d in enumerate(days, 1))
    return HistoricalProfiles(select_earlier_days([Readings.from_frame(table)]), None)


def test_a_head_with_low_discharge_is_one_incident():
    (found,) = alarms(day(flows=1400)).itertuples()
    assert 1700 <= found.position_m <= 2300
    assert found.lanes_blocked == 1
    assert 3120 <= found.detected_s <= 3240
    assert found.end_s == pytest.approx(4800, abs=120)


def test_a_closure_within_an_old_queue_is_an_incident():
    queue = day([100, 40, 40, 40, 40, 100], 3500, spell_s=(600, 7200))
    closure = day([100, 15, 15, 75, 100, 100], 1700, spell_s=(4200, 7200))
    readings = replace(queue, values=np.where(queue.time_s[:, None] > 4200, closure.values, queue.values))
    (found,) = alarms(readings).itertuples()
    assert 1700 <= found.position_m <= 2300
    assert 4200 < found.detected_s <= 4800
    assert found.lowest_flow_veh_h == pytest.approx(1700, rel=0.01)


def test_the_threshold_of_a_queue_can_be_set():
    mild = day([100, 65, 65, 95, 100, 100], 2000)
    assert alarms(mild).empty
    assert len(alarms(mild, queue_below_km_h=70)) == 1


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
        day(flows=2400, before=2400),
    ],
    ids=[
        "at capacity",
        "a queue from beyond",
        "less demand",
        "a blind radar",
        "one slow detector",
        "night lorries",
        "a dip without a loss of flow",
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
def test_a_listed_bottleneck_raises_an_alarm_only_if_its_flow_falls(road):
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
    early = alarms(cut[period])["detected_s"]
    late = alarms(whole[period])["detected_s"]
    assert early[early <= until_s].tolist() == late[late <= until_s].tolist()
