"""Damp the steps of a user's objective on a nonlinear model, as the prox-linear method does.

A loss such as L1 has no curvature of its own. The model's curvature, which Gauss-Newton leaves out, is then
all that holds the optimum, and full steps jump to and fro across it. So the residuals whose loss is not their
square get a proximal term μ ‖change‖², where μ is the curvature that the last step met. It vanishes at the
optimum, and on a linear model. With μ = 1 they curve as their squares do, and the line search does the rest.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.horizon.assembled import jacobian_of
from mhe_traffic.horizon.work import Work
from mhe_traffic.qp.optimality import ACCEPTED_ERROR_STD


class Linearisation(NamedTuple):
    """These are the QP's residuals and their Jacobian at a point, before any is shifted."""

    point: Array
    residuals: Array
    jacobian: sp.csr_matrix

    @classmethod
    def of(cls, work: Work) -> "Linearisation":
        """Copy them from the assembled QP."""
        qp = work.qp
        return cls(
            work.current.point[: qp.n_variables].copy(), qp.residuals[: qp.n_rows].copy(), jacobian_of(work)
        )


def proximal_weights(work: Work, last: Linearisation | None, present: Linearisation, rows: Indices) -> Array:
    """Return μ or 0 for each of these rows. `work` still has the last iteration's shifts and multipliers."""
    std = np.sqrt(work.qp.variances[rows])
    is_damped = np.abs(work.residuals.shifts[rows]) > ACCEPTED_ERROR_STD * std
    if last is None or not is_damped.any():  # as in a new window, which has no shifts
        return np.zeros(len(rows))
    predicted = last.jacobian @ (present.point - last.point)
    unpredicted = present.residuals - last.residuals - predicted
    rise = 2 * work.optimum.row_multipliers[: len(predicted)] @ unpredicted
    squares = np.sum((predicted[rows] / std)[is_damped] ** 2)
    return is_damped * (max(rise, 0.0) / squares if rise < squares else 1.0)
