"""The default solver: a warm-started active set, and an interior-point method when that does not settle."""

from dataclasses import replace

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.qp.problem import Problem, Solution, Status
from mhe_traffic.qp.solvers.active_set import active_set
from mhe_traffic.qp.solvers.interior_point import interior_point

_ACTIVE_SET_ITERATIONS = 15
_POLISHING_ITERATIONS = 4


class BandedSolver:
    name = "banded"

    def solve(self, problem: Problem, start: Array | None = None) -> Solution:
        if start is None:
            margin = np.minimum((problem.upper - problem.lower) / 2, 1.0)
            start = np.clip(0.0, problem.lower + margin, problem.upper - margin)
        quick = active_set(problem, start, _ACTIVE_SET_ITERATIONS)
        if quick.status == Status.SOLVED:
            return quick
        sure = interior_point(problem, problem.clip(start))
        iterations = quick.iterations + sure.iterations
        if sure.z is None:
            return replace(sure, iterations=iterations)
        polished = active_set(problem, sure.z, _POLISHING_ITERATIONS)
        best = polished if polished.status == Status.SOLVED else sure
        return replace(best, iterations=iterations + polished.iterations)
