"""Ways to choose, from the present estimate, the modes that an IMM runs next (Thai and Bayen 2015, V)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.estimators.bank import Bank, Choice
from mhe_traffic.estimators.multimodel.mixture import Mixture
from mhe_traffic.traffic.hybrid import partition
from mhe_traffic.traffic.hybrid.model import HybridModel


class OwnMode(Bank):
    """Only the mode that holds the estimate, which makes the IMM an extended Kalman filter."""

    has_memory = False

    def __init__(self, road: HybridModel) -> None:
        self.road, self.model, self.chain = road, road.model, road.chain

    def choose(self, belief: Mixture) -> Choice:
        own = self.chain.mode_of(belief.mean[self.road.densities])
        modes = np.concatenate([own[None], self._others(own, belief)])
        return Choice(modes, np.zeros(len(modes)))

    def steps(self, modes: Indices, states: Array, inputs: Array) -> Iterator[tuple[Array, Any]]:
        for (slope, offset), state in zip(self.road.affine(modes), states, strict=True):
            yield slope @ state + offset, slope

    def _others(self, own: Indices, belief: Mixture) -> Indices:
        return own[None][:0]


class AdjacentModes(OwnMode):
    """That mode and all that share a facet with it, equally likely."""

    def _others(self, own: Indices, belief: Mixture) -> Indices:
        return partition.adjacent_modes(self.chain, own)


class NearModes(AdjacentModes):
    """Only those whose facet lies within `tolerance` · √2 standard deviations of the estimate."""

    def __init__(self, road: HybridModel, tolerance: float = 1.0) -> None:
        super().__init__(road)
        self.tolerance = tolerance

    def _others(self, own: Indices, belief: Mixture) -> Indices:
        boundaries, _, terms = partition.facets(self.chain, own)
        return super()._others(own, belief)[
            _margins(belief, boundaries, terms) <= self.tolerance * np.sqrt(2)
        ]


class AllModes(OwnMode):
    """Every feasible mode, each about as likely as it is that the state lies in it."""

    def __init__(self, road: HybridModel) -> None:
        super().__init__(road)
        self._modes = partition.all_modes(self.chain)

    def choose(self, belief: Mixture) -> Choice:
        # Each region must beat its two rivals. These chances are taken as independent.
        table, boundaries = self.chain.flux_table, np.arange(self.chain.n_cells + 1)
        leads = np.array([table - np.roll(table, turn, axis=1) for turn in (1, 2)])
        log_chances = log_ndtr(_margins(belief, boundaries[:, None], leads)).sum(axis=0)
        return Choice(self._modes, log_chances[boundaries, self._modes].sum(axis=1))


def _margins(belief: Mixture, boundaries: Indices, terms: Array) -> Array:
    """By how many standard deviations the estimate meets conditions in the form of `Facets`."""
    (a, b, c), up, down, covariance = np.moveaxis(terms, -1, 0), boundaries, boundaries + 1, belief.covariance
    variance = a**2 * covariance[up, up] + 2 * a * b * covariance[up, down] + b**2 * covariance[down, down]
    return -(a * belief.mean[up] + b * belief.mean[down] + c) / np.sqrt(variance)
