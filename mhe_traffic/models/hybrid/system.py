"""A model of a road can be held in a mode, whatever its state."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.model import Model
from mhe_traffic.estimators.kalman.covariance_form import CovarianceForm
from mhe_traffic.estimators.kalman.covariance_kernels import propagated
from mhe_traffic.estimators.kalman.window_gaussian import Jacobian, WindowGaussian
from mhe_traffic.models.hybrid.chain import Chain
from mhe_traffic.traffic.ops import Values


class HybridSystem:
    """This is a model together with its step in each mode.

    Args:
        densities: the numbers of the model's states that are the densities of the `chain`, ghosts included.
        step_in_mode: of (x, u, mode), the model's step with the flows that a mode prescribes.
        only_covariance: whether a mode decides only how errors propagate, while the mean moves as demand and
            supply allow. Held in a mode that its state is not in, a filter moves vehicles that are not there,
            and between two readings no likelihood shows that.
    """

    def __init__(
        self,
        model: Model,
        chain: Chain,
        densities: Indices,
        step_in_mode: Callable[[Values, Values, Values], Values],
        *,
        only_covariance: bool = False,
    ) -> None:
        self.model = model
        self.chain = chain
        self.densities = densities
        self._only_covariance = only_covariance
        own = model.n_inputs
        # The mode is a further input.
        self._in_mode = Model(
            lambda x, u: step_in_mode(x, u[:own, :], u[own:, :]),
            states=model.n_states,
            inputs=own + chain.n_cells + 1,
        )

    def mode_of(self, states: Array) -> Indices:
        """Return the mode that holds a state, or each row of states."""
        return self.chain.mode_of(states[..., self.densities])

    def step(self, mode: Indices, state: Array, inputs: Array) -> tuple[Array, sp.csc_matrix]:
        """Return the next state in `mode`, and its Jacobian."""
        function = self._in_mode.step_jacobian
        (following,), (nonzeros,) = function(state[None], np.concatenate([inputs, mode], dtype=float)[None])
        if self._only_covariance:
            following = self.model.step(state, inputs)
        return following, function.result_matrix(1, nonzeros)


class ModeForm(CovarianceForm):
    """This is the extended Kalman filter of a hybrid system that is held in one mode."""

    def __init__(self, system: HybridSystem, mode: Indices) -> None:
        super().__init__(system.model)
        self._system = system
        self._mode = mode

    def _propagate(
        self, gaussian: WindowGaussian, inputs: Array, disturbance: Array, disturbance_root: Array
    ) -> tuple[Array, Array, Jacobian]:
        mean, jacobian = self._system.step(self._mode, gaussian.mean, inputs)
        return mean, propagated(jacobian, gaussian.covariance), jacobian
