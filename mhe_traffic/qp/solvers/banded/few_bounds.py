"""Enforces a few more bounds without a new factorisation, through their Schur complement."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from mhe_traffic.core.arrays import Array
from mhe_traffic.linalg.lapack_cholesky import BandCholesky
from mhe_traffic.qp.problem import Problem

FEW = 64  # bounds that cost about as much as one or two factorisations


def held_within_bounds(
    problem: Problem, cholesky: BandCholesky, optimum: Array, negligible: float
) -> Array | None:
    """The optimum within the bounds, from the one without them. None if that takes too many of them.

    The forces of the bounds that have been passed so far solve a small non-negative least-squares problem.
    """
    from scipy.optimize import nnls  # slow to import, and most runs never come here

    z, variables, spent = optimum, np.empty(0, dtype=np.intp), 0
    ends, signs, responses = np.empty(0), np.empty(0), np.empty((0, len(optimum)))
    while True:
        inside = problem.clip(z)
        outside = np.abs(z - inside) > negligible
        passed = np.flatnonzero(outside)
        if not len(passed):
            return inside
        if (spent := spent + len(passed)) > FEW:
            return None
        kept, inwards = ~outside[variables], np.sign(inside - z)[passed]  # one may pass its other bound
        variables = np.concatenate([variables[kept], passed])
        ends, signs = np.concatenate([ends[kept], inside[passed]]), np.concatenate([signs[kept], inwards])
        responses = np.concatenate([responses[kept], inwards[:, None] * cholesky.half_inverse(passed)])
        root, singular = dpotrf(responses @ responses.T)
        if singular:
            return None
        try:
            forces = nnls(root, dtrtrs(root, signs * (ends - optimum[variables]), trans=1)[0])[0]
        except (RuntimeError, ValueError):
            return None
        z = optimum + cholesky.other_half(forces @ responses)
        z[variables[forces > 0]] = ends[forces > 0]
