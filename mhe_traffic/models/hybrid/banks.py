"""Ways to choose, from the present estimate, the modes that an IMM runs next (Thai and Bayen 2015, V)."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError
from mhe_traffic.estimators.bank import Bank, Choice
from mhe_traffic.estimators.multimodel.mixture import Mixture
from mhe_traffic.models.hybrid import partition
from mhe_traffic.models.hybrid.chain import Chain
from mhe_traffic.models.hybrid.system import HybridSystem

MAX_MODES = 1000
REACH = np.sqrt(2)  # standard deviations, at the paper's tolerance of 1


class OwnMode(Bank):
    """Only the mode that holds the estimate, which makes the IMM an extended Kalman filter."""

    has_memory = False

    def __init__(self, system: HybridSystem) -> None:
        self.system, self.model, self.chain = system, system.model, system.chain

    def choose(self, belief: Mixture) -> Choice:
        own = self.system.mode_of(belief.mean)
        modes = np.concatenate([own[None], self._others(own, belief)])
        return Choice(modes, np.zeros(len(modes)))

    def steps(self, modes: Indices, states: Array, inputs: Array) -> Iterator[tuple[Array, Any]]:
        return self.system.steps(modes, states, inputs)

    def _others(self, own: Indices, belief: Mixture) -> Indices:
        return own[None][:0]


class AdjacentModes(OwnMode):
    """That mode and all that share a facet with it, equally likely."""

    def _others(self, own: Indices, belief: Mixture) -> Indices:
        return partition.adjacent_modes(self.chain, own)


class NearModes(AdjacentModes):
    """Only those whose facet lies within `tolerance` · √2 standard deviations of the estimate."""

    def __init__(self, system: HybridSystem, tolerance: float = 1.0) -> None:
        super().__init__(system)
        if not tolerance >= 0:
            raise InputError("the tolerance must not be negative")
        self.tolerance = tolerance

    def _others(self, own: Indices, belief: Mixture) -> Indices:
        boundaries, _, terms = partition.facets(self.chain, own)
        return super()._others(own, belief)[
            _margins(self.system, belief, boundaries, terms) <= self.tolerance * REACH
        ]


class AllModes(OwnMode):
    """Every feasible mode, each about as likely as it is that the state lies in it."""

    def __init__(self, system: HybridSystem) -> None:
        super().__init__(system)
        check_few_modes(self.chain)
        self._modes = partition.all_modes(self.chain)

    def choose(self, belief: Mixture) -> Choice:
        # The chances that a region beats its two rivals, and those of the boundaries, count as independent.
        log_chances = log_ndtr(leads_over_rivals(self.system, belief)).sum(axis=0)
        return Choice(self._modes, log_chances[np.arange(len(log_chances)), self._modes].sum(axis=1))


def leads_over_rivals(system: HybridSystem, belief: Mixture) -> Array:
    """[rival, boundary, region]: by how many standard deviations a region's flow is below a rival's."""
    table = system.chain.flux_table
    differences = np.array([table - np.roll(table, turn, axis=1) for turn in (1, 2)])
    return _margins(system, belief, np.arange(len(table))[:, None], differences)


def check_few_modes(chain: Chain) -> None:
    """Refuse a road whose modes are too many to run all."""
    count = partition.count_modes(chain)
    if count > MAX_MODES:
        shown = f"{count:,}" if count < 10**9 else f"{Decimal(count):.1e}"
        raise InputError(
            f"this road's {chain.n_cells:,} cells have {shown} modes, and an IMM takes up to {MAX_MODES:,} "
            "(7 equal cells); run the near modes (rimm2), or state fewer cells"
        )


def _margins(system: HybridSystem, belief: Mixture, boundaries: Indices, terms: Array) -> Array:
    """By how many standard deviations the estimate meets conditions in the form of `Facets`."""
    states, covariance = system.densities, belief.covariance
    density, nudge = belief.mean[states], 1e-6
    straight, nudged = system.chain.straightened(np.c_[density, density + nudge]).T
    (a, b, c), up, down = np.moveaxis(terms, -1, 0), boundaries, boundaries + 1
    margin = -(a * straight[up] + b * straight[down] + c)
    a, b = a * (nudged - straight)[up] / nudge, b * (nudged - straight)[down] / nudge
    up, down = states[up], states[down]
    variance = a**2 * covariance[up, up] + 2 * a * b * covariance[up, down] + b**2 * covariance[down, down]
    return margin / np.sqrt(np.maximum(variance, 1e-12))
