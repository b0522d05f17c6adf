"""State a problem in CVXPY, for users who add constraints or costs of their own."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.qp.problem import Problem


def to_cvxpy(problem: Problem, origin: Array) -> tuple[cp.Problem, cp.Expression]:
    """Return the same problem, whose value is its `cost`, and z as an expression.

    CVXPY's variable is the step from `origin` in units of each variable's own standard deviation, so that the
    loose default tolerances of its solvers are small beside the estimate's uncertainty.
    """
    unit = np.abs(problem.diagonal) ** -0.5
    step = cp.Variable(len(problem), name="step")
    z = origin + cp.multiply(unit, step)
    curvature = cp.psd_wrap(sp.diags(unit) @ problem.H @ sp.diags(unit))
    cost = cp.quad_form(step, curvature) + (unit * problem.gradient(origin)) @ step
    limits = within(step, (problem.lower - origin) / unit, (problem.upper - origin) / unit)
    if rows := problem.constraints:
        sizes = np.sqrt(rows.squares @ unit**2)
        values = rows.A @ origin
        scaled = sp.diags(1 / sizes) @ rows.A @ sp.diags(unit)
        limits += within(scaled @ step, (rows.lower - values) / sizes, (rows.upper - values) / sizes)
    return cp.Problem(cp.Minimize(cost + problem.cost(origin)), limits), z


def within(values: cp.Expression, lower: Array, upper: Array) -> list[cp.Constraint]:
    """Return the constraints lower ≤ values ≤ upper, without infinite ends."""
    fixed = np.flatnonzero(lower == upper)
    below, above = (np.flatnonzero(np.isfinite(end) & (lower < upper)) for end in (lower, upper))
    limits = [values[fixed] == lower[fixed]] if len(fixed) else []
    limits += [values[below] >= lower[below]] if len(below) else []
    return limits + ([values[above] <= upper[above]] if len(above) else [])
