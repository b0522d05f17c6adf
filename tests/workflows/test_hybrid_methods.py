import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mhe_traffic as mt
from mhe_traffic.results.metrics import mean_absolute_error
from mhe_traffic.traffic.time_steps import step_of
from mhe_traffic.workflows.run.tracker import Tracker
from mhe_traffic.workflows.settings import Settings, Setup
from tests.roads import plain_road, tangled_road

ROAD = plain_road(4, cell_m=400)
every_method = pytest.mark.parametrize("method", ["hybrid-ekf", "imm", "rimm1", "rimm2", "rimm3"])


@pytest.fixture(scope="module")
def rush_hour():
    return mt.simulate(ROAD, duration_s=1200, detector_spacing_m=2000)


def error(result, rush_hour):
    return mean_absolute_error(result.to_frame(), rush_hour.truth, "density_veh_km")


@every_method
def test_follows_a_jam_and_tells_its_regime(method, rush_hour):
    history = mt.simulate(ROAD, duration_s=900, seed=1).readings if method == "rimm3" else None
    result = mt.estimate(ROAD, rush_hour.readings, method=method, history=history)
    truth = rush_hour.truth["density_veh_km"].to_numpy().reshape(-1, 4)
    assert error(result, rush_hour) < 0.4 * np.abs(truth - truth.mean()).mean()
    probabilities = result.layers["mode_probability"]
    assert_allclose(probabilities.sum(axis=2), np.ones_like(truth))
    assert probabilities[truth > 120][:, :2].sum(axis=1).mean() > 0.6
    assert probabilities[truth < 25][:, [3, 6]].sum(axis=1).mean() > 0.6


def test_the_hybrid_ekf_is_the_ekf_on_the_first_order_model(rush_hour):
    hybrid, plain = (
        mt.estimate(ROAD, rush_hour.readings, method=m, model="ctm") for m in ("hybrid-ekf", "ekf")
    )
    assert_allclose(hybrid.speed_km_h, plain.speed_km_h)


def test_a_history_of_calm_days_far_apart_does_no_harm_in_a_jam(rush_hour):
    calm = rush_hour.readings.query("time_s <= 300")
    history = pd.concat([calm, calm.assign(time_s=calm["time_s"] + 7 * 86_400)])
    with_history, without = (
        mt.estimate(ROAD, rush_hour.readings, method="rimm3", history=h) for h in (history, None)
    )
    assert error(with_history, rush_hour) < 1.05 * error(without, rush_hour)
    assert not with_history.to_frame().equals(without.to_frame())


@pytest.mark.parametrize("method", ["rimm2", "rimm3"])
def test_a_snapshot_resumes_bit_for_bit(method, rush_hour):
    setup, readings = Setup(ROAD, Settings(method=method)), mt.read_readings(rush_hour.readings, ROAD)
    steps = step_of(readings.time_s, setup.time_step_s)
    whole, resumed = (Tracker(setup, readings[steps == steps[0]]) for _ in range(2))
    arrivals = [readings[steps == step] for step in range(whole.start_step + 1, steps[-1] + 1)]
    for arrived in arrivals[:55]:
        whole.step(arrived)
    file = io.BytesIO()
    np.savez(file, **whole.snapshot())
    resumed.restore(dict(np.load(io.BytesIO(file.getvalue()))))
    for arrived in arrivals[55:]:
        for row, expected in zip(resumed.step(arrived), whole.step(arrived), strict=True):
            assert_array_equal(row.density_veh_km, expected.density_veh_km)
            assert_array_equal(row.layers["mode_probability"], expected.layers["mode_probability"])


def test_a_ramps_detector_sets_its_flow():
    road = tangled_road()
    ramp = {
        "sensor": "r",
        "link": "r2",
        "position_m": 50,
        "speed_km_h": 60,
        "flow_veh_h": 900,
        "interval_s": 30,
    }
    main = mt.simulate(road, duration_s=300).readings
    readings = pd.concat([main, pd.DataFrame({"time_s": main["time_s"].unique(), **ramp})])
    last = mt.estimate(road, readings, method="rimm3").to_frame().query("link == 'r2'").iloc[-1]
    assert (last["speed_km_h"], last["flow_veh_h"]) == pytest.approx((60, 900), rel=0.15)


@pytest.mark.parametrize(
    ("cells", "settings", "message"),
    [
        (8, {"method": "imm"}, "2,065 modes.*rimm2"),
        (1000, {"method": "imm"}, r"e\+352 modes"),
        (301, {"method": "rimm1"}, "up to 300 cells"),
        (4, {"method": "rimm2", "model": "arz"}, "needs the model 'ctm'"),
    ],
)
def test_what_cannot_be_done_is_refused(cells, settings, message, rush_hour):
    with pytest.raises(mt.InputError, match=message):
        mt.estimate(plain_road(cells, cell_m=400), rush_hour.readings, **settings)


def test_the_picture_is_dark_where_the_queue_is(rush_hour):
    result = mt.estimate(ROAD, rush_hour.readings, method="hybrid-ekf")
    lightness = result.plot().axes[2].images[0].get_array().mean(axis=2).T
    assert lightness[result.speed_km_h < 20].max() < lightness[result.speed_km_h > 99].mean()
