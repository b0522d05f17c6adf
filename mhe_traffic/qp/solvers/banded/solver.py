"""The default solver tries a warm-started active set, and an interior-point method if that fails."""

import time
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.estimate import Status
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.qp.diagnostics import is_unbounded
from mhe_traffic.qp.problem import Problem, Solution
from mhe_traffic.qp.slacks import Slacks
from mhe_traffic.qp.solvers.banded.augmented_lagrangian import method_of_multipliers
from mhe_traffic.qp.solvers.banded.interior_point import interior_point
from mhe_traffic.qp.solvers.banded.primal_dual import primal_dual_active_set
from mhe_traffic.qp.solvers.banded.schur_complement import FEW

_ACTIVE_SET_ITERATIONS = 15
_POLISHING_ITERATIONS = 4

_slacks_of = lru_cache(maxsize=1)(Slacks)


class BandedSolver:
    """This solves a QP on a banded Cholesky factor. `iterations` counts factorisations.

    An estimator that is given this solver runs `linalg.active_set` on its window's rows instead, which keep
    more digits than H. It comes here only for very many active bounds, or to explain a conflict.
    """

    name = "banded"
    takes_constraints = True

    def solve(self, problem: Problem, start: Array | None = None) -> Solution:
        if start is None:
            margin = np.minimum((problem.upper - problem.lower) / 2, 1.0)
            start = np.clip(0.0, problem.lower + margin, problem.upper - margin)
        with one_blas_thread():
            # The set-up orders the variables into a band, with any slacks among them.
            slacks = problem.constraints and _slacks_of(problem.pattern, problem.constraints)
            _ = (slacks or problem).pattern.band
            started = time.perf_counter()
            if slacks:
                solution = method_of_multipliers(problem, start, slacks, _solve_bounded)
            else:
                solution = _solve_bounded(problem, start)
        return replace(solution, solve_seconds=time.perf_counter() - started)


def _solve_bounded(problem: Problem, start: Array) -> Solution:
    start = problem.clip(start)
    active = problem.at_bounds(start)
    if np.count_nonzero(active) <= FEW // 2:
        # To release an active bound takes a new factor. A few are found again for less.
        active = problem.lower == problem.upper
    quick = primal_dual_active_set(problem, start, active, _ACTIVE_SET_ITERATIONS)
    if quick.status == Status.SOLVED:
        return quick
    sure = interior_point(problem, start)
    iterations = quick.iterations + sure.iterations
    if sure.z is None:
        return replace(sure, iterations=iterations)
    if is_unbounded(problem):
        return Solution(None, Status.UNBOUNDED, iterations)
    polished = primal_dual_active_set(problem, sure.z, problem.at_bounds(sure.z), _POLISHING_ITERATIONS)
    best = polished if polished.status == Status.SOLVED else sure
    return replace(best, iterations=iterations + polished.iterations)
