"""One suite for all solvers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import mhe_traffic as mt
from mhe_traffic.qp.solver import checked_solve
from mhe_traffic.qp.solvers.interior_point import interior_point

every_solver = pytest.mark.parametrize("name", ["banded", "osqp", "cvxpy", "cvxpy:OSQP"])


def least_squares_problem(seed, size=30, decades=1):
    """A problem, and its solution by SciPy's bounded least squares."""
    rng = np.random.default_rng(seed)
    J = np.triu(np.tril(rng.standard_normal((size + 3, size))), -3) * 10 ** rng.uniform(
        0, decades, (size + 3, 1)
    )
    target = J @ rng.normal(0, 1.5, size)
    lower, upper = rng.choice([-1, 0, -np.inf], size), rng.choice([0.5, 1, np.inf], size)
    answer = lsq_linear(J, target, (lower, upper), "bvls", tol=1e-15, max_iter=10_000).x
    return mt.Problem(J.T @ J, -2 * J.T @ target, lower, upper), answer


@every_solver
@pytest.mark.parametrize("seed", range(4))
def test_solution_is_that_of_bounded_least_squares(name, seed):
    problem, answer = least_squares_problem(seed)
    assert_allclose(checked_solve(mt.get_solver(name), problem), answer, atol=1e-6)


@every_solver
def test_a_reused_solver_agrees_with_a_fresh_one(name):
    solver, z = mt.get_solver(name), None
    for seed, size in [(0, 30), (1, 30), (2, 12), (3, 12), (0, 30)]:
        problem, _ = least_squares_problem(seed, size)
        z = checked_solve(solver, problem, z if z is not None and len(z) == size else None)
        assert_allclose(z, checked_solve(mt.get_solver(name), problem), atol=1e-6)


@every_solver
def test_fixed_and_free_variables(name):
    problem = mt.Problem([[2, 1], [1, 2]], [0, -8], [1, -np.inf], [1, np.inf])
    assert_allclose(checked_solve(mt.get_solver(name), problem), [1, 1.5], atol=1e-7)


@every_solver
def test_an_unbounded_problem_fails_and_spoils_nothing(name):
    solver = mt.get_solver(name)
    with pytest.raises(mt.SolveError, match=name.split(":")[0]):
        checked_solve(solver, mt.Problem(np.diag([1.0, 0.0]), [0, 1]))
    assert_allclose(checked_solve(solver, mt.Problem(np.eye(2), [0, 1])), [0, -0.5], atol=1e-7)


@given(st.integers(0, 10_000), st.integers(1, 40), st.integers(0, 3))
def test_banded_and_its_fallback_always_end_at_the_optimum(seed, size, decades):
    problem, answer = least_squares_problem(seed, size, decades)
    best = problem.objective(answer)
    for z in checked_solve(mt.get_solver("banded"), problem), interior_point(problem, np.zeros(size)).z:
        assert problem.objective(z) <= best + 1e-9 * (1 + abs(best))


@pytest.mark.parametrize("z", [[0.4, 0.0], [0.5, -0.1], [np.nan, 0], [0.5]])
def test_a_wrong_answer_marked_solved_is_caught(z):
    class Careless:
        name = "careless"

        def solve(self, problem, start=None):
            return mt.Solution(np.array(z))

    with pytest.raises(mt.SolveError, match="'careless' missed the optimum"):
        checked_solve(Careless(), mt.Problem(np.eye(2), [-1, 1], lower=0))


@pytest.mark.parametrize("name", ["bandit", "cvxpy:NONE", "osqp:fast"])
def test_an_unknown_solver_is_refused(name):
    with pytest.raises(mt.InputError, match="no solver"):
        mt.get_solver(name)
