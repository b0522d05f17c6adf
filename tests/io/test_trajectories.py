import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mhe_traffic as mt
from mhe_traffic.io.truth_file import read_truth
from mhe_traffic.workflows.convert import convert
from tests.io import fixtures as f

ROAD = {"section": [{"length_m": 400, "lanes": 1}]}


def platoon(speed_m_s=20.0):
    """A vehicle every 2 s, each reporting every 3 s while it is on the road."""
    rows = [(t, v, speed_m_s * (t - 2 * v)) for v in range(-20, 60) for t in range(0, 121, 3)]
    return pd.DataFrame(rows, columns=["time_s", "vehicle", "position_m"]).query("0 <= position_m <= 400")


def test_even_traffic_gives_its_closed_form_as_a_field_and_at_a_detector():
    reports = platoon().assign(speed_m_s=20)
    for options in ({"field": True}, {"detectors_m": [5, 200]}):
        table = convert(reports, ROAD, every_s=20, **options).table.query("time_s > 20 and time_s < 120")
        assert len(table) >= 8
        values = table[["density_veh_km", "speed_km_h", "flow_veh_h"]].to_numpy()
        assert values == pytest.approx(np.tile([25, 72, 1800], (len(table), 1)))


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_the_field_matches_brute_force(seed):
    random = np.random.default_rng(seed)
    time_s = np.arange(0, 41, 4)
    paths_m = (random.uniform(0, 30, (5, 11)) * random.integers(0, 2, (5, 11))).cumsum(axis=1) + 1
    rows = [(t, v, x, 0) for v, path_m in enumerate(paths_m) for t, x in zip(time_s, path_m, strict=True)]
    reports = pd.DataFrame(rows, columns=["time_s", "vehicle", "position_m", "speed_kmh"])
    field = read_truth(reports, mt.read_road(ROAD), every_s=10)
    fine_s = np.arange(0.0005, 40, 0.001)
    fine_m = np.array([np.interp(fine_s, time_s, path_m) for path_m in paths_m])
    for row in field.itertuples():
        inside = (abs(fine_m - row.position_m) < 50) & (abs(fine_s - row.time_s + 5) < 5)
        assert row.density_veh_km == pytest.approx(inside.sum() * 0.001, abs=0.02)
        assert row.flow_veh_h == pytest.approx(3.6 * np.gradient(fine_m, axis=1)[inside].sum(), abs=0.5)


def test_probes_are_a_share_of_the_vehicles_with_speeds_from_their_positions():
    table = convert(platoon(), probe_share=0.3, every_s=6).table
    assert 10 < table.sensor.nunique() < 35
    assert set(table.speed_km_h) == {72}
    assert not table.assign(slot=table.time_s // 6).duplicated(["sensor", "slot"]).any()


def test_probes_are_placed_by_falling_postmiles_and_oncoming_ones_set_aside(saved):
    road = {
        "section": [{"length_m": 400, "lanes": 2}],
        "postmiles": {"start": 25, "unit": "mi", "rising": False},
    }
    readings = mt.read_readings(saved(f.PROBES), road)
    assert list(readings.position_m) == pytest.approx([0, 160.934, 321.869])
    assert readings.probe.all()
    road["postmiles"] = {"start": 24.7, "unit": "mi"}
    with pytest.raises(mt.InputError, match="3 of vehicles that drive the other way"):
        mt.read_readings(saved(f.PROBES), road)


def test_a_truth_is_moved_to_the_clock_of_the_readings(saved):
    truth = "time_s,link,cell,position_m,speed_km_h,time\n30,main,1,50,0,2024-03-15T06:00:30\n"
    field = read_truth(saved(truth), mt.read_road(ROAD), pd.Timestamp("2024-03-15"))
    assert list(field.iloc[0][["time_s", "speed_km_h"]]) == [6 * 3600 + 30, 0]
