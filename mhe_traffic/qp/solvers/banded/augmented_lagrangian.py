"""The method of multipliers (Hestenes 1969) holds linear constraints by a few problems with bounds alone."""

from collections.abc import Callable

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.estimate import Status
from mhe_traffic.qp.problem import Problem, Solution
from mhe_traffic.qp.slacks import Slacks

# Times the objective's own along a row. A larger penalty needs fewer rounds, but rounds off more.
_FIRST_PENALTY = 1e3
_LAST_PENALTY = 1e9
_MOST_ROUNDS = 60
_TARGET_RESIDUAL = 1e-11
_ACCEPTED_RESIDUAL = 1e-7


def method_of_multipliers(
    problem: Problem, start: Array, slacks: Slacks, solve_bounded: Callable[[Problem, Array], Solution]
) -> Solution:
    """Solve the problem, or stop at the iteration limit if its constraints cannot hold."""
    weights = 1 / (slacks.rows.squares @ (1 / np.abs(problem.diagonal)))
    extended = slacks.extended(start)
    multipliers = np.zeros(len(weights))
    penalty = _FIRST_PENALTY
    best = Solution(None)
    best_residual = np.inf
    iterations = 0
    for _ in range(_MOST_ROUNDS):
        solution = solve_bounded(slacks.problem(problem, penalty * weights, multipliers), extended)
        iterations += solution.iterations
        if solution.status != Status.SOLVED or solution.z is None:
            if best.z is None:
                return Solution(None, solution.status, iterations)
            break
        extended = solution.z
        z = extended[: len(problem)]
        multipliers = multipliers + 2 * penalty * weights * slacks.violations(extended)
        residual = problem.residual(z, multipliers)
        slow = residual > best_residual / 10
        if residual < best_residual:
            best = Solution(z, multipliers=multipliers)
            best_residual = residual
        if residual <= _TARGET_RESIDUAL or (slow and best_residual < penalty * 1e-15):
            break
        if slow:
            penalty = min(30 * penalty, _LAST_PENALTY)
    status = Status.SOLVED if best_residual <= _ACCEPTED_RESIDUAL else Status.ITERATION_LIMIT
    return Solution(best.z, status, iterations, best.multipliers)
