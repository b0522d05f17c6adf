import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.workflows.placement import Planner
from tests.roads import ROOT, plain_road

RAMPS = [
    {"name": "exit", "kind": "off", "position_m": 400},
    {"name": "entry", "kind": "on", "position_m": 600},
]
ROAD = plain_road(ramp=RAMPS)


def steady(places_m, density, speed):
    lines = [(t, f"d{at}", "main", at, 30, density, speed) for t in range(30, 330, 30) for at in places_m]
    columns = ["time_s", "sensor", "link", "position_m", "interval_s", "density_veh_km", "speed_km_h"]
    return pd.DataFrame(lines, columns=columns)


def test_in_free_traffic_nothing_downstream_is_seen():
    words = str(mt.sensors(ROAD, steady([1100], 20, 100)))
    assert "cannot see the main line from 1,200 m to 2,000 m (cells 7 to 10) and ramp exit." in words


def test_in_a_queue_the_road_downstream_is_seen():
    cells = mt.sensors(plain_road(), steady([900], 150, 12.7)).cells
    assert (cells["seen_share"][4:] == 1).all()


def test_detectors_at_every_outlet_see_all():
    survey = mt.sensors(ROAD, steady([1100], 20, 100), detectors=[1990, "exit"])
    assert str(survey) == "3 of the 12 cells have a detector.\nA change in any cell reaches a detector."


def test_proposals_fill_the_gap_and_keep_to_the_candidates():
    readings = steady([100, 300, 500, 700, 1900], 20, 100)
    survey = mt.sensors(plain_road(), readings, add=2)
    assert survey.proposed["position_m"].between(900, 1700).all()
    assert survey.proposed["density_std_veh_km"].is_monotonic_decreasing
    assert (survey.cells["proposed_speed_std_km_h"] <= survey.cells["speed_std_km_h"] + 1e-9).all()
    assert mt.sensors(ROAD, readings, add=1, candidates=[100, "exit"]).proposed["link"].tolist() == ["exit"]


@pytest.mark.parametrize(("start_m", "proposed_m"), [(100, 1500), (1100, 500)])
def test_a_proposal_goes_where_no_vehicles_report(start_m, proposed_m):
    cars = steady(start_m + 200 * np.arange(5), 20, 100)
    cars["sensor"] = "car" + ((cars["position_m"] // 200 - cars["time_s"] // 30) % 5).astype(str)
    readings = pd.concat([steady([100, 900, 1900], 20, 100), cars.assign(interval_s=0)])
    survey = mt.sensors(plain_road(), readings, add=1, candidates=[500, 1500])
    assert survey.proposed["position_m"].tolist() == [proposed_m]


def test_the_std_of_an_unseen_jam_stays_physical():
    survey = mt.sensors(ROOT / "models" / "three-ramps.toml", detectors=[50, 450])
    assert survey.cells["speed_std_km_h"].max() < 0.7 * survey.grid.free_speed_km_h.max()


def test_a_sites_gain_is_what_a_detector_there_takes_off_the_variance():
    planner = Planner(
        plain_road(), np.full((1, 10), 30.0), np.full((1, 10), 90.0), 18, np.zeros((1, 2, 10), bool)
    )
    before, after = planner.uncertainty(np.array([1])), planner.uncertainty(np.array([1, 6]))
    left = [np.sum(new**2) / np.sum(old**2) for new, old in zip(after[:2], before[:2], strict=True)]
    assert_allclose(before.gain[6], 1 - np.mean(left))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (
            ["--detector", "2500"],
            "'2500' is no place on the road; give 0 to 2000 metres, or one of the ramps exit",
        ),
        (["--candidate", "Exit"], "'Exit' is no place"),
        (["--add", "-1"], "cannot add -1"),
        (["--add", "2", "--candidate", "exit"], "1 candidate cells"),
        (["--plot", "picture.doc"], "must end in .png"),
    ],
)
def test_the_command_refuses_bad_choices(cli, tmp_path, flags, words):
    mt.write_road(ROAD, tmp_path / "road.toml")
    status, _, notes = cli("sensors", tmp_path / "road.toml", *flags)
    assert status == 2 and words in notes
