"""A model's states are named blocks, each with its bounds and its noise."""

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
    """A block is one kind of state, with an entry at each of `position_m` along the main line.

    A slow block has a `memory_s`, and is a Gauss-Markov process with this `mean` and `std`. Otherwise `std`
    is that of one step's noise. Along a chain of entries, noise is correlated as exp(−distance /
    `correlation_m`).
    """

    position_m: Array
    lower: ArrayLike
    upper: ArrayLike
    std: ArrayLike
    memory_s: float = 0.0
    mean: ArrayLike = 0.0
    correlation_m: float = 0.0
    spacing_m: ArrayLike = np.inf  # from the entry before; infinite where a chain starts

    def whitener(self) -> sp.csc_matrix:
        """Return the sparse matrix that makes the block's noise independent."""
        apart_m = np.broadcast_to(self.spacing_m, self.position_m.shape)
        return chain_whitener(
            np.exp(-apart_m / self.correlation_m) if self.correlation_m else np.zeros(len(apart_m))
        )


class Blocks:
    """The blocks lie end to end in one state vector. `slices` says where each one is."""

    def __init__(self, blocks: Mapping[str, Block], time_step_s: float) -> None:
        self._blocks = {name: block for name, block in blocks.items() if len(block.position_m)}
        ends = np.cumsum([len(block.position_m) for block in blocks.values()]).tolist()
        self.slices = {
            name: slice(end - len(blocks[name].position_m), end)
            for name, end in zip(blocks, ends, strict=True)
        }
        self.size: int = ends[-1]
        memory_s = self.per_state("memory_s")
        self.slow = memory_s > 0
        self._decay = np.exp(-time_step_s / np.where(self.slow, memory_s, np.inf)) * self.slow
        self._whitener = sp.block_diag([block.whitener() for block in self._blocks.values()], format="csc")

    def per_state(self, attribute: str) -> Array:
        """Return an attribute of the blocks, with one value per state."""
        blocks = self._blocks.values()
        parts = [np.broadcast_to(getattr(block, attribute), block.position_m.shape) for block in blocks]
        return np.concatenate(parts, dtype=float)

    def named(self, x: Values) -> dict[str, Values]:
        """Split states in columns by block."""
        return {name: x[part, :] for name, part in self.slices.items()}

    def factors(self, by_block: Mapping[str, Array], steps: int) -> Array:
        """Gather (entries, steps) factors of some blocks into (steps, states). The others get 1."""
        factors = np.ones((steps, self.size))
        for name, factor in by_block.items():
            factors[:, self.slices[name]] = factor.T
        return factors

    def decayed(self, x: Values) -> Values:
        """Return the slow states a step later, when they have decayed towards their means."""
        slow = np.flatnonzero(self.slow)
        decay = self._decay[slow, None]
        mean = self.per_state("mean")[slow, None]
        return decay * x[slow.tolist(), :] + (1 - decay) * mean

    def covariance(self, std: Array) -> Covariance:
        """Return the covariance with these standard deviations and the blocks' correlations."""
        return Covariance(std, self._whitener)

    def process_covariance(self) -> Covariance:
        """Return the covariance of one step's noise, which keeps each slow block at its `std`."""
        return self.covariance(self.per_state("std") * np.sqrt(1 - self._decay**2))
