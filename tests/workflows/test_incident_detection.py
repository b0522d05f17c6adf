"""These tests run the incident detector from end to end: offline, with a patrol's log, and live."""

import io

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import mhe_traffic as mt
from mhe_traffic.cli.app import app
from tests.roads import ROOT, SHARED, needs_shared

DATA = ROOT / "examples" / "data" / "sim-incident"
ROAD = DATA / "road-two-at-once.toml"
READINGS = pd.read_csv(DATA / "readings-two-at-once.csv.gz")
LOG = pd.DataFrame({"time_s": [660], "duration_s": [600], "position_m": [2500]})


@pytest.fixture(scope="module")
def detected():
    return mt.estimate(ROAD, READINGS, incidents=True)


def streamed(readings, **settings):
    notes = []
    tables = mt.stream(ROAD, io.StringIO(readings.to_csv(index=False)), note=notes.append, **settings)
    assert list(tables)
    return tables, [note for note in notes if note.startswith(("Incident", "Detector"))]


def test_two_blockages_at_once_are_two_incidents_with_their_lanes(detected):
    found = detected.incidents.sort_values("position_m")
    assert found["lanes_blocked"].tolist() == [1, 2]
    assert found["position_m"].tolist() == pytest.approx([2300, 6200], abs=400)
    assert found["end_s"].tolist() == pytest.approx([1800, 1600], abs=120)
    assert (found["detected_s"] - [600, 700]).between(0, 420).all()


def test_detection_changes_no_estimate(detected):
    assert_frame_equal(detected.to_frame(), mt.estimate(ROAD, READINGS).to_frame(), check_exact=True)


def test_neither_the_method_nor_smoothing_changes_an_alarm(detected):
    other = mt.estimate(ROAD, READINGS, incidents=True, method="ekf", smooth=True)
    assert_frame_equal(other.incidents, detected.incidents)


def test_queues_of_every_earlier_day_raise_no_alarm():
    early = READINGS.query("time_s <= 1200")
    history = pd.concat(early.assign(time_s=early["time_s"] - 86_400 * day) for day in (1, 2, 3))
    assert mt.estimate(ROAD, early, incidents=True, history=history).incidents.empty


def test_a_log_brings_its_alarm_forward_and_raises_none_by_itself(detected, tmp_path):
    pd.concat([LOG, LOG.assign(position_m=4400, time_s=0)]).to_csv(tmp_path / "log.csv", index=False)
    READINGS.to_csv(tmp_path / "day.csv", index=False)
    files = [ROAD, tmp_path / "day.csv", "--incidents", tmp_path / "found.csv"]
    run = CliRunner().invoke(app, ["estimate", *map(str, files), "--incident-log", str(tmp_path / "log.csv")])
    assert run.exit_code == 0, run.output
    first_s, second_s = pd.read_csv(files[-1]).sort_values("position_m")["detected_s"]
    first_alone_s, second_alone_s = detected.incidents.sort_values("position_m")["detected_s"]
    assert first_s <= first_alone_s - 120
    assert second_s == second_alone_s


def test_a_stream_reports_the_same_alarms_and_faults_once_across_a_checkpoint(tmp_path):
    readings = READINGS.copy()
    stuck = (readings["sensor"] == "d7750") & (readings["time_s"] > 120)
    readings.loc[stuck, ["speed_km_h", "flow_veh_h"]] = 91.0, 4800
    whole, notes = streamed(readings)
    assert_frame_equal(whole.incidents, mt.estimate(ROAD, readings, incidents=True).incidents)
    assert whole.faults == {"d7750": "stuck"}
    assert [note.split()[0] for note in notes] == ["Detector", *["Incident"] * 4]
    # One alarm has been raised by then, and the other is only suspected.
    _, before = streamed(readings.query("time_s <= 960"), checkpoint=tmp_path / "state")
    resumed, after = streamed(readings.query("time_s > 960"), checkpoint=tmp_path / "state")
    assert (before, after) == (notes[:2], notes[2:])
    assert_frame_equal(resumed.incidents, whole.incidents)


def test_a_stream_rereads_a_log_that_grows_or_breaks(tmp_path):
    log = tmp_path / "log.csv"
    early = READINGS.query("time_s <= 840")
    notes = []
    log.write_text("time_s,duration_s,position_m\n")
    tables = mt.stream(ROAD, [t for _, t in early.groupby("time_s")], incident_log=log, note=notes.append)
    for table in tables:
        if table["time_s"][0] == 600:
            LOG.to_csv(log, index=False)
        if table["time_s"][0] == 660:
            log.write_text("time_s,position_m\n660,near the bridge\n")
    assert_frame_equal(tables.incidents, mt.estimate(ROAD, early, incident_log=LOG).incidents)
    assert np.isclose(tables.incidents["position_m"], 2300, atol=400).any()
    assert sum("earlier entries stand" in note for note in notes) == 1


@needs_shared
def test_a_real_collision_is_the_one_alarm_of_its_day():
    """The patrol logged it at 13,358 m and 12,420 s."""
    case = SHARED / "cases" / "sr57-orange-incident"
    for log, most_delay_s in ((None, 900), (case / "patrol_log.csv", 600)):
        result = mt.estimate(case / "road.toml", case / "measurements.csv", incidents=True, incident_log=log)
        (found,) = result.incidents.itertuples()
        assert 0 < found.detected_s - 12_420 <= most_delay_s
        assert abs(found.position_m - 13_358) < 1000
