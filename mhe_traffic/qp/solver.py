"""What a solver is, and the check that follows every solve."""

import time
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import MheTrafficError, SolveError
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.qp.conflict import conflict_in
from mhe_traffic.qp.problem import Problem, Solution, Status
from mhe_traffic.qp.recession import is_unbounded

TOLERANCE = 1e-6

_ADVICE = {
    Status.ITERATION_LIMIT: "shorten the horizon, or try the solver 'banded'",
    Status.INACCURATE: "tighten its tolerance, or try the solver 'banded'",
    Status.NOT_CONVEX: "look for variances that are many orders of magnitude apart",
    Status.UNSUPPORTED: "make them soft, or use the solver 'banded'",
}


@runtime_checkable
class Solver(Protocol):
    """Anything with a `name` that solves a `Problem`. Pass one wherever a solver's name can go.

    A solver may keep a workspace between calls, but its answer must not depend on that. It is given a problem
    with `constraints` only if it has the attribute `takes_constraints = True`.
    """

    name: str

    def solve(self, problem: Problem, start: Array | None = None) -> Solution:
        """`start` is a guess near the solution, whose active bounds are met exactly."""
        ...


class Verdict(NamedTuple):
    """A solve as we judge it. `complaint` is empty if it holds; else `z` is not to be used."""

    status: Status
    complaint: str
    z: Array | None = None
    residual: float = np.nan
    iterations: int = 0
    seconds: float = 0.0
    multipliers: Array | None = None


def checked_solve(solver: Solver, problem: Problem, start: Array | None = None) -> Array:
    """A point that is within its bounds and optimal by our own measure, or else a SolveError."""
    return checked_solution(solver, problem, start)[0]


def checked_solution(solver: Solver, problem: Problem, start: Array | None = None) -> tuple[Array, Array]:
    """The same point, and the multipliers of the constraints."""
    if not np.isfinite(problem.H.data.sum() + problem.q.sum()):
        raise SolveError("the model gave a value or a slope that is not finite; check its bounds")
    verdict = judged_solve(solver, problem, start)
    if verdict.complaint or verdict.z is None:
        raise SolveError(verdict.complaint)
    unforced = np.zeros(len(problem.constraints or ()))
    return problem.clip(verdict.z), unforced if verdict.multipliers is None else verdict.multipliers


def judged_solve(solver: Solver, problem: Problem, start: Array | None = None) -> Verdict:
    """Runs the solver and checks its claim. A solver that crashes raises a SolveError."""
    if problem.constraints and not getattr(solver, "takes_constraints", False):
        return _failure(solver, Status.UNSUPPORTED, "cannot take hard linear constraints")
    try:
        with one_blas_thread():
            started = time.perf_counter()
            solution = solver.solve(problem, start)
            seconds = time.perf_counter() - started
        z, residual, holds = claim_of(problem, solution)
        status, iterations = Status(solution.status), int(solution.iterations)
    except MheTrafficError:
        raise
    except Exception as error:
        raise SolveError(f"the solver '{solver.name}' crashed: {error!r}; try another solver") from error
    if holds:
        verdict = Verdict(status, "")
    elif status == Status.UNBOUNDED or (status == Status.SOLVED and residual <= TOLERANCE):
        verdict = Verdict(Status.UNBOUNDED, "the problem is unbounded; bound its variables, or add to H")
    elif conflict := conflict_in(problem):
        verdict = Verdict(
            Status.INFEASIBLE, f"the window is infeasible: {conflict}; relax one, or give it a std"
        )
    elif status == Status.SOLVED:
        verdict = _failure(solver, Status.INACCURATE, f"missed the optimum (residual {residual:.1e})")
    else:
        verdict = _failure(solver, status, f"ended with the status '{status}'")
    return Verdict(verdict.status, verdict.complaint, z, residual, iterations, seconds, solution.multipliers)


def claim_of(problem: Problem, solution: Solution) -> tuple[Array | None, float, bool]:
    """The solution's point if it has one of the right size, its residual, and whether it holds."""
    if solution.z is None or np.shape(solution.z) != problem.q.shape:
        return None, np.nan, False
    z = np.asarray(solution.z, dtype=float)
    residual = problem.residual(z, solution.multipliers)
    holds = solution.status == Status.SOLVED and residual <= TOLERANCE
    return z, residual, holds and not is_unbounded(problem)


def _failure(solver: Solver, status: Status, what: str) -> Verdict:
    return Verdict(status, f"the solver '{solver.name}' {what}; {_ADVICE.get(status, 'try another solver')}")
