"""A model's states as named blocks, each with its bounds and its errors."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.covariance import Covariance, chain_whitener
from mhe_traffic.traffic.ops import Values


@dataclass(frozen=True, eq=False)
class Block:
    """One kind of state, with an entry at each of `position_m` along the main line.

    A slow one, with a `memory_s`, wanders by `std` around its `mean`. Otherwise `std` is one step's error.
    Errors along a chain are correlated as exp(−distance / `reach_m`).
    """

    position_m: Array
    lower: ArrayLike
    upper: ArrayLike
    std: ArrayLike
    memory_s: float = 0.0
    mean: ArrayLike = 0.0
    reach_m: float = 0.0
    spacing_m: ArrayLike = np.inf  # from the entry before; infinite where a chain starts

    def whitener(self) -> sp.csc_matrix:
        apart_m = np.broadcast_to(self.spacing_m, self.position_m.shape)
        return chain_whitener(np.exp(-apart_m / self.reach_m) if self.reach_m else np.zeros(len(apart_m)))


class Blocks:
    """Blocks end to end in one state vector. `slices` tells where each lies."""

    def __init__(self, blocks: Mapping[str, Block], time_step_s: float) -> None:
        self._blocks = {name: block for name, block in blocks.items() if len(block.position_m)}
        ends = np.cumsum([len(block.position_m) for block in blocks.values()]).tolist()
        self.slices = {
            name: slice(end - len(blocks[name].position_m), end)
            for name, end in zip(blocks, ends, strict=True)
        }
        self.size: int = ends[-1]
        memory_s = self.gathered("memory_s")
        self.slow = memory_s > 0
        self._kept = np.exp(-time_step_s / np.where(self.slow, memory_s, np.inf)) * self.slow
        self._whitener = sp.block_diag([block.whitener() for block in self._blocks.values()], format="csc")

    def gathered(self, attribute: str) -> Array:
        """An attribute of the blocks, with one value per state."""
        blocks = self._blocks.values()
        return np.concatenate(
            [np.broadcast_to(getattr(b, attribute), b.position_m.shape) for b in blocks], dtype=float
        )

    def named(self, x: Values) -> dict[str, Values]:
        return {name: x[part, :] for name, part in self.slices.items()}

    def faded(self, x: Values) -> Values:
        """The slow states, a step later."""
        slow = np.flatnonzero(self.slow)
        kept, mean = self._kept[slow, None], self.gathered("mean")[slow, None]
        return kept * x[slow.tolist(), :] + (1 - kept) * mean

    def errors(self, std: Array) -> Covariance:
        return Covariance(std, self._whitener)

    def step_errors(self) -> Covariance:
        return self.errors(self.gathered("std") * np.sqrt(1 - self._kept**2))
