import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import mhe_traffic as mt
from tests.linear_gaussian import random_covariance

both = pytest.mark.parametrize("Filter", [mt.EKF, mt.UKF])
STILL = mt.Model(lambda x: x, states=2)


@both
@pytest.mark.parametrize("std", [0.0, 0.5])
def test_an_equality_is_a_reading(Filter, std):
    parts, whole = (mt.Noise(1.0, 2.0), mt.Prior([0, 0], 1.0)), mt.Constraint([1, 1], equals=1, std=std)
    estimate = Filter(STILL, *parts, constraints=whole).step([2, 1])  # otherwise y / 2, with variance 1
    assert_allclose(estimate.state, np.array([1, 0.5]) - 0.5 / (2 + std**2), atol=1e-9)
    assert_allclose(estimate.covariance, np.eye(2) - 1 / (2 + std**2), atol=1e-9)


@given(st.integers(0, 1000))
def test_the_estimate_is_the_most_likely_state_that_is_allowed(seed):
    rng = np.random.default_rng(seed)
    mean, P, row = rng.normal(0, 1, 3), random_covariance(rng, 3, 1.0), rng.standard_normal(3)
    ball, soft = mt.Constraint(ca.sumsqr, upper=1), mt.Constraint(row, lower=0.5, std=0.3)
    model = mt.Model(lambda x, u: x + u, states=3, inputs=3, lower=[-9, -9, -0.1])
    mean[2] = abs(mean[2])
    found = mt.EKF(model, mt.Noise(0), mt.Prior(0, P), constraints=[ball, soft]).step(None, mean).state

    def cost(x):
        return (x - mean) @ np.linalg.solve(P, x - mean) + (min(row @ x - 0.5, 0) / 0.3) ** 2

    inside = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    best = minimize(
        cost, np.zeros(3), constraints=inside, bounds=[(low, None) for low in model.lower], tol=1e-12
    )
    assert_allclose(found, best.x, atol=1e-4)


@both
def test_a_point_stays_on_its_circle_and_so_does_the_smoothed_one(Filter):
    rng, angles = np.random.default_rng(0), 0.1 * np.arange(1, 41)
    truth = np.c_[np.cos(angles), np.sin(angles)]
    ys, parts = rng.normal(truth, 0.2), (STILL, mt.Noise(0.01, 0.04), mt.Prior([1, 0], 0.1))
    circle = mt.Constraint(ca.norm_2, equals=1)
    held, free = Filter(*parts, constraints=circle).run(ys).states, Filter(*parts).run(ys).states
    smoothed = [
        estimate.state for estimate in Filter(*parts, constraints=circle).smooth((y, None) for y in ys)
    ]
    assert_allclose(np.linalg.norm([held, smoothed], axis=2), 1, atol=1e-8)
    assert np.std(smoothed - truth) < np.std(held - truth) < np.std(free - truth)


def test_an_equality_that_the_model_keeps_by_itself_changes_nothing():
    model = mt.Model(lambda x: [0.9 * x[0], x[1] + 0.1 * x[0]], lambda x: x[0], states=2)
    parts, ys = (
        (model, mt.Noise(0, 0.01), mt.Prior([0.7, 0.3], [[1, -1], [-1, 1]])),
        0.8 * 0.9 ** np.arange(1, 30),
    )
    held, free = mt.EKF(*parts, constraints=mt.Constraint([1, 1], equals=1)).run(ys), mt.EKF(*parts).run(ys)
    assert_allclose([held.states, held.std], [free.states, free.std], atol=1e-5)


def test_a_conflict_is_named():
    constraints = [
        mt.Constraint([1, 1], upper=1),
        mt.Constraint(lambda x: x[0] + x[1], lower=2, name="plenty"),
    ]
    with pytest.raises(mt.SolveError, match="step 1: plenty cannot be met"):
        mt.EKF(STILL, mt.Noise(1), mt.Prior(0, 1), constraints=constraints).step([0, 0])


def test_a_projection_that_has_not_converged_says_so():
    """The circle is ten standard deviations away, and so curved in those units that the iteration crawls."""
    circle = mt.Constraint(lambda x: x[0] ** 2 + x[1] ** 2, equals=1)
    parts = mt.Model.linear(np.eye(2)), mt.Noise(0), mt.Prior([3, 2], [1, 0.01])
    with pytest.warns(mt.ConvergenceWarning, match="projection"):
        estimate = mt.EKF(*parts, constraints=circle).step()
    assert estimate.status == "iteration limit" and estimate.state @ estimate.state == pytest.approx(1)
