"""Measure how far an answer is from a problem's optimum, in standard deviations.

A window's H is the inverse of its covariance. So the distance √(δᵀHδ) bounds the error of every state, and of
every sum of states, in its own standard deviations. A gradient alone cannot tell that: where the process
noise is tiny, a point far from the optimum can be nearly optimal in each variable alone.
"""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.estimate import Status
from mhe_traffic.qp.correction import Correction, WhitenedCorrection, definite_hessian
from mhe_traffic.qp.problem import Problem
from mhe_traffic.qp.solvers.banded.solver import BandedSolver

ACCEPTED_ERROR_STD = 0.01  # nothing that matters to an estimate
_EPSILON = np.finfo(float).eps
_FAR = 1e6  # in units of the correction that is expected


def correction_towards(
    problem: Problem, z: Array, optimum: Array, takes_constraints: bool
) -> Correction | WhitenedCorrection:
    """Return the best-scaled problem for the step from z that a solver can take.

    Its solution is of order one.
    """
    whitened = None if problem.layout is None else WhitenedCorrection.at(problem, z, optimum)
    if whitened and (takes_constraints or not whitened.problem.constraints):
        return whitened
    size = float((np.abs(optimum - z) * np.abs(problem.diagonal) ** 0.5).max())
    correction = Correction.at(problem, z, size or 1.0, _FAR)
    correction.problem.dual_start = None  # it may belong to bounds that are left out
    return correction


def optimum_near(problem: Problem, z: Array) -> Array | None:
    """Return the optimum, by an exact solve for what z leaves. None if that fails."""
    correction = Correction.at(problem, z)
    solution = correction.undo(BandedSolver().solve(correction.problem, np.zeros(len(z))))
    return solution.z if solution.status == Status.SOLVED else None


def error_std(problem: Problem, z: Array, optimum: Array) -> float:
    """Return √(δᵀHδ) of δ = z − optimum, and what rounding may hide of that."""
    error = z - optimum
    rounding = _EPSILON * (np.abs(error) @ (abs(problem.H) @ np.abs(error)))
    return float(np.sqrt(max(error @ (problem.H @ error), 0.0) + rounding))


def violation(problem: Problem, z: Array) -> float:
    """Return the largest violation of a hard constraint, over z's size."""
    rows = problem.constraints
    return float((np.abs(rows.misses(z)) / rows.norms).max() / max(1.0, np.abs(z).max())) if rows else 0.0


def rounding_std(problem: Problem, z: Array) -> float:
    """Return how far the rounding of H and q may have moved a window's optimum."""
    cholesky = definite_hessian(problem)[1]
    if cholesky is None:
        return np.inf
    # The errors of the entries are independent, so their signs are drawn at random.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(z))
    gradient = _EPSILON * signs * (abs(problem.H) @ np.abs(z))
    return float(np.sqrt(max(gradient @ cholesky.solve(gradient), 0.0)))
