"""Enforce a few more bounds without a new factorisation, through their Schur complement."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from mhe_traffic.core.arrays import Array
from mhe_traffic.linalg.lapack_cholesky import BandCholesky
from mhe_traffic.qp.problem import Problem

FEW = 64  # bounds that cost about as much as one or two factorisations


def enforce_few_bounds(
    problem: Problem, cholesky: BandCholesky, optimum: Array, negligible: float
) -> Array | None:
    """Return the optimum within the bounds, from the one without them; or None if too many bind.

    The multipliers of the bounds that have been violated so far solve a small non-negative least squares.
    """
    from scipy.optimize import nnls  # slow to import, and most runs never come here

    z = optimum
    spent = 0
    variables = np.empty(0, dtype=np.intp)
    bounds = np.empty(0)
    signs = np.empty(0)
    normals = np.empty((0, len(optimum)))  # whitened by the factor
    while True:
        inside = problem.clip(z)
        is_violated = np.abs(z - inside) > negligible
        violated = np.flatnonzero(is_violated)
        if not len(violated):
            return inside
        spent += len(violated)
        if spent > FEW:
            return None
        kept = ~is_violated[variables]  # one may violate its other bound
        inwards = np.sign(inside - z)[violated]
        variables = np.concatenate([variables[kept], violated])
        bounds = np.concatenate([bounds[kept], inside[violated]])
        signs = np.concatenate([signs[kept], inwards])
        normals = np.concatenate([normals[kept], inwards[:, None] * cholesky.half_inverse(violated)])
        root, is_singular = dpotrf(normals @ normals.T)
        if is_singular:
            return None
        try:
            multipliers = nnls(root, dtrtrs(root, signs * (bounds - optimum[variables]), trans=1)[0])[0]
        except (RuntimeError, ValueError):
            return None
        z = optimum + cholesky.other_half(multipliers @ normals)
        z[variables[multipliers > 0]] = bounds[multipliers > 0]
