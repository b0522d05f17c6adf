"""Enforces a few more bounds without a new factorisation, through their Schur complement."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.optimize import nnls

from mhe_traffic.core.arrays import Array
from mhe_traffic.qp.cholesky import BandCholesky
from mhe_traffic.qp.problem import Problem

FEW = 64  # bounds that cost about as much as one or two factorisations


def held_within_bounds(
    problem: Problem, cholesky: BandCholesky, optimum: Array, negligible: float
) -> Array | None:
    """The optimum within the bounds, from the one without them. None if that takes too many of them.

    The forces of the bounds that have been passed so far solve a small non-negative least-squares problem.
    That set only grows, so this cannot cycle.
    """
    z, variables = optimum, np.empty(0, dtype=np.intp)
    ends, signs, responses = np.empty(0), np.empty(0), np.empty((0, len(optimum)))
    while True:
        inside = problem.clip(z)
        passed = np.flatnonzero(np.abs(z - inside) > negligible)
        if not len(passed):
            return inside
        if len(variables) + len(passed) > FEW:
            return None
        inwards = np.sign(inside - z)[passed]
        variables, ends = np.concatenate([variables, passed]), np.concatenate([ends, inside[passed]])
        signs = np.concatenate([signs, inwards])
        responses = np.concatenate([responses, inwards[:, None] * cholesky.half_inverse(passed)])
        root, singular = dpotrf(responses @ responses.T)
        if singular:
            return None
        try:
            forces = nnls(root, dtrtrs(root, signs * (ends - optimum[variables]), trans=1)[0])[0]
        except (RuntimeError, ValueError):
            return None
        z = optimum + cholesky.other_half(forces @ responses)
        z[variables[forces > 0]] = ends[forces > 0]
