"""A solver in the loop: unfinished answers, what a run says of them, and the starts that a solver gets."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mhe_traffic as mt
from mhe_traffic.testing.bounded_problems import BoundedProblem

pytestmark = pytest.mark.filterwarnings(
    "error::mhe_traffic.ConvergenceWarning", "ignore::mhe_traffic.InnovationWarning"
)
A, Q, R = 0.9, 0.5, 2.0
DECAY = mt.Model(lambda x: A * x, states=1, scale=1)
YS = np.random.default_rng(0).normal(3, 1, 12)
KINDS = {
    "mhe": partial(mt.MHE, DECAY, mt.Noise(Q, R), mt.Prior(1.0, 1.0), 3),
    "classic": partial(mt.ClassicMHE, DECAY, [1.0], 3),
    "exact model": partial(mt.ClassicMHE, DECAY, [1.0], 3, model_weight=None),
}


class Partway:
    """Goes a share of the way from its start to the optimum, and keeps what it was given."""

    name, takes_constraints = "partway", True

    def __init__(self, share, status=mt.Status.ITERATION_LIMIT):
        self.share, self.status, self.problems, self.answers, self.errors = share, status, [], [], []

    def solve(self, problem, start=None):
        exact = mt.get_solver("banded").solve(problem, start)
        z = start + self.share * (exact.z - start)
        self.problems.append(problem)
        self.answers.append(mt.Solution(z, self.status, 7, exact.multipliers))
        self.errors.append(np.sqrt((z - exact.z) @ problem.H @ (z - exact.z)))
        return self.answers[-1]


@pytest.mark.parametrize("status", [mt.Status.ITERATION_LIMIT, mt.Status.INACCURATE, mt.Status.SOLVED])
@pytest.mark.parametrize("kind", KINDS)
def test_an_unfinished_answer_is_used_once_and_marked(kind, status):
    solver = Partway(0.5, status)
    run = KINDS[kind](solver, inexact=True).run(YS)
    assert [(problem.step, problem.iteration) for problem in solver.problems] == [
        (k + 1, 1) for k in range(12)
    ]
    if kind != "exact model":
        assert_allclose(run.states[:, 0], [answer.z[-1] for answer in solver.answers], atol=1e-12)
    assert not run.converged.any()
    assert_allclose(run.error_std, solver.errors, rtol=1e-6)
    assert (run.to_frame()["inner_iterations"] == 7).all()
    assert (run.solver_seconds > 0).all()


@pytest.mark.parametrize("kind", KINDS)
def test_by_default_it_is_refused_and_so_is_no_answer_at_all(kind):
    with pytest.raises(mt.SolveError, match="iteration limit"):
        KINDS[kind](Partway(0.5)).run(YS)
    for solver in Partway(np.nan), Partway(0.5, mt.Status.FAILED):
        with pytest.raises(mt.SolveError, match="step 1"):
            KINDS[kind](solver, inexact=True).run(YS)


def test_the_arrival_cost_is_centred_on_the_unfinished_estimate():
    """The same loop in NumPy, with the Kalman filter's variances."""
    run = KINDS["mhe"](Partway(0.5), inexact=True).run(YS)
    given, variances, x = [1.0], [1.0], np.array([1.0])
    for step in range(1, 13):
        variances.append(1 / (1 / (A**2 * variances[-1] + Q) + 1 / R))
        first = max(step - 3, 0)
        x = np.r_[x, A * x[-1]][first - step - 1 :]
        unit = np.eye(len(x))
        rows = np.r_[
            unit[:1] / variances[first] ** 0.5, (unit[1:] - A * unit[:-1]) / Q**0.5, unit[1:] / R**0.5
        ]
        targets = np.r_[given[first] / variances[first] ** 0.5, 0 * x[1:], YS[first:step] / R**0.5]
        x += 0.5 * (np.linalg.lstsq(rows, targets)[0] - x)
        given.append(x[-1])
        assert run.costs[step - 1] == pytest.approx(np.sum((rows @ x - targets) ** 2))
    assert_allclose(run.states[:, 0], given[1:], atol=1e-10)


@pytest.mark.parametrize("seed", [1, 2, 4, 5])
def test_a_solver_that_has_in_fact_arrived_gives_the_default_estimates(seed):
    problem = BoundedProblem.random(seed, 12)
    default = problem.estimator(mt.MHE, horizon=3).run(problem.ys, problem.us)
    run = problem.estimator(mt.MHE, horizon=3, solver=Partway(1.0), inexact=True).run(problem.ys, problem.us)
    assert (abs(run.states - default.states) <= 1e-3 * default.std + 1e-9).all()


@pytest.mark.parametrize("iterations", [1, 3, 100])
def test_a_nonlinear_window_iterates_on_unfinished_answers(iterations):
    parts = mt.Model(lambda x: x, lambda x: x**3, states=1), mt.Noise(0.1, 0.1), mt.Prior(1.0, 1.0)
    solver = Partway(0.5)
    estimate = mt.MHE(*parts, solver=solver, iterations=iterations, inexact=True).step([3.0])
    assert estimate.inner_iterations == 7 * len(solver.problems) == 7 * estimate.iterations
    assert [problem.iteration for problem in solver.problems] == list(range(1, estimate.iterations + 1))
    if iterations < 100:
        assert (estimate.iterations, estimate.status) == (iterations, "iteration limit")
    else:
        assert_allclose(estimate.state, mt.MHE(*parts).step([3.0]).state, atol=1e-5)


def test_a_snapshot_keeps_the_unfinished_estimates():
    first, second = (KINDS["mhe"](Partway(0.5), inexact=True) for _ in "ab")
    first.run(YS[:5])
    second.restore(first.snapshot())
    with pytest.raises(mt.InputError, match="other settings"):
        KINDS["mhe"]().restore(first.snapshot())
    assert_array_equal(first.run(YS[5:]).states, second.run(YS[5:]).states)


def test_smoothing_solves_nothing_more():
    solver = Partway(0.5)
    run = KINDS["mhe"](solver, inexact=True).run(YS, smooth=True)
    assert len(solver.answers) == len(YS)
    assert_allclose(run.states[:, 0], [*(a.z[0] for a in solver.answers[3:]), *solver.answers[-1].z[1:]])


def test_saving_windows_finishes_no_answer(tmp_path):
    saved = KINDS["mhe"](mt.SavingSolver(tmp_path, Partway(0.5, mt.Status.SOLVED)), inexact=True).run(YS)
    assert_allclose(saved.states, KINDS["mhe"](Partway(0.5), inexact=True).run(YS).states, atol=1e-12)
    assert_allclose(mt.load_window(max(tmp_path.iterdir())).states()[-1], saved.states[-1])


def test_the_dual_start_is_the_last_solution_shifted_by_a_step():
    """Before its new reading counts, a window's optimum is the last one's, with the same multipliers."""
    model = mt.Model(
        lambda x, u, w: [0.8 * x[0] + w[0], 0.5 * x[1] + w[1]], states=2, disturbances=2, lower=0
    )
    cap = mt.Constraint([0, 1], upper=1.0)
    solver = Partway(1.0, mt.Status.SOLVED)
    mhe = mt.MHE(model, mt.Noise(1.0, 0.1), mt.Prior([0.5, 0.5], 1.0), 4, solver, constraints=cap)
    for k in range(8):
        mhe.step([-1.0 - k if k % 2 else 2.0, 3.0 + k])
    mhe.step()
    problem, answer = solver.problems[-1], solver.answers[-1]
    of_bounds, of_rows = problem.dual_start
    assert np.count_nonzero(of_bounds) >= 2
    assert_allclose(of_rows, answer.multipliers, atol=1e-5)
    assert_allclose(problem.gradient(answer.z) + of_bounds + problem.constraints.A.T @ of_rows, 0, atol=1e-5)


def test_osqp_starts_from_the_multipliers():
    problem = mt.Problem([[2, 1], [1, 2]], [9, -80], 0, 30, mt.Constraint([1, 5], upper=20))
    solver = mt.get_solver("osqp", check_termination=1)
    cold = solver.solve(problem, np.array([0.0, 4.0]))
    problem.dual_start = mt.Multipliers(cold.bound_multipliers, cold.multipliers)
    warm = solver.solve(problem, np.array([0.0, 4.0]))
    assert_allclose([*cold.bound_multipliers, *cold.multipliers], [-29.8, 0, 12.8], atol=1e-6)
    assert warm.iterations < cold.iterations / 4
