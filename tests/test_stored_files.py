"""Files of each format version, as they were first written. They must open in every later release."""

import shutil

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mhe_traffic as mt
from tests.roads import ROOT

STORED = ROOT / "tests" / "stored"


def feed(times_s):
    reading = {"sensor": "a", "position_m": 400, "interval_s": 30, "speed_km_h": 40, "flow_veh_h": 3200}
    return [{"time_s": time_s, **reading} for time_s in times_s]


def test_a_road_file_of_version_1():
    road = mt.read_road(STORED / "road-1.toml")
    assert (road.length_m, road.ramps[0].name, road.diagram.kind) == (900, "exit", "smulders")


def test_a_calibrated_road_gets_today_s_default_noise_unless_the_user_chose_it():
    stored = mt.read_road(STORED / "road-1-with-earlier-noise.toml")
    chosen = stored.changed(noise=stored.noise.changed(model_density_share=0.1))
    used = [mt.estimate(road, pd.DataFrame(feed([30, 60]))).road.noise for road in (stored, chosen)]
    assert stored.noise.probe_speed_share == 0.05
    assert [dict(noise) for noise in used] == [dict(type(stored.noise)()), dict(chosen.noise)]


def test_a_window_of_version_1():
    window = mt.load_window(STORED / "window-1.npz")
    assert_allclose(mt.solve(window.problem), window.z, atol=1e-9)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_checkpoint(version, tmp_path):
    checkpoint = shutil.copy(STORED / f"checkpoint-{version}.npz", tmp_path)
    rows = pd.concat(mt.stream(STORED / "road-1.toml", feed([150, 180]), checkpoint=checkpoint))
    assert rows.time_s.unique().tolist() == [150, 180]
    assert rows.query("link == 'main' and cell == 2").speed_km_h.tolist() == pytest.approx([40, 40], abs=3)


def test_a_window_with_its_constant_step_and_starts(tmp_path):
    stored = STORED / "window-1-with-starts.npz"
    mt.save_window(tmp_path / "again.npz", *mt.load_window(stored))
    for problem, z, start in map(mt.load_window, (stored, tmp_path / "again.npz")):
        assert (problem.step, problem.iteration, problem.cost(z), list(start)) == (7, 2, 12, [1, 3])
        assert list(map(list, problem.dual_start)) == [[-29.8, 0], [12.8]]
