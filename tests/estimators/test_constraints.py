from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe_traffic as mt
from tests.linear_gaussian import LinearSystem, stds

SYSTEM = LinearSystem.random(7)
ROW = np.array([1.0, -2.0, 0.5, 0.0])


class BoundsOnly:
    name = "bounds only"

    def solve(self, problem, start=None):
        return mt.get_solver("banded").solve(problem, start)


def whole_record_optimum(record):
    """By CVXPY, straight from the statement of the problem."""
    s, x = SYSTEM, cp.Variable((len(record) + 1, 4))
    cost = cp.quad_form(x[0] - s.mean, np.linalg.inv(s.P))
    for k, (y, u) in enumerate(record, 1):
        cost += cp.quad_form(x[k] - s.A @ x[k - 1] - s.B @ u, np.linalg.inv(s.Q))
        cost += sum((s.C[i] @ x[k] - y[i]) ** 2 / s.R[i] for i in np.flatnonzero(np.isfinite(y)))
        cost += cp.square(cp.pos(0.5 - x[k, 0] - x[k, 3]) / 0.2)
    rules = [cp.abs(x @ ROW) <= 0.3, x[:, 1] + x[:, 2] == 1, x >= -1]
    cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return x.value


@pytest.mark.parametrize("solver", ["banded", "osqp", "cvxpy"])
def test_a_constrained_window_is_the_optimum(solver):
    rules = [
        mt.Constraint(ROW, -0.3, 0.3),
        mt.Constraint([0, 1, 1, 0], equals=1),
        mt.Constraint([1, 0, 0, 1], lower=0.5, std=0.2),
    ]
    record, mhe = SYSTEM.record(8), mt.MHE(*SYSTEM.parts(lower=-1), solver=solver, constraints=rules)
    estimates = [mhe.step(y, u) for y, u in record]
    assert_allclose(estimates[-1].trajectory, whole_record_optimum(record), atol=1e-5)


@pytest.mark.parametrize("std", [0.0, 0.4])
def test_an_equality_is_a_reading_to_the_kalman_filter_and_smoother(std):
    record, rule = SYSTEM.record(20), mt.Constraint(ROW, equals=0.7, std=std)
    reading = replace(SYSTEM, C=np.r_[SYSTEM.C, [ROW]], R=np.r_[SYSTEM.R, max(std**2, 1e-11)])
    if std == 0:  # a hard one holds at step 0 too
        gain = SYSTEM.P @ ROW / (ROW @ SYSTEM.P @ ROW)
        reading.mean = SYSTEM.mean + gain * (0.7 - ROW @ SYSTEM.mean)
        reading.P = SYSTEM.P - np.outer(gain, ROW @ SYSTEM.P)
    read = [(np.r_[y, 0.7], u) for y, u in record]
    mhe = mt.MHE(*SYSTEM.parts(), horizon=3, constraints=rule)
    estimates, (means, covariances) = [mhe.step(y, u) for y, u in record], reading.kalman_filter(read)
    assert_allclose([estimate.state for estimate in estimates], means, atol=1e-4)
    assert_allclose([estimate.std for estimate in estimates], stds(covariances), atol=1e-4)
    smoothed = mt.MHE(*SYSTEM.parts(), horizon=3, constraints=rule).smooth(record)
    assert_allclose(
        np.concatenate([e.trajectory for e in smoothed]), reading.rts_smoother(read)[0], atol=1e-4
    )


@pytest.mark.parametrize("method", ["mhe", "classic"])
def test_hard_constraints_hold_at_every_step_even_without_readings(method):
    (model, noise, prior), rule = SYSTEM.parts(), mt.Constraint(ROW, upper=-0.5)
    parts, kind = ((noise, prior), mt.MHE) if method == "mhe" else ((SYSTEM.mean,), mt.ClassicMHE)
    estimator = kind(model, *parts, horizon=4, constraints=rule)
    values = np.array([estimator.step(y, u).state @ ROW for y, u in SYSTEM.record(40, missing=0.8)])
    assert values.max() == pytest.approx(-0.5, abs=1e-8)


def test_the_units_of_a_constraint_change_nothing():
    def states(unit):
        rules = [mt.Constraint(ROW * unit, upper=unit), mt.Constraint([unit, 0, 0, unit], 0, std=0.1 * unit)]
        mhe = mt.MHE(*SYSTEM.parts(), horizon=4, constraints=rules)
        return [mhe.step(y, u).state for y, u in SYSTEM.record(12)]

    assert_allclose(states(1e-6), states(1e6), atol=1e-7)


@pytest.mark.parametrize("solver", ["banded", "osqp", "cvxpy"])
@pytest.mark.parametrize(
    ("lower", "culprits"),
    [
        (-np.inf, "'budget' and 'constraint 3' cannot hold together;"),
        (4, "'budget' cannot hold within the bounds"),
    ],
)
def test_an_infeasible_window_names_the_constraints_at_fault(solver, lower, culprits):
    rules = [
        mt.Constraint([0, 0, 1, 1], lower=0, name="innocent"),
        mt.Constraint([1, 1, 0, 0], upper=1, name="budget"),
        mt.Constraint([2, 2, 0, 0], lower=3),
    ]
    mhe = mt.MHE(*SYSTEM.parts(lower=lower), solver=solver, constraints=rules)
    with pytest.raises(mt.SolveError, match=f"step 1: the window is infeasible: {culprits}"):
        mhe.step(*SYSTEM.record(1)[0])


def test_a_solver_for_bounds_takes_soft_constraints_and_declines_hard_ones():
    def first_state(std):
        mhe = mt.MHE(*SYSTEM.parts(), solver=BoundsOnly(), constraints=mt.Constraint(ROW, lower=9, std=std))
        return mhe.step(*SYSTEM.record(1)[0]).state

    assert 8.99 < first_state(0.01) @ ROW < 9
    with pytest.raises(mt.SolveError, match="'bounds only' cannot take hard linear constraints"):
        first_state(0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mt.Constraint([0, 0], upper=1), "not all zeros"),
        (lambda: mt.Constraint([1, 1], 2, 1), "not below upper"),
        (lambda: mt.Constraint([1, 1], 0, equals=1), "either"),
        (lambda: mt.Constraint([1, 1], 0, std=-1), "negative"),
        (lambda: mt.MHE(*SYSTEM.parts(), constraints=mt.Constraint([1, 1], 0)), "2 coefficients; expected 4"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(mt.InputError, match=message):
        call()


def test_a_formula_tells_whether_it_holds():
    ring = mt.Constraint(lambda x: [x[0] ** 2 + x[1] ** 2, x[0]], lower=[1, 0], upper=4)
    assert ring.holds([1 - 1e-12, 0])
    assert not ring.holds([0.99, 0])
    assert_allclose(ring.misses([-3, 0]), [5, -3])
    moving = mt.Constraint(lambda x, u: x - u, upper=0)
    assert_allclose(moving.misses([3, 1], [1, 2]), [2, 0])
    with pytest.raises(mt.InputError, match="pass u"):
        moving.holds([3, 1])
