"""MHE on kinks, jumps and constraints that repeat one another; and random nonlinear windows beside IPOPT."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import mhe_traffic as mt
from tests.roads import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::mhe_traffic.InnovationWarning")


def ipopt(opti):
    exact = {"tol": 1e-11, "bound_relax_factor": 0, "print_level": 0, "sb": "yes"}
    opti.solver("ipopt", {"print_time": 0}, exact)
    return opti.solve()


@pytest.mark.parametrize("seed", range(16))
def test_a_random_nonlinear_window_is_ipopts_optimum(seed):
    rng, steps = np.random.default_rng(seed), 2 + seed
    A, B = 0.4 * rng.standard_normal((2, 3, 3))
    rest, std = rng.standard_normal(3), 10 ** rng.uniform(-5 if seed % 3 == 0 else -2, -1, 3)
    upper = rest + np.array([np.inf, rng.choice([0.05, np.inf]), 1])

    def step(x):
        return rest + ca.DM(A) @ (x - rest) + 0.3 * ca.sin(ca.DM(B) @ (x - rest))

    def output(x):
        return ca.vertcat(x[0] + 0.2 * x[1] ** 2, ca.atan(x[2]) - x[1])

    model = mt.Model(step, output, states=3, lower=rest - [0, np.inf, 1], upper=upper)
    ys = np.where(rng.random((steps, 2)) < 0.3, np.nan, rng.normal(model.output(rest), 0.1, (steps, 2)))
    guess, ball = (
        rest + 0.2 * rng.standard_normal(3),
        mt.Constraint(lambda x: ca.sumsqr(x - rest), upper=0.01),
    )
    mhe = mt.MHE(model, mt.Noise(std**2, 0.01), mt.Prior(guess, 0.04), constraints=[ball] * (seed % 2))
    estimate = [mhe.step(y) for y in ys][-1]

    opti = ca.Opti()
    x, w = opti.variable(3, steps + 1), opti.variable(3, steps)
    cost = ca.sumsqr(x[:, 0] - guess) / 0.04 + ca.sumsqr(w)
    for k, y in enumerate(ys):
        opti.subject_to(x[:, k + 1] == step(x[:, k]) + std * w[:, k])
        cost += sum((output(x[:, k + 1])[i] - y[i]) ** 2 / 0.01 for i in np.flatnonzero(~np.isnan(y)))
    for k in range(steps + 1):
        opti.subject_to(opti.bounded(model.lower, x[:, k], upper))
        opti.subject_to([ca.sumsqr(x[:, k] - rest) <= 0.01] * (seed % 2) or x[2, k] <= upper[2] + 1)
    opti.minimize(cost)
    opti.set_initial(x, np.tile(rest, (steps + 1, 1)).T)
    stds = np.array([estimate.spread(row).states for row in range(steps + 1)])
    assert estimate.status == mt.Status.SOLVED
    assert (abs(estimate.trajectory - ipopt(opti).value(x).T) / stds).max() < 0.01


@pytest.mark.parametrize("seed", range(8))
def test_a_window_that_rests_on_several_kinks_is_the_optimum(seed):
    """Readings of the lesser of two levels are too high, which pulls the levels together."""
    rng, steps = np.random.default_rng(seed), 6
    model = mt.Model(lambda x: 0.9 * x + 0.1, lambda x: [ca.fmin(x[0], x[1]), x[0] + 2 * x[1]], states=2)
    ys = rng.normal([1.3, 3.0], 0.1, (steps, 2))
    mhe = mt.MHE(model, mt.Noise(0.01, 0.01), mt.Prior([1.2, 0.9], 0.1))
    estimate = [mhe.step(y) for y in ys][-1]

    def cost(v):  # the minimum is a variable below both levels, which the readings push up
        x, flow = v[:-steps].reshape(-1, 2), v[-steps:]
        errors = np.r_[(x[1:] - 0.9 * x[:-1] - 0.1).ravel(), flow - ys[:, 0], x[1:] @ [1, 2] - ys[:, 1]]
        return np.square(x[0] - [1.2, 0.9]).sum() / 0.1 + errors @ errors / 0.01

    below = {"type": "ineq", "fun": lambda v: v[2:-steps] - v[-steps:].repeat(2)}
    right = minimize(cost, np.ones(3 * steps + 2), method="SLSQP", constraints=below, tol=1e-13).x
    states = right[:-steps].reshape(-1, 2)
    assert_allclose(right[-steps:], states[1:].min(axis=1), atol=1e-6)
    assert (abs(states[:, 0] - states[:, 1]) < 1e-6).sum() > 1
    assert estimate.status == mt.Status.SOLVED
    assert_allclose(estimate.trajectory, states, atol=0.01 * estimate.std.min())


@pytest.mark.filterwarnings("ignore::mhe_traffic.ConvergenceWarning")
def test_the_default_converges_in_a_jam_on_the_papers_road():
    arz = mt.ARZ(ROOT / "models" / "three-ramps.toml", time_step_s=1)
    readings = ROOT / "examples" / "data" / "ramps-jam-detectors.csv.gz"
    assert mt.MHE(arz, arz.noise, arz.prior(readings)).run(*arz.ys_and_us(readings)).converged.mean() >= 0.99


def test_a_line_search_that_stalls_at_a_jump_is_not_solved():
    """The cost falls towards the jump, and a step of a fifth of a standard deviation is left."""
    model = mt.Model(lambda x: x, lambda x: x + ca.if_else(x > 0, 50, 0), states=1)
    with pytest.warns(mt.ConvergenceWarning, match="jump"):
        estimate = mt.MHE(model, mt.Noise(0.0, 1.0), mt.Prior(-0.5, 1.0)).step([0.8])
    assert estimate.status == mt.Status.INACCURATE
    assert -0.01 < estimate.state[0] <= 0


@pytest.mark.parametrize("horizon", [4, 20])
@pytest.mark.parametrize(
    ("process", "solver"), [(0, "banded"), (1e-20, "banded"), (1e-12, "banded"), (0, "osqp")]
)
def test_a_rotation_that_is_held_to_unit_length(process, horizon, solver):
    """The constraint of each step repeats that of the step before."""
    rng, turns = np.random.default_rng(1), np.exp(0.3j * np.arange(1, 13))
    read = np.exp(0.7j) * turns + 0.05 * (rng.standard_normal(12) + 1j * rng.standard_normal(12))
    c, s = turns[0].real, turns[0].imag
    point = mt.Model(lambda x: [c * x[0] - s * x[1], s * x[0] + c * x[1]], states=2)
    unit = mt.Constraint(lambda x: ca.sumsqr(x), equals=1)
    mhe = mt.MHE(point, mt.Noise(process, 0.0025), mt.Prior([1, 0], 1.0), horizon, solver, constraints=unit)
    run = mhe.run(np.c_[read.real, read.imag])
    mean = (read / turns).sum() / 0.0025 + 1
    assert run.converged.all()
    assert abs(complex(*run.states[-1]) - mean / abs(mean) * turns[-1]) < (
        1e-5 if horizon == 20 else run.std[-1].max() / 3
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_kinked_model_without_process_noise_converges(seed):
    """A saturated controller. Only the first state is free, so a search over that gives the optimum."""
    model = mt.Model(
        lambda x, u: [
            x[0] + 0.1 * x[1],
            x[1] + 0.1 * (ca.fmin(ca.fmax(-3 * x[0], -1), 1) + u - ca.fabs(x[1]) / 2),
        ],
        lambda x: x[0],
        states=2,
        inputs=1,
    )
    rng = np.random.default_rng(seed)
    us = rng.standard_normal((12, 1))

    def path(x):
        return np.array([x := model.step(x, u) for u in us])

    ys = rng.normal(path(rng.normal(0, 0.5, 2))[:, 0], 0.1)
    run = mt.MHE(model, mt.Noise(0.0, 0.01), mt.Prior([0, 0], 1.0)).run(ys, us)
    best = minimize(
        lambda x: x @ x + np.square(path(x)[:, 0] - ys).sum() / 0.01, [0, 0], method="Nelder-Mead", tol=1e-6
    )
    assert run.converged.all()
    assert (abs(run.states[-1] - path(best.x)[-1]) < 0.01 * run.std[-1]).all()
