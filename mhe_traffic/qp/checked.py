"""Call a solver, and measure its answer whatever status it claims."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import MheTrafficError, SolveError
from mhe_traffic.core.estimate import Status
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.qp.diagnostics import conflict_in, is_unbounded
from mhe_traffic.qp.optimality import (
    ACCEPTED_ERROR_STD,
    correction_towards,
    error_std,
    optimum_near,
    rounding_std,
    violation,
)
from mhe_traffic.qp.problem import Problem, Solution
from mhe_traffic.qp.solver import Solver

ACCEPTED_RESIDUAL = 1e-6
MOST_CORRECTIONS = 4
UNFINISHED = Status.INACCURATE, Status.ITERATION_LIMIT

_ADVICE = {
    Status.ITERATION_LIMIT: "allow it more, try the solver 'banded', or give the estimator inexact=True",
    Status.INACCURATE: "tighten its tolerance, or try the solver 'banded'",
    Status.NOT_CONVEX: "look for variances that are many orders of magnitude apart",
    Status.UNSUPPORTED: "make them soft, or use the solver 'banded'",
}
_TOO_STIFF = (
    "the window's numbers lie too many orders of magnitude apart for H to hold them; make the smallest "
    "variances zero, or rescale the model"
)


class Verdict(NamedTuple):
    """This is a solve as we judge it. `complaint` is empty if `z` may be used.

    Attributes:
        seconds: of all calls of the solver. `solve_seconds` is their part after the set-up, or NaN.
    """

    status: Status
    complaint: str
    z: Array | None = None
    multipliers: Array | None = None
    bound_multipliers: Array | None = None
    error_std: float = np.nan
    residual: float = np.nan
    iterations: int = 0
    seconds: float = 0.0
    solve_seconds: float = np.nan


def checked_solve(solver: Solver, problem: Problem, start: Array | None = None) -> Array:
    """Return a point that is within its bounds and optimal by our own measure, or else a SolveError."""
    return checked_solution(solver, problem, start)[0]


def checked_solution(
    solver: Solver, problem: Problem, start: Array | None = None, optimum: Array | None = None
) -> tuple[Array, Verdict]:
    """Do as `checked_solve`, and return the verdict too. See `judged_solve`."""
    if not np.isfinite(problem.H.data.sum() + problem.q.sum()):
        raise SolveError("the model gave a value or a derivative that is not finite; check its bounds")
    verdict = judged_solve(solver, problem, start, optimum, MOST_CORRECTIONS)
    if verdict.complaint or verdict.z is None:
        raise SolveError(verdict.complaint)
    return problem.clip(verdict.z), verdict


def judged_solve(
    solver: Solver,
    problem: Problem,
    start: Array | None = None,
    optimum: Array | None = None,
    corrections: int = 0,
) -> Verdict:
    """Run the solver and check its claim. A solver that crashes raises a SolveError.

    Args:
        optimum: if it is known, from a form of the problem with more digits.
        corrections: how often a solver that misses the optimum is asked again, for what it has left. For an
            `inexact` problem it is not, and its unfinished answer may be used.
    """
    takes_constraints = getattr(solver, "takes_constraints", False)
    if problem.constraints and not takes_constraints:
        complaint = _complaint(solver, Status.UNSUPPORTED, "cannot take hard linear constraints")
        return Verdict(Status.UNSUPPORTED, complaint)
    with one_blas_thread():
        solution, seconds = _timed_solve(solver, problem, start)
        iterations = solution.iterations
        solve_seconds = np.nan if solution.solve_seconds is None else solution.solve_seconds
        if _is_false_claim(problem, solution.status, optimum) and not problem.inexact:
            solution = Solution(problem.clipped_start(start), Status.INACCURATE)
        verdict, reference = _measured(problem, solution, optimum)
        for _ in range(0 if problem.inexact else corrections):
            if verdict.status != Status.INACCURATE or verdict.z is None or reference is None:
                break
            correction = correction_towards(problem, verdict.z, reference, takes_constraints)
            solution, more_seconds = _timed_solve(solver, correction.problem, np.zeros(len(problem)))
            seconds += more_seconds
            solve_seconds += solution.solve_seconds or 0.0
            iterations += solution.iterations
            corrected, reference = _measured(problem, correction.undo(solution), optimum)
            is_nearer = corrected.status == Status.INACCURATE and corrected.error_std < verdict.error_std
            if not (corrected.status == Status.SOLVED or is_nearer):
                break
            verdict = corrected
    verdict = _explained(solver, problem, verdict, is_feasible=reference is not None)
    return verdict._replace(iterations=iterations, seconds=seconds, solve_seconds=solve_seconds)


def _is_false_claim(problem: Problem, status: Status, optimum: Array | None) -> bool:
    """Return whether a solver denies an optimum known to exist, as some do where H is ill-conditioned."""
    if status == Status.UNBOUNDED:
        return problem.has_minimum
    return status == Status.INFEASIBLE and (optimum is not None or not problem.constraints)


@np.errstate(over="ignore", invalid="ignore")  # a solver may have diverged
def _measured(problem: Problem, solution: Solution, optimum: Array | None) -> tuple[Verdict, Array | None]:
    """Return the status that a solution earns, and the optimum that it was measured against.

    Every answer must be near the optimum in standard deviations. For a window that is enough, if it meets the
    constraints. Any other problem's H may be singular or have any scale, so its residual must be small too.
    """
    z = solution.z
    is_offered = solution.status in (Status.SOLVED, Status.INACCURATE)
    status = Status.INACCURATE if is_offered else solution.status
    if z is None or z.shape != problem.q.shape or not np.isfinite(z).all():
        return Verdict(status, ""), None
    # An inexact estimator takes the solver's word that it has not finished, and asks nothing more of it.
    is_offered |= status == Status.ITERATION_LIMIT and not problem.inexact
    reference = optimum_near(problem, z) if optimum is None else optimum
    used = problem.clip(z)
    error = np.nan if reference is None else error_std(problem, used, reference)
    residual = problem.residual(z, solution.multipliers)
    verdict = Verdict(status, "", z, solution.multipliers, solution.bound_multipliers, error, residual)
    if problem.layout is None:
        is_optimal = residual <= ACCEPTED_RESIDUAL and not error > ACCEPTED_ERROR_STD
    elif optimum is None and (reference is None or rounding_std(problem, z) > ACCEPTED_ERROR_STD):
        return verdict._replace(complaint=_TOO_STIFF if is_offered else ""), None
    else:
        is_optimal = error <= ACCEPTED_ERROR_STD and violation(problem, used) <= ACCEPTED_RESIDUAL
    if is_offered and is_optimal:
        status = Status.UNBOUNDED if is_unbounded(problem) else Status.SOLVED
    return verdict._replace(status=status), reference


def _timed_solve(solver: Solver, problem: Problem, start: Array | None) -> tuple[Solution, float]:
    try:
        started = time.perf_counter()
        solution = solver.solve(problem, start)
        seconds = time.perf_counter() - started
        return _as_arrays(solution, problem), seconds
    except MheTrafficError:
        raise
    except Exception as error:
        raise SolveError(f"the solver '{solver.name}' crashed: {error!r}; try another solver") from error


def _as_arrays(solution: Solution, problem: Problem) -> Solution:
    """Put a solver's answer into the types that it should have."""

    def vector(values: Array | None, size: int) -> Array | None:
        return None if values is None or not size else np.asarray(values, float).reshape(size)

    return replace(
        solution,
        z=None if solution.z is None else np.asarray(solution.z, float),
        status=Status(solution.status),
        iterations=int(solution.iterations),
        multipliers=vector(solution.multipliers, len(problem.constraints or ())),
        bound_multipliers=vector(solution.bound_multipliers, len(problem)),
    )


def _explained(solver: Solver, problem: Problem, verdict: Verdict, is_feasible: bool) -> Verdict:
    """Add the complaint that its status calls for."""
    status = verdict.status
    is_unfinished = status in UNFINISHED and verdict.z is not None
    if status == Status.SOLVED or (problem.inexact and is_unfinished and is_feasible):
        return verdict
    if status == Status.UNBOUNDED:
        complaint = "the problem is unbounded; bound its variables, or add to H"
    elif not is_feasible and (conflict := conflict_in(problem)):
        status = Status.INFEASIBLE
        complaint = f"the window is infeasible: {conflict}; relax one, or give it a std"
    elif status == Status.INACCURATE and verdict.z is None and not verdict.complaint:
        complaint = _complaint(solver, Status.FAILED, f"gave no z of {len(problem)} finite numbers")
    elif status == Status.INACCURATE:
        is_far = verdict.error_std > ACCEPTED_ERROR_STD
        by = (
            f"by {verdict.error_std:.2g} standard deviations"
            if is_far
            else f"(residual {verdict.residual:.1e})"
        )
        complaint = verdict.complaint or _complaint(solver, status, f"missed the optimum {by}")
    else:
        complaint = _complaint(solver, status, f"ended with the status '{status}'")
    return verdict._replace(status=status, complaint=complaint)


def _complaint(solver: Solver, status: Status, what: str) -> str:
    return f"the solver '{solver.name}' {what}; {_ADVICE.get(status, 'try another solver')}"
