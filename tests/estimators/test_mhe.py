import copy
from dataclasses import replace
from threading import Thread

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import mhe_traffic as mt
from mhe_traffic.horizon.covariance import Marginals
from tests.linear_gaussian import LinearSystem, stds


@pytest.mark.parametrize("horizon", [1, 5, 20])
def test_equals_the_kalman_filter(horizon):
    system = LinearSystem.random(horizon)
    record = system.record(60, missing=0.5)
    mhe = mt.MHE(*system.parts(lower=-1e3, upper=1e3), horizon=horizon)
    estimates = [mhe.step(y, u) for y, u in record]
    means, covariances = system.kalman_filter(record)
    assert [estimate.step for estimate in estimates] == list(range(1, 61))
    assert_allclose([estimate.state for estimate in estimates], means, atol=1e-8)
    assert_allclose([estimate.std for estimate in estimates], stds(covariances), atol=1e-8)
    assert_allclose(estimates[-1].spread(-1).outputs, stds(system.C @ covariances[-1] @ system.C.T))


@pytest.mark.parametrize(("horizon", "lag"), [(1, None), (5, None), (70, None), (3, 40)])
def test_smoother_equals_rauch_tung_striebel(horizon, lag):
    system = LinearSystem.random(1)
    record = system.record(200 if lag else 50)
    estimates = list(mt.MHE(*system.parts(), horizon=horizon).smooth(record, lag))
    means, covariances = system.rts_smoother(record)
    found = [e.spread(row).states for e in estimates for row in range(len(e.trajectory))]
    assert_allclose(np.concatenate([e.trajectory for e in estimates]), means, atol=1e-6)
    assert_allclose(found, stds(covariances), atol=1e-6)


def test_a_mean_over_steps_is_the_kalman_filter_of_the_lagged_state():
    system, span = LinearSystem.random(2, states=2, outputs=1), 3
    shift = np.eye(6, k=-2)
    shift[:2, :2] = system.A
    lagged = LinearSystem(
        shift,
        np.pad(system.B, ((0, 4), (0, 0))),
        np.tile(system.C, span) / span,
        np.pad(system.Q, (0, 4)),
        system.R,
        np.pad(system.mean, (0, 4)),
        np.pad(system.P, (0, 4)),
    )
    record = [
        (y if k % span == 2 else y * np.nan, u) for k, (y, u) in enumerate(lagged.record(30, missing=0))
    ]
    mhe = mt.MHE(*system.parts(), horizon=7)
    states = [mhe.step(mt.Observation([0], y, system.R, span), u).state for y, u in record]
    assert_allclose(states, lagged.kalman_filter(record)[0][:, :2], atol=1e-8)


def test_a_constant_parameter_is_the_kalman_filter_of_the_longer_state():
    system = LinearSystem.random(3, states=3)
    system.A[:2, :2], system.A[2], system.B[2], system.Q[2], system.Q[:, 2] = (
        0.5 * np.eye(2),
        [0, 0, 1],
        0,
        0,
        0,
    )
    record, mhe = system.record(40), mt.MHE(*system.parts(parameters=1), horizon=6)
    assert_allclose([mhe.step(y, u).state for y, u in record], system.kalman_filter(record)[0], atol=1e-8)


def test_iterations_reach_the_optimum_of_the_huber_loss():
    model = mt.Model(lambda x: x, lambda x: [x, x, x], states=1)
    y = np.array([1.0, 1.2, 40.0])
    mhe = mt.MHE(model, mt.Noise(1.0, 0.25, huber=1.5), mt.Prior(0, 3.0), iterations=100)

    def cost(x):
        size = np.abs(y - x) / 0.5
        return x**2 / 4 + np.where(size < 1.5, size**2, 3 * size - 2.25).sum()

    assert_allclose(mhe.step(y).state, minimize_scalar(cost).x, atol=1e-5)


def test_a_step_that_would_overshoot_is_shortened():
    model = mt.Model(lambda x: x, ca.atan, states=1)
    mhe = mt.MHE(model, mt.Noise(100.0, 1e-4), mt.Prior(3.0, 100.0), iterations=20)
    assert abs(mhe.step([0.0]).state[0]) < 1e-4  # plain Gauss-Newton diverges from here


def test_units_and_a_common_factor_on_all_variances_change_nothing():
    system, units = LinearSystem.random(4), np.array([1e-4, 1.0, 50.0, 1e5])
    record, both = system.record(40), np.outer(units, units)
    converted = replace(
        system,
        A=system.A * units[:, None] / units,
        B=system.B * units[:, None],
        C=system.C / units,
        Q=system.Q * both,
        mean=system.mean * units,
        P=system.P * both,
    )
    inflated = replace(system, Q=1e6 * system.Q, R=1e6 * system.R, P=1e6 * system.P)

    def states(system, lower):
        mhe = mt.MHE(*system.parts(lower=lower), horizon=5)
        return np.array([mhe.step(y, u).state for y, u in record])

    plain = states(system, -0.5)
    assert (plain == -0.5).sum() > 10
    assert_allclose(states(converted, -0.5 * units) / units, plain, atol=1e-7)
    assert_allclose(states(inflated, -0.5), plain, atol=1e-7)


def test_a_failed_solve_is_named_and_leaves_the_estimator_as_it_was():
    class Flaky:
        name, broken = "flaky", False

        def solve(self, problem, start=None):
            if self.broken:
                return mt.Solution(start, mt.Status.ITERATION_LIMIT)
            return mt.get_solver("banded").solve(problem, start)

    system, solver = LinearSystem.random(5), Flaky()
    record, mhe = system.record(8, missing=0), mt.MHE(*system.parts(), horizon=3, solver=solver)
    for y, u in record[:-1]:
        mhe.step(y, u)
    solver.broken = True
    with pytest.raises(mt.SolveError, match=r"step 8: .*iteration limit"):
        mhe.step(*record[-1])
    solver.broken = False
    assert_allclose(mhe.step(*record[-1]).state, system.kalman_filter(record)[0][-1], atol=1e-8)


def test_the_pattern_is_built_once():
    system = LinearSystem.random(6)
    mhe, patterns = mt.MHE(*system.parts(), horizon=4), []
    for y, u in system.record(12, missing=0):
        mhe.step(y, u)
        patterns.append(mhe.window.problem.pattern)
    assert [pattern.size for pattern in patterns[:4]] == [8, 12, 16, 20]
    assert all(pattern is patterns[3] for pattern in patterns[3:])


@pytest.mark.parametrize("lag", [None, 2])
def test_the_smoother_gives_each_step_with_its_covariance(lag):
    system = LinearSystem.random(7)
    record, mhe = system.record(30), mt.MHE(*system.parts(), horizon=4)
    mhe.step(*record[0])
    estimates = list(mhe.smooth(record[1:], lag))
    assert [estimate.step for estimate in estimates] == list(range(2, 31))
    means, covariances = system.rts_smoother(record)
    last = slice(None if lag is None else -4, None)
    assert_allclose([estimate.state for estimate in estimates][last], means[1:][last], atol=1e-8)
    assert_allclose([estimate.covariance for estimate in estimates][last], covariances[1:][last], atol=1e-8)


@pytest.mark.parametrize("kind", [mt.MHE, mt.ClassicMHE])
def test_a_shallow_copy_is_a_branch_of_its_own(kind):
    system = LinearSystem.random(8)
    model, noise, prior = system.parts()
    record = system.record(3, missing=0)
    original, alone = (kind(model, *((noise, prior) if kind is mt.MHE else (prior.mean,))) for _ in range(2))
    original.step(*record[0])
    alone.step(*record[0])
    assert copy.copy(original).step(*record[1]).step == 2
    assert_allclose(original.step(*record[2]).trajectory, alone.step(*record[2]).trajectory, atol=0)


def test_a_step_in_another_thread_waits_while_an_estimate_is_read(monkeypatch):
    system = LinearSystem.random(9)
    record, mhe = system.record(2, missing=0), mt.MHE(*system.parts())
    estimate, stepper = mhe.step(*record[0]), Thread(target=mhe.step, args=record[1])

    def interrupted(*arguments):
        stepper.start()
        stepper.join(0.2)
        return Marginals(*arguments)

    monkeypatch.setattr("mhe_traffic.estimators.mhe.Marginals", interrupted)
    assert_allclose(estimate.std, stds(system.kalman_filter(record)[1])[0])
    stepper.join()
