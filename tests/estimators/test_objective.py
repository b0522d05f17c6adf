"""A user's own cost, beside the same problem written out in CVXPY."""

import runpy
from copy import copy
from dataclasses import replace

import casadi as ca
import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import mhe_traffic as mt
from mhe_traffic.testing.bounded_problems import BoundedProblem
from tests.roads import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::mhe_traffic.InnovationWarning")
LEVEL = mt.Model(lambda x: x, states=1)


def with_loss(loss, factor=1.0):
    return lambda t: factor * (cp.sum_squares(t.arrival) + cp.sum_squares(t.process) + loss(t.measurement))


def huber(residuals):
    return cp.sum(cp.huber(residuals, 1.0))


SQUARES = with_loss(cp.sum_squares)


@pytest.mark.parametrize("name", ["batch_reactor", "one_sided_disturbance", "planar_aircraft"])
def test_with_squares_it_is_the_default(name):
    script = runpy.run_path(ROOT / "models" / f"{name}.py")
    record = script["experiment"](10)[1], None if script["inputs"] is None else script["inputs"][:10]
    default, own = (
        mt.MHE(script["model"], script["noise"], script["prior"], 4, objective=objective).run(*record)
        for objective in (None, SQUARES)
    )
    assert (abs(own.states - default.states) <= 1e-3 * default.std).all()
    assert_allclose(own.std, default.std, rtol=1e-3)
    assert own.converged.all()


@pytest.mark.parametrize("seed", [1, 2, 4, 5, 7, 8, 10, 13])
def test_a_window_of_the_whole_record_is_the_problem_as_written(seed):
    """An asymmetric loss, L1 on the process, total variation and a constraint tell every sign and order."""
    p, steps = BoundedProblem.random(seed, 6), 6
    is_read = ~np.isnan(p.ys)

    def problem(x, arrival, process, measurement):
        ramp = 1 + np.arange(process.size) / process.size
        cost = (
            cp.sum_squares(arrival - 0.3) + ramp @ cp.abs(process) + cp.sum_squares(process) + cp.tv(x[:, 0])
        )
        cost += (1 + np.arange(measurement.size)) @ cp.maximum(measurement, -0.3 * measurement)
        return cp.Problem(cp.Minimize(cost), [cp.sum(x[-1]) <= cp.sum(x[-2])])

    mhe = p.estimator(mt.MHE, objective=lambda terms: problem(*terms))
    estimate = [mhe.step(y, u) for y, u in zip(p.ys, p.us, strict=True)][-1]

    x = cp.Variable(
        (steps + 1, len(p.A)), bounds=[np.tile(end, (steps + 1, 1)) for end in (p.lower, p.upper)]
    )
    process = cp.vec((x[1:] - x[:-1] @ p.A.T - p.us) @ np.diag(p.Q**-0.5), order="C")
    errors = cp.vec((np.nan_to_num(p.ys) - x[1:] @ p.C.T) @ np.diag(p.R**-0.5), order="C")
    measurement = errors[np.flatnonzero(is_read)] if is_read.any() else cp.Constant([0.0])
    written = problem(x, cp.multiply(x[0] - p.mean, p.P**-0.5), process, measurement)
    hard = [x @ row <= most for row, most, std in p.limits if not std]
    soft = sum(cp.sum_squares(cp.pos(x[1:] @ row - most) / std) for row, most, std in p.limits if std)
    unit = 1 if is_read.any() else 2  # one standard deviation of the three terms costs 0.4, 2 and 1
    value = cp.Problem(cp.Minimize(written.objective.expr + unit * soft), written.constraints + hard).solve(
        "CLARABEL"
    )
    assert_allclose(estimate.trajectory, x.value, atol=2e-4)
    assert estimate.cost == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("factor", [1.0, 0.5, 40.0])
@pytest.mark.parametrize("seed", [1, 8])
def test_a_sliding_huber_loss_is_the_built_in_one_whatever_its_factor(seed, factor):
    p = BoundedProblem.random(seed, 14)
    ys = p.ys + 15 * np.sqrt(p.R) * (np.arange(14) % 5 == 1)[:, None]
    own = p.estimator(mt.MHE, horizon=3, objective=with_loss(huber, factor)).run(ys, p.us)
    built_in = p.estimator(
        lambda model, noise, prior, **settings: mt.MHE(model, replace(noise, huber=1.0), prior, **settings),
        horizon=3,
        tolerance=1e-6,
    ).run(ys, p.us)
    assert (abs(own.states - built_in.states) <= 2e-3 * built_in.std + 1e-9).all()
    assert_allclose(own.std, built_in.std, rtol=2e-3, atol=1e-9)


def test_a_nonlinear_window_ends_at_the_optimum():
    model = mt.Model(lambda x: x + 0.3 * x * (1 - x), lambda x: x**2, states=1)
    ys = np.array([0.3, 0.35, 2.0, 0.6])
    loss = with_loss(lambda r: cp.sum(cp.logistic(2 * r) - r))
    mhe = mt.MHE(model, mt.Noise(0.01, 0.01), mt.Prior(0.5, 0.04), objective=loss)
    estimate = [mhe.step([y]) for y in ys][-1]

    def cost(x):
        r = (ys - x[1:] ** 2) / 0.1
        process = (x[1:] - x[:-1] - 0.3 * x[:-1] * (1 - x[:-1])) / 0.1
        return (x[0] - 0.5) ** 2 / 0.04 + process @ process + np.sum(np.logaddexp(r, -r))

    assert estimate.status == "solved"
    assert_allclose(estimate.trajectory[:, 0], minimize(cost, np.full(5, 0.6), tol=1e-10).x, atol=1e-4)


def test_an_outlier_does_not_come_back_through_the_arrival_cost():
    """The first window cannot tell that its one reading is wrong. Later ones can."""
    ys = np.r_[50.0, np.zeros(15)]
    parts = LEVEL, mt.Noise(1e-6, 1.0), mt.Prior(0.0, 1e4), 4
    assert abs(mt.MHE(*parts, objective=with_loss(cp.norm1)).run(ys).states[4:]).max() < 0.01
    assert mt.MHE(*parts).run(ys).states[4:].min() > 3


def test_a_constraint_holds_on_steps_without_readings_and_in_smoothing_and_forecasts():
    rising = mt.Model(lambda x: x + 1, states=1)
    capped = lambda terms: cp.Problem(cp.Minimize(SQUARES(terms)), [terms.states <= 2.5])  # noqa: E731
    mhe = mt.MHE(rising, mt.Noise(1.0, 1.0), mt.Prior(0.0, 1.0), 3, objective=capped)
    ys = [1, np.nan, np.nan, 4, np.nan, 6]
    assert_allclose(copy(mhe).run(ys).states[2:], 2.5, atol=1e-6)
    smoothed = mhe.run(ys, smooth=True)
    assert smoothed.steps.tolist() == [1, 2, 3, 4, 5, 6]
    assert smoothed.states.max() < 2.5 + 1e-6
    assert np.isfinite(smoothed.std).all()
    assert_allclose(mhe.forecast(2).states, 2.5, atol=1e-6)


def test_it_goes_on_from_a_snapshot():
    ys = np.r_[0.0, 9.0, 0.3, -0.2, 0.4, 0.1]
    first, second = (
        mt.MHE(LEVEL, mt.Noise(0.1, 1.0), mt.Prior(0.0, 1.0), 3, objective=with_loss(cp.norm1)) for _ in "ab"
    )
    first.run(ys[:3])
    second.restore(first.snapshot())
    assert_array_equal(first.run(ys[3:]).states, second.run(ys[3:]).states)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"objective": "l1"}, mt.InputError, "must be a function"),
        ({"objective": lambda t: t.states}, mt.InputError, "one CVXPY number"),
        ({"objective": lambda t: 1.0}, mt.InputError, "one CVXPY number"),
        ({"objective": lambda t: -SQUARES(t)}, mt.InputError, "convex"),
        ({"objective": SQUARES, "solver": "osqp"}, mt.InputError, "cvxpy:NAME"),
        (
            {"objective": SQUARES, "noise": mt.Noise(1, 1, huber=2)},
            mt.InputError,
            "replaces the noise's huber",
        ),
        ({"objective": lambda t: cp.sum(t.states)}, mt.SolveError, "step 1: .* grows in every direction"),
        (
            {"objective": lambda t: cp.Problem(cp.Minimize(SQUARES(t)), [t.states >= 1, t.states <= 0])},
            mt.SolveError,
            "step 1: .* conflict",
        ),
    ],
)
def test_mistakes_are_named(settings, error, message):
    with pytest.raises(error, match=message):
        mt.MHE(**{"model": LEVEL, "noise": mt.Noise(1, 1), "prior": mt.Prior(0, 1)} | settings).step([1.0])


@pytest.mark.parametrize("factor", [1, 100])
@pytest.mark.parametrize("weight", [0, 0.01, 50])
def test_a_weight_on_the_arrival_cost_rescales_nothing_else(weight, factor):
    def discounted(t):
        return factor * (
            weight * cp.sum_squares(t.arrival) + cp.sum_squares(cp.hstack([t.process, t.measurement]))
        )

    parts = LEVEL, mt.Noise(1.0, 1.0), mt.Prior(0.0, 1.0)
    estimate = mt.MHE(*parts, objective=discounted, constraints=mt.Constraint([1], upper=0, std=1)).step(
        [2.0]
    )
    assert estimate.state[0] == pytest.approx(2 / (2 + weight / (1 + weight)), abs=1e-4)
    assert mt.MHE(*parts, objective=discounted).step([2.0]).std[0] == pytest.approx((2 / 3) ** 0.5, abs=1e-4)


@pytest.mark.parametrize("outlier", [1e2, 1e5, 1e7])
def test_the_size_of_an_outlier_does_not_matter_to_l1(outlier):
    """Its pull is the slope 1, against the curvature of the prior's variance 2."""
    mhe = mt.MHE(LEVEL, mt.Noise(1.0, 1.0), mt.Prior(0.0, 1.0), objective=with_loss(cp.norm1))
    assert mhe.step([outlier]).state[0] == pytest.approx(1, abs=1e-3)


def test_l1_converges_where_only_the_models_curvature_holds_the_optimum():
    """No state explains the reading, and undamped steps jump to and fro for ever."""
    model = mt.Model(lambda x: x, lambda x: ca.sin(x), states=1)
    mhe = mt.MHE(
        model, mt.Noise(0.05, 0.01), mt.Prior(-1.0, 0.05), objective=with_loss(lambda r: 4 * cp.norm1(r))
    )
    estimate = mhe.step([2.5])
    optimum = minimize(lambda x: (x[0] + 1) ** 2 / 0.1 + 40 * (2.5 - np.sin(x[0])), [1.0], tol=1e-12).x
    assert (estimate.status, estimate.iterations < 20) == ("solved", True)
    assert_allclose(estimate.state, optimum, atol=1e-4)


@pytest.mark.parametrize("seed", [0, 3, 5, 8])
def test_a_loss_on_a_cone_is_solved_at_every_step(seed):
    p = BoundedProblem.random(seed, 15)
    ys = p.ys + 30 * np.sqrt(p.R) * (np.arange(15) % 5 == 1)[:, None]
    assert p.estimator(mt.MHE, horizon=6, objective=with_loss(cp.norm)).run(ys, p.us).converged.all()
