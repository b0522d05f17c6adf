"""Finds whether a problem's objective falls for ever, whatever its solver claimed."""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.linalg.lapack_cholesky import BandCholesky
from mhe_traffic.qp.problem import Problem

_SINGULAR = 1e-10  # a pivot, as a share of its diagonal entry
_DAMPING = 1e-9  # likewise
_FLAT = 1e-14  # a curvature, as a share of the terms that it is made of
_SLOPING = 1e-12  # likewise for a slope


def is_unbounded(problem: Problem) -> bool:
    """For a problem with a point that seems optimal. Far out along a gentle slope, every point does.

    A linear program looks for a direction that the bounds allow, without curvature and downhill.
    """
    if problem.has_minimum or _is_curved(problem):
        return False
    from scipy.optimize import linprog  # slow to import, and needed only for a singular H

    rows, unit = problem.constraints, np.abs(problem.diagonal) ** -0.5
    try:
        damped = BandCholesky(problem.pattern, problem.H.data, _DAMPING * np.abs(problem.diagonal))
    except np.linalg.LinAlgError:
        return False  # it is not convex, which its solver tells
    slope = problem.q
    for _ in range(3):  # leaves the part along which nothing curves, however small
        slope = _DAMPING * damped.solve(slope) / unit**2
    if not slope.any():
        return False
    H, cone, zeros = sp.diags(unit) @ problem.H @ sp.diags(unit), None, None
    if rows:
        A = sp.diags((rows.squares @ unit**2) ** -0.5) @ rows.A @ sp.diags(unit)
        cone = sp.vstack([A[np.isfinite(rows.upper)], -A[np.isfinite(rows.lower)]])
        zeros = np.zeros(cone.shape[0])
    ends = np.c_[-1.0 * np.isinf(problem.lower), np.isinf(problem.upper)]
    best = linprog(unit * slope / np.abs(unit * slope).max(), cone, zeros, H, np.zeros(len(unit)), ends)
    if not best.success:
        return False
    way, q = best.x, unit * problem.q
    is_flat = way @ H @ way <= _FLAT * (np.abs(way) @ abs(H) @ np.abs(way))
    return bool(is_flat and q @ way < -_SLOPING * (np.abs(q) @ np.abs(way)))


def _is_curved(problem: Problem) -> bool:
    """In every direction that the bounds leave open."""
    is_boxed, diagonal = np.isfinite(problem.upper - problem.lower), np.abs(problem.diagonal)
    if is_boxed.all():
        return True
    try:
        cholesky = BandCholesky(problem.pattern, problem.H.data, diagonal * is_boxed)
    except np.linalg.LinAlgError:
        return False
    return bool((cholesky.factor[0] ** 2 > _SINGULAR * diagonal[cholesky.layout.order]).all())
