"""Convert the Kalman filters' snapshots of versions 1 and 2, which only their keys tell apart.

Version 1 lacks the inputs. In both, a Jacobian is kept under the key `slope_k`, in a form that depends on the
filter.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.model import Model
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.estimators.kalman.partly_linear import PartlyLinear
from mhe_traffic.estimators.kalman.transform import CompiledModel
from mhe_traffic.estimators.kalman.window_gaussian import Jacobian, Stage, WindowGaussian


def upgraded_kalman(old: Snapshot, model: Model) -> Snapshot:
    """Return the arrays that the same EKF or UKF would store today."""
    new = with_all_inputs(old, model, len(old["means"]))
    if "root" in old:
        return new
    return new | stored_window(old, partial(_kalman_jacobian, model)).arrays()


def with_all_inputs(old: Snapshot, model: Model, steps: int) -> Snapshot:
    """Give each of so many steps an input. Where none was stored, the outputs needed none."""
    inputs = old.get("inputs", np.zeros((1, model.n_inputs)))
    missing = max(steps - len(inputs), 0)
    return {**old, "inputs": np.pad(inputs, ((missing, 0), (0, 0)), mode="edge")}


def stored_window(old: Snapshot, jacobian_of: Callable[[Array], Jacobian]) -> WindowGaussian:
    """Read a Gaussian of the covariance form. `jacobian_of` reads what the filter kept of a Jacobian."""
    stages = []
    for row in range(len(old["means"])):
        jacobian = jacobian_of(old[f"slope_{row}"]) if row else None
        stages.append(Stage(jacobian, old[f"predicted_{row}"], old[f"covariance_{row}"]))
    return WindowGaussian(old["means"], tuple(stages), old["explained"], old["read_rows"])


def _kalman_jacobian(model: Model, stored: Array) -> Jacobian:
    """Read the EKF's nonzeros, the UKF's whole matrix of version 1, or its nonlinear block of version 2."""
    if stored.ndim == 1:
        return model.disturbance_jacobian.result_matrix(1, stored)
    if stored.shape == (model.n_states, model.n_states):
        return sp.csr_matrix(stored)
    return PartlyLinear.of_step(CompiledModel(model)).jacobian(stored)
