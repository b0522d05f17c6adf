"""Finds which constraints make a problem infeasible, whatever solver failed on it."""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.qp.problem import Problem

_NEGLIGIBLE = 1e-7
_MOST_NAMES = 5


def conflict_in(problem: Problem) -> str | None:
    """In words, constraints that cannot hold together. None if all can.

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
