"""How far an answer is from a problem's optimum, in standard deviations.

A window's H is the inverse of its covariance. So the distance √(δᵀHδ) bounds the error of every state, and of
every sum of states, in its own standard deviations. A gradient alone cannot tell that: where the process
noise is tiny, a point far from the optimum can be nearly optimal in each variable alone.
"""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.linalg.lapack_cholesky import BandCholesky
from mhe_traffic.linalg.pattern import Pattern
from mhe_traffic.qp.correction import Correction
from mhe_traffic.qp.problem import Problem, Status
from mhe_traffic.qp.solvers.banded.solver import BandedSolver

ACCEPTED_ERROR_STD = 0.01  # nothing that matters to an estimate
_EPSILON = np.finfo(float).eps
_FAR = 1e6  # in units of the correction that is expected


def correction_towards(problem: Problem, z: Array, optimum: Array) -> Correction:
    """Magnified so that its solution is of order one, whatever tolerance a solver has."""
    size = float((np.abs(optimum - z) * np.abs(problem.diagonal) ** 0.5).max())
    return Correction.at(problem, z, size or 1.0, _FAR)


def optimum_near(problem: Problem, z: Array) -> Array | None:
    """The optimum, by an exact solve for what z leaves. None if that fails."""
    correction = Correction.at(problem, z)
    solution = correction.undo(BandedSolver().solve(correction.problem, np.zeros(len(z))))
    return solution.z if solution.status == Status.SOLVED else None


def error_std(problem: Problem, z: Array, optimum: Array) -> float:
    """√(δᵀHδ) of δ = z − optimum, and what rounding may hide of that."""
    error = z - optimum
    rounding = _EPSILON * (np.abs(error) @ (abs(problem.H) @ np.abs(error)))
    return float(np.sqrt(max(error @ (problem.H @ error), 0.0) + rounding))


def rounding_std(problem: Problem, z: Array) -> float:
    """How far the rounding of H and q may have moved a window's optimum."""
    H = problem.H
    if rows := problem.constraints:  # H alone may be singular along an equality
        equalities = rows.A[rows.lower == rows.upper]
        weights = 1 / (equalities.power(2) @ (1 / problem.diagonal))
        H = H + equalities.T @ sp.diags(weights) @ equalities
    entries = H.tocoo()
    pattern = Pattern(len(z), entries.row, entries.col, problem.pattern.orders) if rows else problem.pattern
    try:
        cholesky = BandCholesky(pattern, pattern.values_of(entries))
    except np.linalg.LinAlgError:
        return np.inf
    # The errors of the entries are independent, so their signs are drawn at random.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(z))
    gradient = _EPSILON * signs * (abs(problem.H) @ np.abs(z))
    return float(np.sqrt(max(gradient @ cholesky.solve(gradient), 0.0)))
