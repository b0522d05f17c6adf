"""The modes of a road with incidents, and their transitions."""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.traffic.blockage import MOST_BLOCKED
from mhe_traffic.traffic.grid import Grid


class IncidentModes:
    """Mode 0 is the clear road. In each other mode, `blocked[mode]` lanes of `cell[mode]` are shut."""

    def __init__(self, grid: Grid) -> None:
        self._n_main = grid.n_main
        counts = np.clip(np.round(grid.lanes[: grid.n_main]), 1, MOST_BLOCKED).astype(int)
        self.cell = np.r_[0, np.arange(grid.n_main).repeat(counts)]
        self.blocked = np.concatenate([[0], *(np.arange(1, count + 1) for count in counts)])

    def __len__(self) -> int:
        return len(self.cell)

    def transitions(self, starting: float, clearing: float, rarer: float) -> sp.csr_matrix:
        """From the probabilities of one step. There is one incident at a time."""
        count, odds = len(self) - 1, float(rarer) ** -self.blocked[None, 1:]
        from_clear = [np.array([[1 - starting]]), starting * odds / odds.sum()]
        from_incident = [np.full((count, 1), clearing), (1 - clearing) * sp.identity(count)]
        return sp.bmat([from_clear, from_incident], format="csr")

    def lanes_blocked(self, mode: int) -> Array:
        """In each main-line cell."""
        return np.where(np.arange(self._n_main) == self.cell[mode], float(self.blocked[mode]), 0.0)
