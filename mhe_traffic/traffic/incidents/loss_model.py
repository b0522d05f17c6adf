"""The statistical model of a road, with a loss of flow at each cell boundary for MHE to find incidents by.

A loss cannot be negative and costs in proportion to its size, so it is zero unless the readings insist.
The window stays a bounded QP, and needs no list of incidents.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.incidents.modes import lanes_that_cost
from mhe_traffic.traffic.incidents.witness import WatchfulModel
from mhe_traffic.traffic.models.road_model import ghost_fields
from mhe_traffic.traffic.models.statistical import Block, StatisticalModel
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.schemes.scheme import Scheme

# For a cell of 200 m. A loss shows less in a longer cell, so there it is freer and cheaper.
_LOSS_STD, _PENALTY_PER_S = 0.18, 0.05
_LOSS_MEMORY_S = 400.0
_BRAKING_S = 30.0
_STORAGE_LOST = 0.8  # of the loss; less than all, so that a closed road has a finite density
_SUSPICIOUS_LOSS = 0.1


class LossModel(StatisticalModel, WatchfulModel):
    """Adds the slow states `loss`: the share of the outflow held back, in each main cell but the last."""

    def __init__(self, dynamics: Scheme) -> None:
        self._relative_lengths = dynamics.grid.length_m[: dynamics.grid.n_main - 1] / 200
        super().__init__(dynamics)
        penalty = np.zeros(self.model.n_states)
        penalty[self.slices["loss"]] = _PENALTY_PER_S * self.time_step_s / self._relative_lengths
        self.noise = replace(self.noise, penalty=penalty)

    def suspected(self, estimate: Estimate) -> Array:
        """Between detectors a loss spreads over neighbouring cells. The one with the most stands for them."""
        loss = np.r_[0, estimate.state[self.slices["loss"]], 0, 0]
        around = np.array([loss[:-2], loss[1:-1], loss[2:]])
        together, suspected = 1 - (1 - around).prod(axis=0), np.zeros(self.grid.n_main)
        for cell in np.flatnonzero((around.argmax(axis=0) == 1) & (together >= _SUSPICIOUS_LOSS)):
            suspected[cell] = lanes_that_cost(together[cell], self.grid.lanes[cell])
        return suspected

    def _slow_blocks(self) -> dict[str, Block]:
        std = _LOSS_STD * np.sqrt(self._relative_lengths)
        return {**super()._slow_blocks(), "loss": Block(0, 1, std, sp.identity(len(std)), _LOSS_MEMORY_S)}

    def _step(self, state: dict[str, Values]) -> Values:
        grid, loss, splits, density = self.grid, state["loss"], state["split"], state["density"]
        # The lanes that stay open hold all of a cell's vehicles, so the scheme sees it as more crowded.
        narrowed = ops.stack([loss, np.zeros((grid.n_cells - len(self._relative_lengths), 1))])
        crowded = density / (1 - _STORAGE_LOST * narrowed)
        following = super()._step({**state, "density": crowded})
        flows = self.dynamics.flows(*ghost_fields(grid, crowded, state["speed"], splits), splits)
        held = grid.network.net_inflow(ops.combine(self._connections(), loss) * flows)
        following[self.slices["density"], :] += density - crowded - self.dynamics.hours_per_km * held
        # Drivers brake at an obstacle at once, so that slow probes tell of it before a queue has grown.
        following[self.slices["speed"], :] *= 1 + narrowed * np.expm1(-self.time_step_s / _BRAKING_S)
        return following

    def _connections(self) -> sp.csc_matrix:
        """Ones where a connection of the network, a row, is the one that a loss acts on."""
        senders, receivers = self.grid.network.senders, self.grid.network.receivers
        along = np.flatnonzero((receivers == senders + 1) & (receivers < self.grid.n_main))
        shape = len(senders), len(self._relative_lengths)
        return sp.csc_matrix((np.ones(len(along)), (along, senders[along])), shape=shape)
