"""Find out why a problem has no optimum, whatever solver failed on it."""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.linalg.lapack_cholesky import BandCholesky
from mhe_traffic.qp.problem import Problem

_NEGLIGIBLE = 1e-7
_MOST_NAMES = 5


def conflict_in(problem: Problem) -> str | None:
    """Name constraints that cannot hold together, or return None if all can.

    A linear program finds the least t by which all rows must be widened. The rows and bounds that have a
    multiplier at its vertex are a conflict of which none can be spared (Gleeson and Ryan 1990).
    """
    rows = problem.constraints
    if rows is None:
        return None
    from scipy.optimize import linprog  # slow to import, and needed only after a failure

    ends = np.r_[rows.upper, -rows.lower]
    finite = np.flatnonzero(np.isfinite(ends))
    sides = sp.vstack([rows.A, -rows.A], format="csr")[finite]
    sizes = np.tile(rows.norms, 2)[finite]
    widened = sp.hstack([sp.diags(1 / sizes) @ sides, -np.ones((len(finite), 1))])
    bounds = np.r_[np.c_[problem.lower, problem.upper], [[0, np.inf]]]
    least = linprog(np.r_[np.zeros(len(problem)), 1], widened, ends[finite] / sizes, bounds=bounds)
    if not least.success or least.fun < _NEGLIGIBLE:
        return None
    guilty = np.sort(finite[np.abs(least.ineqlin.marginals) > _NEGLIGIBLE] % len(rows))
    names = [f"'{name}'" for name in dict.fromkeys(rows.names[row] for row in guilty)]
    shown = " and ".join(names[:_MOST_NAMES]) + " and more" * (len(names) > _MOST_NAMES)
    bounded = (np.abs(least.lower.marginals + least.upper.marginals)[:-1] > _NEGLIGIBLE).any()
    return f"{shown} cannot hold" + " together" * (len(names) > 1) + " within the bounds" * bool(bounded)


_SINGULAR = 1e-10  # a pivot, as a share of its diagonal entry
_DAMPING = 1e-9  # likewise
_FLAT = 1e-14  # a curvature, as a share of the terms that it is made of
_DESCENDING = 1e-12  # likewise for a gradient


def is_unbounded(problem: Problem) -> bool:
    """Test a problem with a point that seems optimal. Far along a gentle descent, every point does.

    A linear program looks for a direction that the bounds allow, without curvature and downhill.
    """
    if problem.has_minimum or _is_curved(problem):
        return False
    from scipy.optimize import linprog  # slow to import, and needed only for a singular H

    rows = problem.constraints
    unit = np.abs(problem.diagonal) ** -0.5
    try:
        damped = BandCholesky(problem.pattern, problem.H.data, _DAMPING * np.abs(problem.diagonal))
    except np.linalg.LinAlgError:
        return False  # it is not convex, which its solver reports
    direction = problem.q
    for _ in range(3):  # leaves the part along which nothing curves, however small
        direction = _DAMPING * damped.solve(direction) / unit**2
    if not direction.any():
        return False
    H = sp.diags(unit) @ problem.H @ sp.diags(unit)
    cone = None
    zeros = None
    if rows:
        A = sp.diags((rows.squares @ unit**2) ** -0.5) @ rows.A @ sp.diags(unit)
        cone = sp.vstack([A[np.isfinite(rows.upper)], -A[np.isfinite(rows.lower)]])
        zeros = np.zeros(cone.shape[0])
    ends = np.c_[-1.0 * np.isinf(problem.lower), np.isinf(problem.upper)]
    best = linprog(
        unit * direction / np.abs(unit * direction).max(), cone, zeros, H, np.zeros(len(unit)), ends
    )
    if not best.success:
        return False
    way = best.x
    q = unit * problem.q
    is_flat = way @ H @ way <= _FLAT * (np.abs(way) @ abs(H) @ np.abs(way))
    return bool(is_flat and q @ way < -_DESCENDING * (np.abs(q) @ np.abs(way)))


def _is_curved(problem: Problem) -> bool:
    """Return whether H is curved in every direction that the bounds leave open."""
    is_boxed = np.isfinite(problem.upper - problem.lower)
    diagonal = np.abs(problem.diagonal)
    if is_boxed.all():
        return True
    try:
        cholesky = BandCholesky(problem.pattern, problem.H.data, diagonal * is_boxed)
    except np.linalg.LinAlgError:
        return False
    return bool((cholesky.factor[0] ** 2 > _SINGULAR * diagonal[cholesky.layout.order]).all())
