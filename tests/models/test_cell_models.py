import runpy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mhe_traffic as mt
from tests.roads import POWER, ROOT, TRIANGULAR, plain_road, tangled_road

both = pytest.mark.parametrize("kind", [mt.ARZ, mt.CTM])
COLUMNS = ["time_s", "sensor", "link", "position_m", "interval_s", "density_veh_km", "speed_km_h"]


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(ROOT / "examples" / "one_window.py")


def test_the_examples_window_is_the_papers_objective_written_densely(example):
    arz, point, problem = example["arz"], example["prior"].mean, example["window"].problem
    n, steps = arz.n_states, example["STEPS"]
    pick = np.eye((steps + 1) * n).reshape(steps + 1, n, -1)  # pick[i] @ states is x[i]
    terms = [(100 / arz.upper**2, pick[0], point)]  # weights, jacobian and target of each square in (14)
    for i, (y, u) in enumerate(zip(example["ys"][:steps], example["us"][:steps], strict=True)):
        linear, read = arz.linearize(point, u), np.isfinite(y)
        terms.append((1 / arz.upper**2, pick[i + 1] - linear.A @ pick[i], linear.B @ u + linear.c))
        terms.append(
            (100 / arz.output_scale[read] ** 2, (linear.C @ pick[i + 1])[read], (y - linear.d)[read])
        )
    to_states = np.array([problem.layout.states(z).ravel() for z in np.eye(len(problem))]).T
    H = sum(jacobian.T * weights @ jacobian for weights, jacobian, _ in terms)
    q = sum(-2 * jacobian.T * weights @ target for weights, jacobian, target in terms)
    assert_allclose(problem.H.toarray(), to_states.T @ H @ to_states, atol=1e-8)
    assert_allclose(problem.q, to_states.T @ q, atol=1e-8)
    assert_allclose(to_states @ problem.lower, 0)
    assert_allclose(to_states @ problem.upper, np.tile(arz.upper, steps + 1))


def test_the_examples_solvers_agree_its_constraint_binds_and_its_filters_follow(example):
    scale = example["arz"].upper
    assert_allclose(example["by_osqp"] / scale, example["by_cvxpy"] / scale, atol=2e-3)
    assert example["by_cvxpy"][-1, :9].sum() < 440
    assert example["with_count"][-1, :9].sum() == pytest.approx(450, abs=0.1)
    assert max(example["errors"].values()) < 0.4 * example["true_density"].to_numpy().mean()


@pytest.mark.parametrize("diagram", [TRIANGULAR, POWER], ids=lambda d: d["kind"])
def test_density_and_speed_come_back_from_a_state(diagram):
    arz, rng = mt.ARZ(tangled_road(diagram)), np.random.default_rng(0)
    density, speed = rng.uniform(5, 90, (2, 3, len(arz.cells)))
    assert_allclose(arz.density_and_speed(arz.state(density, speed)), [density, speed])
    assert_allclose(arz.density_and_speed(arz.state(density[0], 50))[1], 50)
    ctm = mt.CTM(arz.road)
    assert_allclose(ctm.density_and_speed(ctm.state(density)), arz.density_and_speed(arz.state(density)))


def test_names_and_units():
    arz = mt.ARZ(ROOT / "models" / "three-ramps.toml")
    assert (arz.state_names[9], arz.state_units[9]) == ("density off1 1", "veh/km")
    assert (arz.state_names[12], arz.state_units[12]) == ("relative flow main 1", "veh/h")
    assert (arz.input_names[8], arz.input_units[8]) == ("speed before on1", "km/h")
    assert (arz.output_names[-1], arz.output_units[-1]) == ("flow off2 1", "veh/h")


def test_readings_become_rows_of_outputs_and_inputs():
    lines = [(110, "a", "main", 50, 10, 20, 90), (110, "b", "main", 150, 10, 30, 80)]
    table = pd.DataFrame([*lines, (120, "c", "main", 590, 10, 70, 40)], columns=COLUMNS)
    arz, nan = mt.ARZ(plain_road(3), time_step_s=5), np.nan
    ys, us = arz.ys_and_us(table)
    assert_array_equal(arz.times_s(table), [105, 110, 115, 120])
    assert np.isnan(ys[[0, 2]]).all() and np.isnan(ys[:, 6:]).all()
    assert_array_equal(ys[[1, 3], :6], [[25, nan, nan, 85, nan, nan], [nan, nan, 70, nan, nan, 40]])
    assert_array_equal(us, [[-1, -1, -1, -1], [20, -1, 90, -1], [20, -1, 90, -1], [20, 70, 90, 40]])
    assert_array_equal(mt.CTM(arz.road, 5).ys_and_us(table)[1], us[:, :2])


@both
def test_without_inputs_steady_traffic_stays(kind):
    model = kind(plain_road())
    assert_allclose(model.step(model.state(30)), model.state(30))
    window = mt.HorizonBuilder(model, model.noise).build(model.prior(), [model.output(model.state(30))] * 9)
    assert_allclose(model.density_and_speed(window.solve())[0][-1], 30, rtol=0.05)


@both
def test_bad_input_is_named(kind):
    with pytest.raises(mt.InputError, match="largest stable one"):
        kind(plain_road(), time_step_s=60)
    with pytest.raises(mt.InputError, match=r"density_veh_km has shape .* 10 cells"):
        kind(plain_road()).state([10, 20])
