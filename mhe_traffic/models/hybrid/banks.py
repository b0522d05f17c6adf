"""These banks choose, from the present estimate, the modes that an IMM runs next (Thai and Bayen 2015, V).

On detector data a mode decides only how the covariance moves. `HybridSystem` says why, at `only_covariance`.
"""

from decimal import Decimal

import numpy as np
from scipy.special import log_ndtr

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError
from mhe_traffic.estimators.kalman.window_gaussian import WindowGaussian
from mhe_traffic.estimators.multimodel.bank import Bank, Choice
from mhe_traffic.models.hybrid import partition
from mhe_traffic.models.hybrid.chain import Chain
from mhe_traffic.models.hybrid.system import HybridSystem, ModeForm

MAX_MODES = 1000
_DIFFERENCE_VEH_KM = 1e-6  # for a derivative
NEAR_STDS = np.sqrt(2)  # standard deviations, at the paper's tolerance of 1


class OwnMode(Bank):
    """This bank runs only the mode that holds the estimate, which makes the IMM an extended Kalman filter."""

    has_memory = False

    def __init__(self, system: HybridSystem) -> None:
        self.system = system
        self.model = system.model
        self.chain = system.chain

    def choose(self, estimate: WindowGaussian, present: Indices) -> Choice:
        own = self.system.mode_of(estimate.mean)
        modes = np.concatenate([own[None], self._others(own, estimate)])
        return Choice(modes, np.zeros(len(modes)))

    def form(self, mode: Indices) -> ModeForm:
        return ModeForm(self.system, mode)

    def _others(self, own: Indices, estimate: WindowGaussian) -> Indices:
        return own[None][:0]


class AdjacentModes(OwnMode):
    """This bank runs the estimate's mode and all that share a facet with it, as equally likely."""

    def _others(self, own: Indices, estimate: WindowGaussian) -> Indices:
        return partition.adjacent_modes(self.chain, own)


class NearModes(AdjacentModes):
    """This bank keeps the adjacent modes whose facet is within `tolerance` · √2 standard deviations."""

    def __init__(self, system: HybridSystem, tolerance: float = 1.0) -> None:
        super().__init__(system)
        if not tolerance >= 0:
            raise InputError("the tolerance must not be negative")
        self.tolerance = tolerance

    def _others(self, own: Indices, estimate: WindowGaussian) -> Indices:
        boundaries, _, terms = partition.facets(self.chain, own)
        is_near = _margins(self.system, estimate, boundaries, terms) <= self.tolerance * NEAR_STDS
        return super()._others(own, estimate)[is_near]


class AllModes(OwnMode):
    """This bank runs every feasible mode, each about as likely as it is that the state lies in it."""

    def __init__(self, system: HybridSystem) -> None:
        super().__init__(system)
        check_few_modes(self.chain)
        self._modes = partition.all_modes(self.chain)

    def choose(self, estimate: WindowGaussian, present: Indices) -> Choice:
        # The probabilities that a region beats its two rivals, and those of the boundaries, count as
        # independent.
        log_probabilities = log_ndtr(leads_over_rivals(self.system, estimate)).sum(axis=0)
        return Choice(
            self._modes, log_probabilities[np.arange(len(log_probabilities)), self._modes].sum(axis=1)
        )


def leads_over_rivals(system: HybridSystem, estimate: WindowGaussian) -> Array:
    """Return the standard deviations by which a region's flow beats a rival's: [rival, boundary, region]."""
    table = system.chain.flux_table
    differences = np.array([table - np.roll(table, shift, axis=1) for shift in (1, 2)])
    return _margins(system, estimate, np.arange(len(table))[:, None], differences)


def check_few_modes(chain: Chain) -> None:
    """Refuse a road whose modes are too many to run all."""
    count = partition.count_modes(chain)
    if count > MAX_MODES:
        shown = f"{count:,}" if count < 10**9 else f"{Decimal(count):.1e}"
        raise InputError(
            f"this road's {chain.n_cells:,} cells have {shown} modes, and an IMM takes up to {MAX_MODES:,} "
            "(7 equal cells); run the near modes (rimm2), or state fewer cells"
        )


def _margins(system: HybridSystem, estimate: WindowGaussian, boundaries: Indices, terms: Array) -> Array:
    """Return by how many standard deviations the estimate meets inequalities in the form of `Facets`."""
    density = estimate.mean[system.densities]
    straight, perturbed = system.chain.straightened(np.c_[density, density + _DIFFERENCE_VEH_KM]).T
    a, b, c = np.moveaxis(terms, -1, 0)
    margin = -(a * straight[boundaries] + b * straight[boundaries + 1] + c)
    # Its gradient in the densities on the two sides of the boundary.
    a = a * (perturbed - straight)[boundaries] / _DIFFERENCE_VEH_KM
    b = b * (perturbed - straight)[boundaries + 1] / _DIFFERENCE_VEH_KM
    up = system.densities[boundaries]
    down = system.densities[boundaries + 1]
    covariance = estimate.covariance
    variance = a**2 * covariance[up, up] + 2 * a * b * covariance[up, down] + b**2 * covariance[down, down]
    return margin / np.sqrt(np.maximum(variance, 1e-12))
