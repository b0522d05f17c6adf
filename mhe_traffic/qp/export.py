"""A problem as CVXPY states it, for users who add constraints or costs of their own."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.qp.problem import Problem


def to_cvxpy(problem: Problem, origin: Array) -> tuple[cp.Problem, cp.Expression]:
    """The same problem, with the same objective value, and z as an expression.

    CVXPY's variable is the move from `origin` in units of each variable's own stiffness, so that the loose
    default tolerances of its solvers are small beside the estimate's uncertainty.
    """
    unit = np.abs(problem.diagonal) ** -0.5
    move = cp.Variable(len(problem), name="move")
    z = origin + cp.multiply(unit, move)
    curvature = cp.psd_wrap(sp.diags(unit) @ problem.H @ sp.diags(unit))
    cost = cp.quad_form(move, curvature) + (unit * problem.gradient(origin)) @ move
    rules = _within(move, (problem.lower - origin) / unit, (problem.upper - origin) / unit)
    if rows := problem.constraints:
        sizes, values = np.sqrt(rows.squares @ unit**2), rows.A @ origin
        scaled = sp.diags(1 / sizes) @ rows.A @ sp.diags(unit)
        rules += _within(scaled @ move, (rows.lower - values) / sizes, (rows.upper - values) / sizes)
    return cp.Problem(cp.Minimize(cost + problem.objective(origin)), rules), z


def _within(values: cp.Expression, lower: Array, upper: Array) -> list[cp.Constraint]:
    fixed = np.flatnonzero(lower == upper)
    below, above = (np.flatnonzero(np.isfinite(end) & (lower < upper)) for end in (lower, upper))
    rules = [values[fixed] == lower[fixed]] if len(fixed) else []
    rules += [values[below] >= lower[below]] if len(below) else []
    return rules + ([values[above] <= upper[above]] if len(above) else [])
