"""Every solver should pass these tests. They need nothing but a runner, such as pytest."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.constraint import Constraint
from mhe_traffic.core.estimate import Status
from mhe_traffic.qp.checked import checked_solve, judged_solve
from mhe_traffic.qp.problem import Problem
from mhe_traffic.qp.registry import get_solver
from mhe_traffic.qp.solver import Solver

_CLOSE = 1e-5


def least_squares_problem(seed: int, size: int = 30, decades: float = 1) -> tuple[Problem, Array]:
    """Return a problem whose residuals' sizes span `decades`, and its solution by SciPy's `lsq_linear`."""
    rng = np.random.default_rng(seed)
    J = np.triu(np.tril(rng.standard_normal((size + 3, size))), -3)
    J *= 10 ** rng.uniform(0, decades, (size + 3, 1))
    target = J @ rng.normal(0, 1.5, size)
    lower = rng.choice([-1, 0, -np.inf], size)
    upper = rng.choice([0.5, 1, np.inf], size)
    answer = lsq_linear(J, target, (lower, upper), "bvls", tol=1e-15, max_iter=10_000).x
    return Problem(J.T @ J, -2 * J.T @ target, lower, upper), answer


def constrained_problem(seed: int, size: int = 30, decades: float = 1) -> tuple[Problem, Array]:
    """Return a problem that is made to fit a chosen solution.

    Some rows and bounds touch it with a multiplier of zero.
    """
    rng = np.random.default_rng(seed)
    H = least_squares_problem(seed, size, decades)[0].H
    answer = rng.standard_normal(size)
    count = size // 3 + 1
    A = np.triu(np.tril(rng.standard_normal((size, size)), 2))[rng.choice(size, count)]
    values = np.r_[answer, A @ answer]
    below, above = rng.choice([0, 0.5, np.inf], (2, size + count), p=[0.25, 0.35, 0.4])
    sizes = rng.choice([0, 1, 10], (2, size + count))
    multipliers = sizes[0] * (above == 0) - sizes[1] * (below == 0)
    lower = values - below
    upper = values + above
    q = -2 * (H @ answer) - multipliers[:size] - A.T @ multipliers[size:]
    return Problem(H, q, lower[:size], upper[:size], Constraint(A, lower[size:], upper[size:])), answer


class SolverConformance:
    """A solver should pass these tests. For pytest, derive a class whose name starts with `Test`.

    Attributes:
        solver: a name, or your solver's class.
    """

    solver: str | type[Solver]

    def new_solver(self) -> Solver:
        return get_solver(self.solver if isinstance(self.solver, str) else self.solver())

    def test_the_solution_is_that_of_bounded_least_squares(self) -> None:
        for problem, answer in map(least_squares_problem, range(4)):
            assert_allclose(checked_solve(self.new_solver(), problem), answer, atol=_CLOSE)

    def test_the_objective_has_no_factor_of_a_half(self) -> None:
        assert_allclose(checked_solve(self.new_solver(), Problem([[1]], [-4])), [2], atol=_CLOSE)

    def test_variables_may_be_fixed_or_free(self) -> None:
        problem = Problem([[2, 1], [1, 2]], [0, -8], [1, -np.inf], [1, np.inf])
        assert_allclose(checked_solve(self.new_solver(), problem), [1, 1.5], atol=_CLOSE)

    def test_the_size_of_the_objective_does_not_matter(self) -> None:
        problem, answer = least_squares_problem(4)
        for factor in (1e-6, 1e6):
            scaled = problem.changed(H=factor * problem.H, q=factor * problem.q)
            assert_allclose(checked_solve(self.new_solver(), scaled), answer, atol=_CLOSE)

    def test_the_start_does_not_matter(self) -> None:
        problem, answer = least_squares_problem(5)
        for start in (answer, problem.clip(-answer), np.full(len(problem), 50.0)):
            assert_allclose(checked_solve(self.new_solver(), problem, start), answer, atol=_CLOSE)

    def test_earlier_problems_do_not_matter(self) -> None:
        solver = self.new_solver()
        for seed, size in [(0, 30), (1, 30), (2, 12), (3, 12), (0, 30)]:
            problem, answer = least_squares_problem(seed, size)
            assert_allclose(checked_solve(solver, problem), answer, atol=_CLOSE)
        # The same size and the same number of entries, in other places.
        for H in ([[2, 1, 0], [1, 2, 0], [0, 0, 2]], [[2, 0, 0], [0, 2, 1], [0, 1, 2]]):
            z = checked_solve(solver, Problem(H, -2 * np.dot(H, [1, 2, 3])))
            assert_allclose(z, [1, 2, 3], atol=_CLOSE)

    def test_the_problem_and_the_start_are_left_alone(self) -> None:
        problem = least_squares_problem(6)[0]
        start = np.full(30, 0.25)
        given = problem.H.data, problem.H.indices, problem.q, problem.lower, problem.upper, start
        before = np.concatenate(given)
        self.new_solver().solve(problem, start)
        assert_array_equal(np.concatenate(given), before)

    def test_an_unbounded_problem_fails_and_spoils_nothing(self) -> None:
        solver = self.new_solver()
        assert judged_solve(solver, Problem(np.diag([1.0, 0.0]), [0, 1])).status != Status.SOLVED
        assert_allclose(checked_solve(solver, Problem(np.eye(2), [0, 1])), [0, -0.5], atol=_CLOSE)

    def test_constraints_are_met_or_declined(self) -> None:
        solver = self.new_solver()
        for problem, answer in map(constrained_problem, range(4)):
            if judged_solve(solver, problem).status != Status.UNSUPPORTED:
                assert_allclose(checked_solve(solver, problem), answer, atol=100 * _CLOSE)
        impossible = Problem(np.eye(2), 0, 0, 1, Constraint([1, 1], lower=3))
        assert judged_solve(solver, impossible).status in (Status.INFEASIBLE, Status.UNSUPPORTED)
        assert_allclose(checked_solve(solver, Problem(np.eye(2), [0, 1])), [0, -0.5], atol=_CLOSE)
