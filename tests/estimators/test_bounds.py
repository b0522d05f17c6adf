"""MHE with bounds and constraints on linear models, against closed forms and dense least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

import mhe_traffic as mt
from mhe_traffic.testing.bounded_problems import BoundedProblem

pytestmark = pytest.mark.filterwarnings("ignore::mhe_traffic.InnovationWarning")


@pytest.mark.parametrize("upper", [[20, 10], np.inf])
def test_a_leak_that_rests_at_zero_stays_near_zero(upper):
    tank = mt.Model(lambda x: [0.9 * x[0] + 1 - x[1], x[1]], lambda x: x[0], states=2, lower=0, upper=upper)
    for seed in range(10):
        levels = np.random.default_rng(seed).normal(10, 0.1, 300)
        run = mt.MHE(tank, mt.Noise(1e-4, 0.01), mt.Prior([10, 0], [1, 0.01])).run(levels)
        assert run.states[:, 1].max() < 0.2


def test_a_bound_moves_the_other_states_on_a_step_without_a_reading():
    cart = mt.Model(lambda x: [x[0] + x[1], x[1]], lambda x: x[0], states=2, upper=[10, np.inf])
    places = [2.0, 4.0, 6.0, 8.0, np.nan, np.nan]
    found = mt.MHE(cart, mt.Noise(1e-4, 1.0), mt.Prior([0, 2], 1.0)).run(places).states[-1]

    motion = np.eye(14)[2:] - np.kron(np.eye(6, 7), [[1, 1], [0, 1]])
    rows = np.vstack([np.eye(14)[:2], motion / 0.01, np.eye(14)[2:10:2]])
    targets = np.r_[0, 2, np.zeros(12), places[:4]]
    optimum = lsq_linear(rows, targets, (-np.inf, np.tile([10, np.inf], 7)), "bvls", 1e-14).x
    assert_allclose(found, optimum[-2:], atol=1e-8)


@pytest.mark.parametrize("seed", range(60))
def test_a_window_that_holds_the_record_is_the_optimum(seed):
    horizon = 1 + seed % 30
    problem = BoundedProblem.random(seed, horizon)
    estimates = list(map(problem.estimator(mt.MHE, horizon=horizon).step, problem.ys, problem.us))
    assert all(estimate.status == mt.Status.SOLVED for estimate in estimates)
    assert max(map(problem.error_std, estimates[::-4])) < 1e-3


@pytest.mark.parametrize("seed", range(60, 120))
def test_a_sliding_window_stays_near_full_information(seed):
    problem = BoundedProblem.random(seed, 45)
    estimates = list(
        map(problem.estimator(mt.MHE, horizon=[1, 2, 5, 20][seed % 4]).step, problem.ys, problem.us)
    )
    assert all(estimate.status == mt.Status.SOLVED for estimate in estimates)
    assert max(map(problem.error_std, estimates[24::10])) < 0.3


@pytest.mark.parametrize("seed", range(120, 132))
def test_the_smoother_stays_near_full_information(seed):
    problem = BoundedProblem.random(seed, 40)
    smoothed = [
        e.state
        for e in problem.estimator(mt.MHE, horizon=10).smooth(zip(problem.ys, problem.us, strict=True))
    ]
    states, std = problem.optimum(40)
    assert (abs(smoothed - states[1:]) <= 0.3 * std[1:] + 1e-9).all()


@pytest.mark.parametrize("seed", [1, 2, 5, 7, 8])
def test_osqp_does_as_well(seed):
    problem = BoundedProblem.random(seed, 12)
    estimates = list(map(problem.estimator(mt.MHE, horizon=8, solver="osqp").step, problem.ys, problem.us))
    assert problem.error_std(estimates[7]) < 0.01
    assert problem.error_std(estimates[-1]) < 0.3


def optimum_by_bvls(p):
    picks = np.eye((len(p.ys) + 1) * len(p.A)).reshape(len(p.ys) + 1, len(p.A), -1)
    is_read = ~np.isnan(p.ys)
    process = (picks[1:] - p.A @ picks[:-1]) / np.sqrt(p.Q)[:, None]
    rows = np.vstack(
        [picks[0] / np.sqrt(p.P)[:, None], *process, (p.C @ picks[1:] / np.sqrt(p.R)[:, None])[is_read]]
    )
    targets = np.r_[p.mean / np.sqrt(p.P), (p.us / np.sqrt(p.Q)).ravel(), (p.ys / np.sqrt(p.R))[is_read]]
    bounds = np.tile(p.lower, len(picks)), np.tile(p.upper, len(picks))
    return lsq_linear(rows, targets, bounds, "bvls", 1e-14, max_iter=10_000).x.reshape(len(picks), -1)


def test_the_two_dense_references_agree():
    problems = [BoundedProblem.random(seed, 15) for seed in range(30)]
    plain = [p for p in problems if not (p.is_stiff or p.limits or (p.lower == p.upper).any())]
    assert len(plain) > 5
    for problem in plain:
        assert_allclose(problem.optimum(15)[0], optimum_by_bvls(problem), atol=1e-7)


@pytest.mark.parametrize("process", [0, 1e-10])
@pytest.mark.parametrize("std", [None, 0, 1e-3, 0.1, 3])
def test_a_limit_that_has_gone_slack_leaves_no_bias(std, process):
    """Two constants. The first ends above its limit, and the second stays on its own. None is a bound."""
    ys = np.c_[np.repeat([-0.5, 0.5], [150, 250]), np.full(400, -1.0)]
    model = mt.Model(lambda x: x, states=2, lower=[0 if std is None else -np.inf, 0])
    limits = [] if std is None else [mt.Constraint([1, 0], lower=0, std=std)]
    run = mt.MHE(model, mt.Noise(process, 1.0), mt.Prior(0.0, 100.0), constraints=limits).run(ys)
    assert_allclose(run.states[-1], [ys[:, 0].sum() / 400.01, 0], atol=1e-4)


def test_a_bound_that_has_left_the_window_still_binds():
    """A decay without noise, whose first state is at most 1. The readings say 2."""
    decay = mt.Model(lambda x: 0.9 * x, states=1, upper=1)
    ys = 2 * 0.9 ** np.arange(1, 31)
    ys[:8] = 0.9 * 0.9 ** np.arange(1, 9)  # so that the bound is not yet active when it leaves
    ys[8:] *= 3
    run = mt.MHE(decay, mt.Noise(0.0, 0.1), mt.Prior(0.5, 1.0), horizon=3).run(ys)
    assert run.states[7, 0] < 0.95 * 0.9**8
    assert run.states[-1, 0] == pytest.approx(0.9**30)


def test_past_bounds_do_not_make_a_window_infeasible():
    ramp = mt.Model(lambda x: x + 0.1, states=1, lower=0, upper=1)
    run = mt.MHE(ramp, mt.Noise(0.0, 1.0), mt.Prior(0.0, 1.0), horizon=3).run(np.zeros(20))
    assert run.states[-1, 0] == pytest.approx(1)


def test_past_bounds_are_in_the_snapshot_and_in_the_window():
    problem = BoundedProblem.random(3, 30)
    mhe, resumed = problem.estimator(mt.MHE, horizon=2), problem.estimator(mt.MHE, horizon=2)
    for y, u in zip(problem.ys, problem.us, strict=True):
        resumed.restore(mhe.snapshot())
        assert_array_equal(resumed.step(y, u).trajectory, mhe.step(y, u).trajectory)
    assert len(mhe.snapshot()["past"])

    constant = mt.MHE(mt.Model(lambda x: x, states=1, lower=0), mt.Noise(1e-3, 1.0), mt.Prior(0, 1), 3)
    estimate = [constant.step([y]) for y in [-1] * 10 + [2] * 3][-1]
    assert estimate.trajectory[0] > 0
    assert_allclose(constant.window.solve(), estimate.trajectory, atol=1e-9)


def test_a_prior_beyond_its_bound_moves_the_states_that_it_is_correlated_with():
    model = mt.Model(lambda x: x / 2, states=2, upper=[0, np.inf])
    estimate = mt.MHE(model, mt.Noise(1.0), mt.Prior([1, 0], [[1, 0.5], [0.5, 1]])).step()
    assert_allclose(estimate.state, [0, -0.25], atol=1e-12)


def imm_of_twins(model, noise, prior):
    return mt.IMM(mt.SwitchingModel([model, model], np.full((2, 2), 0.5)), [noise, noise], prior)


@pytest.mark.parametrize("kind", [mt.MHE, mt.EKF, mt.UKF, imm_of_twins])
@pytest.mark.parametrize("correlation", [0, 0.6])
def test_a_state_with_equal_bounds_is_known(kind, correlation):
    model = mt.Model(lambda x: x, lambda x: x[0] + x[1], states=2, lower=[-9, 2], upper=[9, 2])
    prior = mt.Prior([0, 1], [[1, correlation], [correlation, 1]])
    run = kind(model, mt.Noise([0, 0.1], 1.0), prior).run(np.full(30, 5.0))
    mean, variance = correlation, 1 - correlation**2  # given that the second is 2
    posterior = 1 / (1 / variance + 30)
    assert_allclose(run.states[-1], [posterior * (mean / variance + 90), 2], atol=1e-8)
    assert_allclose(run.std[-1], [posterior**0.5, 0], atol=1e-8)


@pytest.mark.parametrize("arrival", ["dense", "dense without room", "banded"])
def test_a_window_keeps_its_optimum_when_active_bounds_leave_it(arrival, monkeypatch):
    """Two levels that readings first hold at zero and then lift. A step without a reading changes nothing."""
    if arrival == "dense without room":
        monkeypatch.setattr("mhe_traffic.horizon.allocation.room_for_past_bounds", lambda bounded: 2)
    model, ys = mt.Model(lambda x: x, states=2, lower=0), np.repeat([[-1, -2], [1, 2]], [2, 1], axis=0)
    mhe = mt.MHE(
        model, mt.Noise(0.1, 1.0), mt.Prior(0.0, 1.0), 3, arrival_width=1 if arrival == "banded" else None
    )
    last = mhe.run(ys).states[-1]
    assert last.min() > 0.05
    for _ in range(3):
        mhe.step()
    assert mhe.window.first_step == 3
    assert_allclose(mhe.window.solve(), np.tile(last, (4, 1)), atol=1e-9)


def test_the_arrival_cost_keeps_the_penalty_of_the_steps_that_left():
    """The penalty 2 x on each step is the same as readings that are lower by their variance."""
    walk, prior, ys = mt.Model(lambda x: x, states=1), mt.Prior(0.0, 1.0), np.sin(np.arange(12))
    penalised = mt.MHE(walk, mt.Noise(0.1, 0.5, penalty=2), prior, horizon=2).run(ys)
    assert_allclose(
        penalised.states, mt.EKF(walk, mt.Noise(0.1, 0.5), prior).run(ys - 0.5).states, atol=1e-10
    )
