"""Call a solver, and measure its answer whatever status it claims."""

import time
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

_ADVICE = {
    Status.ITERATION_LIMIT: "shorten the horizon, or try the solver 'banded'",
    Status.INACCURATE: "tighten its tolerance, or try the solver 'banded'",
    Status.NOT_CONVEX: "look for variances that are many orders of magnitude apart",
    Status.UNSUPPORTED: "make them soft, or use the solver 'banded'",
}
_TOO_STIFF = (
    "the window's numbers lie too many orders of magnitude apart for H to hold them; make the smallest "
    "variances zero, or rescale the model"
)


class Verdict(NamedTuple):
    """This is a solve as we judge it. `complaint` is empty if it holds; else `z` is not to be used."""

    status: Status
    complaint: str
    z: Array | None = None
    multipliers: Array | None = None
    error_std: float = np.nan
    residual: float = np.nan
    iterations: int = 0
    seconds: float = 0.0


def checked_solve(solver: Solver, problem: Problem, start: Array | None = None) -> Array:
    """Return a point that is within its bounds and optimal by our own measure, or else a SolveError."""
    return checked_solution(solver, problem, start)[0]


def checked_solution(
    solver: Solver, problem: Problem, start: Array | None = None, optimum: Array | None = None
) -> tuple[Array, Array]:
    """Do as `checked_solve`, and return the constraints' multipliers too. See `judged_solve`."""
    if not np.isfinite(problem.H.data.sum() + problem.q.sum()):
        raise SolveError("the model gave a value or a derivative that is not finite; check its bounds")
    verdict = judged_solve(solver, problem, start, optimum, MOST_CORRECTIONS)
    if verdict.complaint or verdict.z is None:
        raise SolveError(verdict.complaint)
    multipliers = (
        np.zeros(len(problem.constraints or ())) if verdict.multipliers is None else verdict.multipliers
    )
    return problem.clip(verdict.z), multipliers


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
        corrections: how often a solver that misses the optimum is asked again, for what it has left.
    """
    takes_constraints = getattr(solver, "takes_constraints", False)
    if problem.constraints and not takes_constraints:
        complaint = _complaint(solver, Status.UNSUPPORTED, "cannot take hard linear constraints")
        return Verdict(Status.UNSUPPORTED, complaint)
    with one_blas_thread():
        solution, seconds = _timed_solve(solver, problem, start)
        iterations = solution.iterations
        if _is_false_claim(problem, solution.status, optimum):
            solution = Solution(
                problem.clip(np.zeros(len(problem)) if start is None else start), Status.INACCURATE
            )
        verdict, reference = _measured(problem, solution, optimum)
        for _ in range(corrections):
            if verdict.status != Status.INACCURATE or verdict.z is None or reference is None:
                break
            correction = correction_towards(problem, verdict.z, reference, takes_constraints)
            solution, more_seconds = _timed_solve(solver, correction.problem, np.zeros(len(problem)))
            seconds += more_seconds
            iterations += solution.iterations
            corrected, reference = _measured(problem, correction.undo(solution), optimum)
            is_nearer = corrected.status == Status.INACCURATE and corrected.error_std < verdict.error_std
            if not (corrected.status == Status.SOLVED or is_nearer):
                break
            verdict = corrected
    return _explained(solver, problem, verdict)._replace(iterations=iterations, seconds=seconds)


def _is_false_claim(problem: Problem, status: Status, optimum: Array | None) -> bool:
    """Return whether a solver denies an optimum known to exist, as some do where H is ill-conditioned."""
    if status == Status.UNBOUNDED:
        return problem.has_minimum
    return status == Status.INFEASIBLE and (optimum is not None or not problem.constraints)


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
    reference = optimum_near(problem, z) if optimum is None else optimum
    used = problem.clip(z)
    error = np.nan if reference is None else error_std(problem, used, reference)
    residual = problem.residual(z, solution.multipliers)
    verdict = Verdict(status, "", z, solution.multipliers, error, residual)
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
        z, multipliers = (
            None if v is None else np.asarray(v, float) for v in (solution.z, solution.multipliers)
        )
        if problem.constraints and multipliers is not None:
            multipliers = multipliers.reshape(len(problem.constraints))
        return Solution(z, Status(solution.status), int(solution.iterations), multipliers), seconds
    except MheTrafficError:
        raise
    except Exception as error:
        raise SolveError(f"the solver '{solver.name}' crashed: {error!r}; try another solver") from error


def _explained(solver: Solver, problem: Problem, verdict: Verdict) -> Verdict:
    """Add the complaint that its status calls for."""
    status = verdict.status
    if status == Status.SOLVED:
        return verdict
    if status == Status.UNBOUNDED:
        complaint = "the problem is unbounded; bound its variables, or add to H"
    elif conflict := conflict_in(problem):
        status = Status.INFEASIBLE
        complaint = f"the window is infeasible: {conflict}; relax one, or give it a std"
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
