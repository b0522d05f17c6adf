"""A model of a road that can be held in a mode, whatever its state."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.model import Model
from mhe_traffic.models.hybrid.chain import Chain
from mhe_traffic.traffic.ops import Values


class HybridSystem:
    """`model`, whose states numbered `densities` are those of the `chain`, ghosts included.

    `step_in_mode(x, u, mode)` is the model's step with the flows that a mode prescribes.
    """

    def __init__(
        self,
        model: Model,
        chain: Chain,
        densities: Indices,
        step_in_mode: Callable[[Values, Values, Values], Values],
    ) -> None:
        self.model, self.chain, self.densities = model, chain, densities
        own = model.n_inputs
        self._held = Model(
            lambda x, u: step_in_mode(x, u[:own, :], u[own:, :]),
            states=model.n_states,
            inputs=own + chain.n_cells + 1,
        )

    def mode_of(self, states: Array) -> Indices:
        """The mode that holds a state, or each row of states."""
        return self.chain.mode_on_diagrams(states[..., self.densities])

    def steps(self, modes: Indices, states: Array, inputs: Array) -> Iterator[tuple[Array, sp.csc_matrix]]:
        """For each mode and its row of `states`, the next state and its slope."""
        held = np.c_[np.broadcast_to(inputs, (len(modes), len(inputs))), modes]
        jacobian = self._held.disturbance_jacobian
        following, entries, _ = jacobian(states, held, np.empty((len(modes), 0)))
        return zip(following, (jacobian.result_matrix(1, row) for row in entries), strict=True)


class GuardedSystem(HybridSystem):
    """A mode decides only how errors spread. Vehicles move as demand and supply allow, in every mode.

    Held in a mode that its state is not in, a filter moves vehicles that are not there, and between two
    readings no likelihood tells it so.
    """

    def steps(self, modes: Indices, states: Array, inputs: Array) -> Iterator[tuple[Array, sp.csc_matrix]]:
        slopes = (slope for _, slope in super().steps(modes, states, inputs))
        return zip(self.model.step(states, inputs), slopes, strict=True)
