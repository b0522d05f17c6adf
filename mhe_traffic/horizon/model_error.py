"""The cost of the model's error in each step of a window."""

import casadi as ca
import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.evaluation import BatchFunction, sparsity_of
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise


class ModelErrorCost:
    """‖W (x[k] − step(x[k−1], u[k])) / σ‖² over the states that are not parameters.

    One step's variables are the scaled x[k−1], followed by the moving states of x[k]. `rows` and `columns`
    tell where among them the entries of the step's Hessian lie.
    """

    def __init__(self, model: Model, noise: ModelNoise, scale: Array) -> None:
        self._model, self._noise = model, noise
        self.n_moving = moving = model.n_states - model.n_parameters
        self._std, whitener = noise.process.std[:moving], noise.process.whitener
        if not self._std.all():
            raise InputError(
                f"state {np.argmin(self._std)} has no process noise; give it a little, or make it a parameter"
            )
        if whitener[moving:, :moving].count_nonzero() or whitener[:moving, moving:].count_nonzero():
            raise InputError("a parameter's drift must not be correlated with the other states' noise")
        self._whitener = sp.csc_matrix(whitener[:moving, :moving])
        self._gram = self._gram_function(scale)
        entries = self._gram.result_pattern(0).tocoo()
        self.rows, self.columns = entries.row, entries.col

    def weights(self, states: Array) -> Array:
        """1/σ of the steps that start from these states."""
        return 1 / (self._std * self._noise.process_factors(states)[:, : self.n_moving])

    def quadratic(self, points: Array, inputs: Array, weights: Array) -> list[Array]:
        """For the model linearised at `points`: each step's Hessian entries, linear term and next state."""
        following, slopes = self._model.step_jacobian(points, inputs)
        return [*self._gram(slopes, following, points, weights), following]

    def value(self, errors: Array, weights: Array) -> float:
        return float(np.square(self._whitener @ (errors[:, : self.n_moving] * weights).T).sum())

    def _gram_function(self, scale: Array) -> BatchFunction:
        size, moving = self._model.n_states, self.n_moving
        slope = ca.MX.sym("slope", sparsity_of(self._model.step_jacobian.result_pattern(1)))
        following, point = ca.MX.sym("following", size), ca.MX.sym("point", size)
        weights = ca.MX.sym("weights", moving)
        whiten = ca.DM(self._whitener) @ ca.diag(weights)
        difference = ca.horzcat(-slope[:moving, :] @ ca.diag(scale), ca.diag(scale[:moving]))
        jacobian = whiten @ difference
        offset = whiten @ (following - slope @ point)[:moving, :]
        results = [jacobian.T @ jacobian, ca.densify(-2 * (jacobian.T @ offset))]
        return BatchFunction(ca.Function("gram", [slope, following, point, weights], results))
