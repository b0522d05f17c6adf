"""The extended Kalman filters inside an IMM, on covariance matrices or on their roots."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.covariance import Covariance
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.bank import Bank, ModelBank
from mhe_traffic.estimators.kalman.covariance_form import LinearOutputs
from mhe_traffic.estimators.kalman.filter import InnovationStatistics, finite
from mhe_traffic.estimators.kalman.gaussian import add_noise, condition, propagated, square_root
from mhe_traffic.estimators.kalman.readings import innovation_covariance
from mhe_traffic.estimators.kalman.square_root import LinearReadings, RootBelief, conditioned, process_of
from mhe_traffic.estimators.kalman.steps import predict
from mhe_traffic.estimators.kalman.transform import Maps
from mhe_traffic.estimators.kalman.triangle import triangle_of
from mhe_traffic.estimators.switching import ModeNoises


class CovarianceMembers:
    """For any bank, however large. A member's `spread` is its covariance matrix."""

    key = "covariances"  # in a snapshot

    def __init__(self, bank: Bank) -> None:
        self.bank = bank

    def first(self, covariance: Covariance) -> Array:
        return covariance.matrix()

    def of_matrix(self, covariance: Array) -> Array:
        return covariance

    def matrix(self, spread: Array) -> Array:
        return spread

    def merged(self, weights: Array, means: Array, spreads: Array) -> tuple[Array, Array]:
        """The mean and spread of Gaussians whose weights sum to 1."""
        mean, covariance = weights @ means, np.tensordot(weights, spreads, 1)
        if len(means) > 1:
            apart = (means - mean) * np.sqrt(weights)[:, None]
            covariance += apart.T @ apart
        return mean, covariance

    def predicted(
        self, modes: Indices, starts: Array, spreads: Array, inputs: Array, noises: ModeNoises
    ) -> Iterator[tuple[Array, Array]]:
        """Each mode's next mean and spread, from its own start or from one that all share."""
        steps = self.bank.steps(modes, np.broadcast_to(starts, (len(modes), starts.shape[1])), inputs)
        moments = [
            noises.of(mode).process_moments(start, inputs) for mode, start in zip(modes, starts, strict=False)
        ]
        for mode, (mean, slope), spread, (shift, std) in zip(modes, steps, cycle(spreads), cycle(moments)):
            covariance = propagated(slope, spread)
            add_noise(covariance, std, noises.of(mode).process.correlation)
            yield mean + shift, covariance

    def conditioned(
        self, mean: Array, spread: Array, read: LinearOutputs, seen: Observation, variances: Array
    ) -> tuple[Array, Array, InnovationStatistics]:
        cross = spread @ read.slopes
        together = finite(read.slopes.T @ cross + read.left_out, "output")
        together, is_accurate = innovation_covariance(seen, variances, together)
        mean, spread, surprise = condition(mean, spread, cross, together, seen.values - read.mean)
        return mean, spread, surprise._replace(is_accurate=is_accurate)


class RootMembers(CovarianceMembers):
    """For a `SwitchingModel`, and exact for any variances. A member's `spread` is a lower triangular root."""

    key = "roots"

    def __init__(self, bank: ModelBank) -> None:
        super().__init__(bank)
        self._maps = [Maps(model) for model in bank.models]

    def first(self, covariance: Covariance) -> Array:
        return covariance.root()

    def of_matrix(self, covariance: Array) -> Array:
        return square_root(covariance)

    def matrix(self, spread: Array) -> Array:
        return spread @ spread.T

    def merged(self, weights: Array, means: Array, spreads: Array) -> tuple[Array, Array]:
        mean, shares = weights @ means, np.sqrt(weights)
        return mean, triangle_of(np.hstack([*(shares[:, None, None] * spreads), (means - mean).T * shares]))

    def predicted(
        self, modes: Indices, starts: Array, spreads: Array, inputs: Array, noises: ModeNoises
    ) -> Iterator[tuple[Array, Array]]:
        for mode, start, root in zip(modes, starts, spreads, strict=True):
            maps = self._maps[mode]
            process = process_of(maps.model, noises.of(mode), start, inputs)
            yield predict(maps.step, self._maps[0].bounds, process, start, root, inputs, 0)

    def conditioned(
        self, mean: Array, spread: Array, read: LinearOutputs, seen: Observation, variances: Array
    ) -> tuple[Array, Array, InnovationStatistics]:
        left_out = (
            square_root(np.asarray(read.left_out)) if np.any(read.left_out) else np.empty((len(seen), 0))
        )
        linear = LinearReadings(read.mean, finite(read.slopes.T @ spread, "output"), left_out)
        belief, surprise = conditioned(RootBelief(mean, spread, len(mean)), seen, linear, variances)
        return belief.mean, belief.root, surprise
