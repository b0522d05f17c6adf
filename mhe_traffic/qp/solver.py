"""What a solver is, and the check that follows every solve."""

from typing import Protocol, runtime_checkable

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import SolveError
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.qp.problem import Problem, Solution, Status

TOLERANCE = 1e-6

_ADVICE = {
    Status.ITERATION_LIMIT: "shorten the horizon, or try the solver 'banded'",
    Status.INACCURATE: "tighten its tolerance, or try the solver 'banded'",
    Status.NOT_CONVEX: "look for variances that are many orders of magnitude apart",
}


@runtime_checkable
class Solver(Protocol):
    """A solver may keep a workspace between calls, but its answer must not depend on that."""

    name: str

    def solve(self, problem: Problem, start: Array | None = None) -> Solution:
        """`start` is a guess near the solution, whose active bounds are met exactly."""
        ...


def checked_solve(solver: Solver, problem: Problem, start: Array | None = None) -> Array:
    """A point that is within its bounds and optimal by our own measure, or else a SolveError."""
    if not np.isfinite(problem.H.data.sum() + problem.q.sum()):
        raise SolveError("the model gave a value or a slope that is not finite; check its bounds")
    with one_blas_thread():
        solution = solver.solve(problem, start)
    if solution.status != Status.SOLVED or solution.z is None:
        raise _failure(solver, solution.status, f"ended with the status '{solution.status}'")
    z = np.asarray(solution.z, dtype=float)
    residual = problem.residual(z) if z.shape == problem.q.shape else np.inf
    if not residual <= TOLERANCE:
        raise _failure(solver, Status.INACCURATE, f"missed the optimum (residual {residual:.1e})")
    return problem.clip(z)


def _failure(solver: Solver, status: Status, what: str) -> SolveError:
    return SolveError(f"the solver '{solver.name}' {what}; {_ADVICE.get(status, 'try another solver')}")
