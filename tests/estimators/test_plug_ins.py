"""A plugged-in solver's answer is the step, and one measure judges it wherever it is called."""

import runpy

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.testing.bounded_problems import BoundedProblem
from tests.roads import ROOT

TANK = mt.Model(lambda x: 0.9 * x + 0.5, states=1, lower=0, scale=1)
YS = np.random.default_rng(0).normal(5, 1, 12)


class Shifted:
    """Exact, but for a shift of each variable."""

    name = "shifted"

    def __init__(self, shift):
        self.shift, self.answers = shift, []

    def solve(self, problem, start=None):
        self.answers.append(mt.solve(problem) + self.shift)
        return mt.Solution(self.answers[-1])


class Idle:
    name = "idle"

    def solve(self, problem, start=None):
        return mt.Solution(start)


def estimator(kind, solver):
    if kind is mt.MHE:
        return mt.MHE(TANK, mt.Noise(1.0, 1.0), mt.Prior(5.0, 1.0), 4, solver, iterations=1)
    return mt.ClassicMHE(TANK, [5.0], 4, solver, prior_weight=1, reading_weight=1)


def battery(variance):
    """A Coulomb counter's window, its last state and that one's standard deviation by the Kalman filter."""
    cell = mt.Model(lambda x, u: x - u / 3600, lambda x: 3.2 + 0.7 * x, states=1, inputs=1, lower=0, upper=1)
    us, noise, prior = np.ones(20), mt.Noise(variance, 0.02**2), mt.Prior(0.6, 0.2**2)
    ys = 3.2 + 0.7 * (0.8 - np.cumsum(us) / 3600)
    kalman = mt.EKF(cell, noise, prior).run(ys, us)
    return mt.HorizonBuilder(cell, noise).build(prior, ys, us), kalman.states[-1, 0], kalman.std[-1, 0]


@pytest.mark.parametrize("kind", [mt.MHE, mt.ClassicMHE])
def test_an_answer_that_passes_the_check_is_the_estimate(kind):
    solver = Shifted(1e-3)
    mhe = estimator(kind, solver)
    for y in YS:
        assert_allclose(mhe.step([y]).trajectory[:, 0], solver.answers[-1], atol=1e-12)
    assert len(solver.answers) == len(YS)


@pytest.mark.parametrize("kind", [mt.MHE, mt.ClassicMHE])
def test_a_solver_that_misses_is_asked_again_for_the_rest(kind):
    solver = Shifted(0.05)
    rough, exact = estimator(kind, solver).run(YS), estimator(kind, "banded").run(YS)
    assert len(solver.answers) > len(YS)
    assert 1e-6 < abs(rough.states - exact.states).max() < 0.01


@pytest.mark.parametrize("kind", [mt.MHE, mt.ClassicMHE])
def test_a_solver_that_does_nothing_is_refused(kind):
    with pytest.raises(
        mt.SolveError, match=r"step 1: the solver 'idle' missed the optimum by .* standard dev"
    ):
        estimator(kind, Idle()).step([7.0])


def test_a_rough_solver_does_not_keep_a_linear_window_iterating():
    solver = Shifted(1e-3)
    assert mt.MHE(TANK, mt.Noise(1.0, 1.0), mt.Prior(5.0, 1.0), solver=solver).run(YS).converged.all()
    assert len(solver.answers) <= 3 * len(YS)


@pytest.mark.parametrize("variance", [1e-6, 1e-10, 1e-12, 1e-14, 1e-16, 1e-18, 1e-22])
@pytest.mark.parametrize("solver", ["banded", "osqp", "cvxpy:HIGHS", Idle()])
def test_a_stiff_window_is_solved_rightly_or_refused(variance, solver):
    window, state, std = battery(variance)
    try:
        error = abs(window.solve(solver)[-1, 0] - state) / std
    except mt.SolveError:
        assert variance < 1e-12 or solver not in ("banded", "osqp")
    else:
        assert error < 0.02


def test_saved_windows_are_judged_in_standard_deviations(tmp_path):
    window, state, std = battery(1e-10)
    window.save(tmp_path / "w.npz")
    trials = mt.replay(tmp_path, ["banded", Idle()]).trials.set_index("solver")
    assert list(trials["status"]) == ["solved", "inaccurate"]
    assert trials.loc["idle", "residual"] < 1e-6
    assert trials.loc["idle", "error_std"] == pytest.approx(
        abs(window.states(window.start)[-1, 0] - state) / std, 0.01
    )
    assert trials.loc["banded", "error_std"] < 1e-4


@pytest.mark.parametrize("seed", [0, 3, 15, 18])
@pytest.mark.parametrize("solver", ["osqp", "cvxpy"])
def test_stiff_windows_are_whitened_for_a_solver_that_misses(solver, seed):
    problem = BoundedProblem.random(seed, 5)
    mhe = problem.estimator(mt.MHE, solver=solver)
    assert problem.is_stiff
    assert max(map(problem.error_std, map(mhe.step, problem.ys, problem.us))) < 0.01


def test_a_solver_that_calls_a_window_unbounded_is_asked_again():
    trend = mt.Model(lambda x: [x[0] + 0.1 * x[1], x[1]], lambda x: x[0], states=2)
    parts = trend, mt.Noise(1e-10, 0.01), mt.Prior([0, 0], 100.0)
    kalman = mt.EKF(*parts).run(np.ones(5))
    assert (
        abs(mt.MHE(*parts, solver="osqp").run(np.ones(5)).states - kalman.states) < 0.01 * kalman.std
    ).all()


@pytest.mark.parametrize("name", ["one_sided_disturbance", "cart_pendulum", "planar_aircraft"])
@pytest.mark.parametrize("other", ["qpsolvers:piqp", "qpsolvers:clarabel"])
def test_a_sliding_window_with_disturbances_converges_as_with_the_default_solver(name, other):
    script = runpy.run_path(ROOT / "models" / f"{name}.py")
    record = script["experiment"](8)[1], None if script["inputs"] is None else script["inputs"][:8]
    default, plugged = (
        mt.MHE(script["model"], script["noise"], script["prior"], 3, solver).run(*record)
        for solver in ("banded", other)
    )
    assert plugged.converged.all()
    assert_allclose(plugged.costs, default.costs, atol=1e-3)
    assert (abs(plugged.states - default.states) <= 1e-2 * default.std).all()
