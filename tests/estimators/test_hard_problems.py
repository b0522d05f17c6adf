"""MHE on problems as they are published, against exact arithmetic, IPOPT and closed forms."""

import copy
import pickle
import runpy
import warnings

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

import mhe_traffic as mt
from tests.exact_kalman import HardProblem
from tests.linear_gaussian import LinearSystem, stds
from tests.roads import ROOT

pytestmark = pytest.mark.filterwarnings("error::mhe_traffic.ConvergenceWarning")
REACTOR = runpy.run_path(str(ROOT / "models" / "batch_reactor.py"))
PENDULUM = mt.Model(
    lambda x, u: [x[0] + 0.1 * x[1], x[1] - ca.sin(x[0]) + u], lambda x: ca.sin(x[0]), states=2, inputs=1
)


def swinging(steps=40):
    rng = np.random.default_rng(0)
    us, states = rng.normal(0, 0.1, (steps, 1)), [np.array([0.2, 0.0])]
    for u in us:
        states.append(0.95 * PENDULUM.step(states[-1], u))
    ys = rng.normal(PENDULUM.output(states[1:]), 0.05)
    ys[5::7] = np.nan
    return ys, us


def pendulum_mhe(**settings):
    return mt.MHE(PENDULUM, mt.Noise([1e-4, 1e-2], 0.05**2), mt.Prior([0, 0], 0.1), 5, **settings)


@pytest.mark.parametrize("seed", range(25))
def test_variances_from_zero_to_huge_give_the_exact_filter_and_smoother(seed):
    problem, horizon = HardProblem.random(seed, steps=5), 1 + seed % 3
    means, covariances, _ = problem.filtered()
    run = mt.MHE(*problem.parts(), horizon).run(problem.ys)
    assert (np.abs([run.states - means, run.std - stds(covariances)]) <= problem.tolerance(covariances)).all()
    means, covariances = problem.smoothed()
    parts = mt.MHE(*problem.parts(), horizon).smooth((y, None) for y in problem.ys)
    assert (
        np.abs(np.vstack([part.trajectory for part in parts]) - means) <= problem.tolerance(covariances)
    ).all()


@pytest.mark.parametrize("seed", range(6))
def test_covariance_and_likelihood_are_the_exact_filters_however_late_they_are_asked(seed):
    usual = [0.125, 1.0, 8.0]
    problem = HardProblem.random(seed, process=[0.0, *usual], measurement=usual, prior=usual)
    problem.R += np.eye(len(problem.R)) / 64
    mhe, (means, covariances, likelihoods) = mt.MHE(*problem.parts(), 2), problem.filtered()
    estimates = [mhe.step(y) for y in problem.ys]
    assert_allclose([estimate.covariance for estimate in estimates], covariances, atol=1e-9)
    assert_allclose([estimate.log_likelihood for estimate in estimates], likelihoods, atol=1e-8)
    predicted = np.r_[[problem.mean], means[:-1]] @ problem.A.T @ problem.C.T
    assert_allclose([estimate.innovations for estimate in estimates], problem.ys - predicted, atol=1e-9)


@pytest.mark.parametrize("arrival_width", [None, 1])
def test_a_whole_record_gives_what_its_steps_give(arrival_width):
    (ys, us), mhe = swinging(), pendulum_mhe(arrival_width=arrival_width)
    estimates, run = list(map(mhe.step, ys, us)), pendulum_mhe(arrival_width=arrival_width).run(ys, us)
    for field, column in ("state", run.states), ("std", run.std), ("log_likelihood", run.log_likelihoods):
        assert_allclose([getattr(estimate, field) for estimate in estimates], column, atol=1e-7)
    assert_allclose([estimate.innovations for estimate in estimates], run.innovations, atol=1e-7)
    assert run.converged.all()


def test_a_record_that_fails_stops_just_before_the_step_at_fault():
    (ys, us), mhe = swinging(), pendulum_mhe()
    right, us[20] = pendulum_mhe().run(ys, us).states[20], us[20] * np.nan
    with pytest.raises(mt.InputError, match="step 21: u must be finite"):
        mhe.run(ys, us)
    assert_allclose(mhe.step(ys[20], swinging()[1][20]).state, right, atol=1e-7)


def test_each_step_may_have_its_own_noise():
    system, other = LinearSystem.random(1), LinearSystem.random(2)
    record, mhe = system.record(9), mt.MHE(system.parts()[0], mt.Noise(1.0), system.parts()[2], 3)
    for k, (y, u) in enumerate(record):
        system.Q, system.R = other.Q * (k % 3), other.R * (1 + k)
        (system.mean,), (system.P,) = system.kalman_filter([(y, u)])
        estimate = mhe.step(y, u, mt.Noise(system.Q, system.R))
        assert_allclose([estimate.state, estimate.std], [system.mean, stds(system.P[None])[0]], atol=1e-9)


@pytest.mark.parametrize("solver", ["banded", "osqp"])
@pytest.mark.parametrize("channel", [False, True])
def test_bounds_on_the_noise_give_bounded_least_squares(channel, solver):
    ys = np.array([0.3, 0.1, 1.2, 0.9, 0.2, 1.5, 1.4])
    walk = (
        mt.Model(lambda x, w: x + 2 * w, states=1, disturbances=1)
        if channel
        else mt.Model(lambda x: x, states=1)
    )
    gain = 2 if channel else 1
    mhe = mt.MHE(
        walk, mt.Noise(0.25 / gain**2, 0.04, lower=0, upper=0.6 / gain), mt.Prior(0, 1), solver=solver
    )
    right = least_squares(
        lambda v: np.r_[v[0], v[1:] / 0.5, (v.cumsum()[1:] - ys) / 0.2],
        np.full(8, 0.1),
        bounds=([-9] + [0] * 7, [9] + [0.6] * 7),
        gtol=1e-14,
        ftol=None,
        xtol=1e-14,
    ).x
    assert_allclose([mhe.step(y) for y in ys][-1].trajectory[:, 0], right.cumsum(), atol=1e-6)


@pytest.mark.parametrize("solver", ["banded", "osqp"])
@pytest.mark.parametrize(("lower", "std"), [(1.0, 0.0), (-np.inf, 0.0), (-np.inf, 0.05), (1.0, 0.05)])
def test_a_nonlinear_constraint_gives_ipopts_optimum(lower, std, solver):
    turn, rng = np.array([[0.98, -0.2], [0.2, 0.98]]), np.random.default_rng(0)
    ys = 1.1 * np.cos(0.2 * np.arange(1, 13)) + 0.2 * rng.standard_normal(12)
    model, guess = mt.Model(lambda x: turn @ x, lambda x: x[0], states=2), np.array([0.7, 0.3])
    rule = mt.Constraint(lambda x: ca.sumsqr(x), lower, 1, std=std)
    mhe = mt.MHE(model, mt.Noise(1e-3, 0.04), mt.Prior(guess, 1), solver=solver, constraints=rule)
    ours = [mhe.step(y) for y in ys][-1].trajectory

    opti = ca.Opti()
    x, value = opti.variable(2, 13), opti.variable(1, 13)
    cost = ca.sumsqr(x[:, 0] - guess) + ca.sumsqr(x[:, 1:] - turn @ x[:, :-1]) / 1e-3
    cost += ca.sumsqr(x[0, 1:].T - ys) / 0.04
    residuals = ca.sum1(x**2) - value
    opti.minimize(cost + (ca.sumsqr(residuals[1:]) / std**2 if std else 0))
    opti.subject_to([value == 1 if lower == 1 else value <= 1, *([] if std else [residuals == 0])])
    opti.set_initial(x, ours.T + 0.05)
    opti.solver(
        "ipopt", {"print_time": 0}, {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}
    )
    assert_allclose(ours, opti.solve().value(x).T, atol=2e-6)


def test_the_stds_know_how_little_room_bounded_noise_has():
    mhe = mt.MHE(mt.Model(lambda x: x, states=1), mt.Noise(1e4, 1e12, lower=-1, upper=1), mt.Prior(0, 1), 3)
    assert_allclose(mhe.run(np.zeros(9)).std[:, 0] ** 2, 1 + np.arange(1, 10) / 3, rtol=1e-4)  # as if uniform


def test_a_sliding_window_converges_on_a_curved_constraint():
    model = mt.Model(
        lambda x: [0.995 * x[0] - 0.0998 * x[1], 0.0998 * x[0] + 0.995 * x[1]], lambda x: x[0], states=2
    )
    ys = np.cos(0.1 * np.arange(1, 61)) + 0.3 * np.random.default_rng(0).standard_normal(60)
    rule = mt.Constraint(lambda x: ca.sumsqr(x), equals=1)
    states = mt.MHE(model, mt.Noise(1e-3, 0.09), mt.Prior([0.5, 0.5], 1), constraints=rule).run(ys).states
    assert_allclose(np.square(states).sum(axis=1), 1, atol=1e-9)


@pytest.mark.parametrize("process", [0.0, 1e-16, 1e-8])
def test_a_stiff_model_converges_to_the_fit_of_its_first_state(process):
    ys, us = swinging(12)

    def path(x):
        return np.array([x := PENDULUM.step(x, u) for u in us])

    def errors(x):
        return np.r_[x - 0.5, np.nan_to_num(PENDULUM.output(path(x)) - ys).ravel() / 0.05]

    mhe = mt.MHE(PENDULUM, mt.Noise(process, 0.05**2), mt.Prior([0.5, 0.5], 1.0))
    right = path(least_squares(errors, [0.2, 0], xtol=1e-14, ftol=1e-14).x)
    assert_allclose(
        list(map(mhe.step, ys, us))[-1].trajectory[1:], right, atol=1e-4 if process > 1e-9 else 1e-6
    )


@pytest.mark.parametrize("horizon", [3, 5, 20])
def test_the_arrival_cost_is_not_sure_of_itself_after_a_poor_start(horizon):
    parts = REACTOR["model"], REACTOR["noise"], REACTOR["prior"]
    for seed in range(5):
        ys = REACTOR["experiment"](50, seed)[1]
        sliding, whole = (mt.MHE(*parts, length).run(ys) for length in (horizon, 50))
        assert (np.abs(sliding.states[-1] - whole.states[-1]) < 3 * sliding.std[-1]).all()


def test_a_bound_that_traps_a_poor_start_is_left_at_once():
    truth, ys = REACTOR["experiment"](10)
    states = mt.MHE(REACTOR["model"], REACTOR["noise"], REACTOR["prior"]).run(ys).states
    assert_allclose(states[-1], truth[-1], atol=0.3)


def test_a_window_that_has_not_converged_says_so():
    parts = mt.Model(lambda x: x, ca.atan, states=1), mt.Noise(100.0, 1e-4), mt.Prior(3.0, 100.0)
    with pytest.warns(mt.ConvergenceWarning, match="step 1: .* 2 iterations"):
        assert mt.MHE(*parts, iterations=2).step([0.0]).status == mt.Status.ITERATION_LIMIT
    with pytest.warns(mt.ConvergenceWarning, match="step 1: "):
        assert not mt.MHE(*parts, iterations=2).run([0.0]).converged.any()
    assert mt.MHE(*parts, iterations=1).step([0.0]).status == mt.Status.ITERATION_LIMIT
    estimate = mt.MHE(*parts).step([0.0])
    assert (estimate.status, estimate.cost) == (mt.Status.SOLVED, pytest.approx(9 / 200, rel=1e-4))


def test_innovations_that_stay_too_large_warn():
    walk, ys = mt.Model(lambda x: 0.5 * x, states=1), np.random.default_rng(0).normal(0, 1.5, 200)
    with warnings.catch_warnings(action="error"):
        mt.MHE(walk, mt.Noise(1.0, 1.0), mt.Prior(0, 1)).run(ys)
    with pytest.warns(mt.InnovationWarning):
        mt.MHE(walk, mt.Noise(0.1, 0.1), mt.Prior(0, 1)).run(ys)


def test_one_bad_output_among_many_is_named():
    ys = np.random.default_rng(0).normal(0, 1.5, (100, 30)) * np.where(np.arange(30) == 7, 5, 1)
    with pytest.warns(mt.InnovationWarning, match="readings of y7 "):
        mt.MHE(mt.Model(lambda x: 0.5 * x, states=30), mt.Noise(1.0, 1.0), mt.Prior(0, 1), 2).run(ys)


@pytest.mark.parametrize("y", [0.5, 2.0])
def test_an_optimum_on_a_kink_is_found(y):
    model = mt.Model(lambda x: x, lambda x: [-ca.fabs(x[0] - x[1]), x[0]], states=2)
    estimate = mt.MHE(model, mt.Noise(0.0, 0.01), mt.Prior([0, 0.3], 1.0)).step([y, 1.0])
    assert_allclose(estimate.state, (100 + 0.3) / 102, atol=2e-3)


def test_an_estimator_and_its_estimates_can_be_copied():
    (ys, us), mhe = swinging(), pendulum_mhe()
    estimate = list(map(mhe.step, ys[:9], us))[-1]
    assert_array_equal(pickle.loads(pickle.dumps(estimate)).std, estimate.std)
    twin = copy.deepcopy(mhe)
    assert_array_equal(twin.run(ys[9:], us[9:]).states, mhe.run(ys[9:], us[9:]).states)


def test_ctrl_c_in_the_middle_of_a_step_leaves_the_estimator_as_it_was():
    class Impatient:
        name, calls = "impatient", 0

        def solve(self, problem, start=None):
            self.calls += 1
            if self.calls == stop:
                raise KeyboardInterrupt
            return mt.get_solver("banded").solve(problem, start)

    (ys, us), stop, mhe = swinging(9), 0, pendulum_mhe(solver=Impatient())
    mhe.run(ys[:8], us[:8])
    stop = mhe.solver.calls + 2
    with pytest.raises(KeyboardInterrupt):
        mhe.step(ys[8], us[8])
    assert_allclose(mhe.step(ys[8], us[8]).state, pendulum_mhe().run(ys, us).states[-1], atol=1e-6)


def test_a_step_without_a_reading_does_not_call_an_unfinished_window_solved():
    parts = mt.Model(lambda x: x, ca.atan, states=1), mt.Noise(100.0, 1e-4), mt.Prior(3.0, 100.0)
    with pytest.warns(mt.ConvergenceWarning):
        run = mt.MHE(*parts, iterations=2).run([0.0] + [np.nan] * 5)
    assert (run.converged[0], run.converged[-1]) == (False, True)
    assert abs(run.states[run.converged]).max() < 1e-3
    assert not mt.MHE(*parts, iterations=1).run([0.0, np.nan]).converged.any()
