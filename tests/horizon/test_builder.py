from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import mhe_traffic as mt
from tests.linear_gaussian import LinearSystem

MODEL = mt.Model(
    lambda x, u: [0.9 * x[0] + 0.02 * x[0] * x[1] + u[0], 0.8 * x[1] + 0.1 * x[0] ** 2],
    lambda x: [x[0] * (1 + x[1]), x[1]],
    states=2,
    inputs=1,
    lower=0,
    upper=[3, 8],
)
SYSTEM = LinearSystem.random(0)


def problem_18(predicted, ys, us, points, mu, w1, w2):
    """Appendix B of Vishnoi et al. (2022), with dense matrices. `ys` has a row for each state."""
    rows, n = len(ys), 2
    linear = [MODEL.linearize(x, u) for x, u in zip(points, [*us, us[-1]], strict=True)]
    H_C = block_diag(*(each.C.toarray() for each in linear))
    H_A = np.eye(n * (rows - 1), n * rows, n)
    H_A[:, :-n] -= block_diag(*(each.A.toarray() for each in linear[:-1]))
    H_1 = mu * np.diag(np.arange(n * rows) < n)
    readings = np.concatenate([y - each.d for y, each in zip(ys, linear, strict=True)])
    drives = np.concatenate([each.B @ u + each.c for u, each in zip(us, linear, strict=False)])
    q = np.pad(predicted, (0, n * rows - n)) @ H_1 + w1 * readings @ H_C + w2 * drives @ H_A
    return H_1 + w1 * H_C.T @ H_C + w2 * H_A.T @ H_A, -2 * q


@pytest.mark.parametrize("points", [(2,), (6, 2)])
def test_with_weights_it_is_the_papers_problem(points):
    rng = np.random.default_rng(0)
    ys, us, around = rng.uniform(0, 2, (6, 2)), rng.uniform(0, 1, (5, 1)), rng.uniform(0, 2, points)
    builder = mt.HorizonBuilder(MODEL, prior_weight=7, reading_weight=3, model_weight=2, state_scale=1)
    problem = builder.build([1, 2], ys[1:], us, around=around, first_reading=ys[0]).problem
    H, q = problem_18([1, 2], ys, us, np.broadcast_to(around, (6, 2)), 7, 3, 2)
    assert_allclose(problem.H.toarray(), H, atol=1e-12)
    assert_allclose(problem.q, q, atol=1e-12)
    assert_allclose([problem.lower, problem.upper], [np.zeros(12), np.tile([3, 8], 6)])


@pytest.mark.parametrize("solver", ["banded", "osqp"])
def test_with_covariances_it_is_the_smoother(solver):
    record, (model, noise, prior) = SYSTEM.record(9), SYSTEM.parts()
    states = mt.HorizonBuilder(model, noise).build(prior, *zip(*record, strict=True)).solve(solver)
    assert_allclose(states[1:], SYSTEM.rts_smoother(record)[0], atol=1e-7)


def test_in_cvxpy_it_takes_a_constraint_in_the_models_units():
    (model, noise, prior), record = SYSTEM.parts(lower=-2, scale=[1, 10, 0.1, 5]), SYSTEM.record(6)
    soft, own = mt.Constraint([1, 1, 0, 0], upper=0, std=0.3), mt.Constraint([0, 1, 0, -1], lower=0.5)
    plain, ruled = (
        mt.HorizonBuilder(model, noise, constraints=rules).build(prior, *zip(*record, strict=True))
        for rules in ([soft], [soft, own])
    )
    problem, states = plain.to_cvxpy()
    assert problem.solve() == pytest.approx(plain.problem.cost(mt.solve(plain.problem)), rel=1e-6)
    assert_allclose(states.value, plain.solve(), atol=1e-4)
    cp.Problem(problem.objective, [*problem.constraints, states[:, 1] - states[:, 3] >= 0.5]).solve()
    assert_allclose(states.value, ruled.solve(), atol=1e-4)
    assert np.abs(ruled.solve() - plain.solve()).max() > 0.1


@pytest.mark.parametrize(
    "make", [lambda: mt.MHE(*SYSTEM.parts(), 4), lambda: mt.ClassicMHE(MODEL, [1, 1], 4)]
)
def test_a_running_estimator_hands_out_its_window_and_a_file_keeps_its_layout(make, tmp_path):
    estimator = make()
    for y, u in SYSTEM.record(9):
        estimate = estimator.step(y, u)
    assert estimator.window.first_step == 5
    assert_allclose(estimator.window.solve(), estimate.trajectory, atol=1e-8)
    estimator.window.save(tmp_path / "w.npz")
    assert_allclose(mt.load_window(tmp_path / "w.npz").states(), estimate.trajectory, atol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mt.HorizonBuilder(MODEL, mt.Noise(1), prior_weight=1), "either"),
        (lambda: mt.HorizonBuilder(MODEL, model_weight=0), "positive"),
        (lambda: mt.HorizonBuilder(MODEL, mt.Noise(1)).build([1, 1], [[1, 1]], [[0]]), "needs a covariance"),
        (lambda: mt.HorizonBuilder(MODEL).build([1, 1], [[1, 1]], [[0], [0]]), "1 rows and us 2"),
        (lambda: mt.HorizonBuilder(MODEL).build([1, 1], [[1, 1]]), "pass u"),
        (lambda: mt.HorizonBuilder(MODEL).build([1, 1], [[1, 1]], [[0]], around=[1]), "around must"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(mt.InputError, match=message):
        call()


@pytest.mark.parametrize(("factor", "variables"), [(1.0, 5), (0.5, 8)])
def test_a_parameter_has_one_variable_only_if_the_window_leaves_it_alone(factor, variables):
    model = mt.Model(lambda x, u: [x[0] + x[1], u * x[1]], lambda x: x[0], states=2, inputs=1, parameters=1)
    noise, prior, ys, us = mt.Noise([1, 0], 1.0), mt.Prior([0, 1], 1.0), [2, 3, 5], [factor] * 3
    window = mt.HorizonBuilder(model, noise).build(prior, ys, us)
    assert len(window.problem) == variables
    assert_allclose(window.solve()[-1], mt.EKF(model, noise, prior).run(ys, us).states[-1], atol=1e-7)


def test_an_exported_problems_value_is_the_sum_of_squares():
    walk = mt.HorizonBuilder(mt.Model(lambda x: x, states=1), mt.Noise(1.0, 1.0))
    assert walk.build(mt.Prior(100.0, 1.0), [[103.0]]).to_cvxpy()[0].solve() == pytest.approx(3)


@pytest.mark.parametrize("width", [None, 1])
@pytest.mark.parametrize("settings", [{}, {"huber": 0.5}, {"penalty": 0.7}])
def test_a_sliding_windows_cost_is_the_estimates(settings, width):
    model, noise, prior = SYSTEM.parts(lower=-0.5)
    soft = mt.Constraint([1, 1, 0, 0], upper=0, std=0.3)
    mhe = mt.MHE(
        model, replace(noise, **settings), prior, 3, constraints=soft, arrival_width=width, tolerance=1e-7
    )
    for y, u in SYSTEM.record(9):
        cost = mhe.step(y, u).cost
        problem = mhe.window.problem
        assert problem.cost(mt.solve(problem)) == pytest.approx(cost, rel=1e-6)
