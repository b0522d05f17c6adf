"""The observability Gramian shows what a set of sensors reveals of a model's state."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, as_finite_vector, as_numbers, check_memory
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.model import Model

_WORKING_MATRICES = 4


def gramian(
    model: Model, states: ArrayLike, inputs: ArrayLike | None = None, weights: ArrayLike = 1.0
) -> Array:
    """Return the observability Gramian W = Σ Φ[k]ᵀ C[k]ᵀ diag(weights) C[k] Φ[k] along a trajectory.

    It is (states, states). A small change d of the first state changes the weighted squares of all readings
    by dᵀ W d.

    Args:
        states: (steps, states). Repeat a state for the Gramian of the model linearised there.
        inputs: one for all steps, or one per row: the input that leads on from that row.
        weights: (outputs,) 0 if one is not measured, and otherwise 1 or the inverse of its variance.
    """
    check_memory(_WORKING_MATRICES * model.n_states**2, "the Gramian of this model", "take a part of it")
    weighing = as_finite_vector(weights, model.n_outputs, "weights")
    if (weighing < 0).any():
        raise InputError("weights must not be negative")
    along = model.linearize(np.atleast_2d(as_numbers(states, "states")), inputs)
    total = np.zeros((model.n_states, model.n_states))
    weigh = sp.diags(weighing, format="csc")
    for point in reversed(range(len(along))):
        linear = along[point]
        back = linear.A.T
        total = back @ (back @ total).T + (linear.C.T @ weigh @ linear.C).toarray()
    return (total + total.T) / 2
