"""The Kalman filter and smoother in square-root form, which is exact for any variances."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.estimate import StandardDeviations
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.kalman.filter import NO_INNOVATIONS, InnovationStatistics, finite, input_of
from mhe_traffic.estimators.kalman.projection import Projection
from mhe_traffic.estimators.kalman.readings import near, robust_variances, span_weights
from mhe_traffic.estimators.kalman.steps import Process, predict
from mhe_traffic.estimators.kalman.transform import Maps, transform
from mhe_traffic.estimators.kalman.triangle import condition, triangle_of

_NOTHING = np.empty(0)


class RootBelief(NamedTuple):
    """A Gaussian over the states of the latest steps, newest first, with a square root.

    The states of the latest k steps depend on the first k · `size` sources alone.
    While smoothing, its last `sources` quantities are the sources of the step before.
    """

    joint_mean: Array
    root: Array
    size: int
    sources: int = 0

    @property
    def means(self) -> Array:
        """One row per step, oldest first."""
        return self.joint_mean[: len(self.root) - self.sources].reshape(-1, self.size)[::-1]

    @property
    def mean(self) -> Array:
        return self.joint_mean[: self.size]

    @property
    def covariance(self) -> Array:
        root = self.root[: self.size, : self.size]
        return root @ root.T

    def last_covariance(self) -> Array:
        return self.covariance

    def root_of(self, row: int) -> Array:
        """Of one of `means`, on the sources that it depends on."""
        end = self.size * (len(self.means) - range(len(self.means))[row])
        return np.ascontiguousarray(self.root[end - self.size : end, :end])

    def latest(self, rows: int) -> RootBelief:
        states, kept = len(self.root) - self.sources, rows * self.size
        if kept >= states:
            return self
        which = np.r_[:kept, states : len(self.root)]
        root = triangle_of(self.root[which]) if self.sources else self.root[:kept, :kept].copy()
        return self._replace(joint_mean=self.joint_mean[which], root=root)

    def with_sources(self) -> RootBelief:
        """With its sources as further quantities, so that the next step tells how they follow."""
        count = len(self.root)
        root = np.block([[self.root, np.zeros((count, count))], [np.eye(count), np.zeros((count, count))]])
        return RootBelief(np.r_[self.joint_mean, np.zeros(count)], root, self.size, count)

    def without_sources(self) -> RootBelief:
        count = len(self.root) - self.sources
        return RootBelief(self.joint_mean[:count], self.root[:count, :count].copy(), self.size)

    def arrays(self) -> dict[str, np.ndarray]:
        return {"means": self.means, "root": self.root}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> RootBelief:
        means, root = np.array(arrays["means"], dtype=float), np.array(arrays["root"], dtype=float, order="C")
        if means.ndim != 2 or root.shape != (means.size, means.size):
            raise ValueError("its means and root do not match")
        return cls(means[::-1].flatten(), root, means.shape[1])


class LinearReadings(NamedTuple):
    """What the sensors would read without error: its mean, its root on a belief's sources, and on others."""

    expected: Array
    moved: Array
    bends: Array

    @property
    def spread(self) -> Array:
        return self.moved @ self.moved.T + self.bends @ self.bends.T


class SquareRootForm:
    """Its work grows with the cube of the states in a belief, those of earlier steps included."""

    def __init__(self, maps: Maps, projection: Projection | None = None) -> None:
        self.maps, self.model, self.projection = maps, maps.model, projection

    def predict(self, belief: RootBelief, inputs: Array, noise: ModelNoise) -> RootBelief:
        """With the next state before the present quantities."""
        process, kept = process_of(self.model, noise, belief.mean, inputs), len(belief.root)
        mean, root = predict(self.maps.step, self.maps.bounds, process, *belief[:2], inputs, kept)
        mean[: belief.size] = self.model.clip(finite(mean[: belief.size], "step", self.model))
        return belief._replace(joint_mean=mean, root=finite(root, "slope", self.model))

    def update(
        self, belief: RootBelief, observation: Observation, inputs: Array, noise: ModelNoise
    ) -> tuple[RootBelief, InnovationStatistics]:
        surprise = NO_INNOVATIONS
        if len(observation):
            linear = self.linear_readings(belief, observation, inputs)
            variances = robust_variances(noise, observation, linear.expected, linear.spread)
            belief, surprise = conditioned(belief, observation, linear, variances)
        mean, root = self.projection(*belief[:2], inputs[-1]) if self.projection else belief[:2]
        belief = belief._replace(joint_mean=mean.copy(), root=root)
        belief.means[:] = self.model.clip(belief.means)
        return belief, surprise

    def linear_readings(self, belief: RootBelief, observation: Observation, inputs: Array) -> LinearReadings:
        weights, which = span_weights(observation, len(belief.means)), observation.outputs
        count, sources = len(which), len(weights) * belief.size
        expected, moved = np.zeros(count), np.zeros((count, sources))
        bends = np.zeros((count, sources + 1 if self.maps.reach else 0))
        for row in range(-len(weights), 0):
            root = np.zeros((belief.size, sources))
            root[:, : -row * belief.size] = belief.root_of(row)
            mean, *roots = self._outputs(belief.means[row], input_of(inputs, row), root)
            expected += weights[row] * near(mean[which], observation.values, self.model.is_angle[which])
            for total, part in zip((moved, bends), roots, strict=True):
                total += weights[row][:, None] * part[which]
        return LinearReadings(*(finite(part, "output", self.model) for part in (expected, moved, bends)))

    def spread(self, belief: RootBelief, inputs: Array, row: int) -> StandardDeviations:
        """Of one of the belief's rows."""
        row = range(-len(belief.means), 0)[row]
        return self._spread(belief.means[row], belief.root_of(row), input_of(inputs, row))

    def smoothed(
        self, beliefs: Sequence[RootBelief], inputs: Sequence[Array]
    ) -> list[tuple[Array, Array, StandardDeviations]]:
        """The mean, covariance and spread of each step given all, from beliefs that hold earlier sources.

        The pass of Rauch, Tung and Striebel, on the sources in place of the states: it inverts nothing.
        """
        count = len(beliefs[-1].root) - beliefs[-1].sources
        shift, root, steps = np.zeros(count), np.eye(count), []
        for belief, given in zip(reversed(beliefs), reversed(inputs), strict=True):
            count = len(shift)
            own = belief.root[: belief.size, :count]
            mean, state_root = belief.mean + own @ shift, triangle_of(own @ root)
            mean = self.model.clip(self.projection.held(mean, state_root, given) if self.projection else mean)
            steps.append((mean, state_root @ state_root.T, self._spread(mean, state_root, given)))
            through, apart = belief.root[count:, :count], belief.root[count:, count:]
            shift, root = (
                belief.joint_mean[count:] + through @ shift,
                triangle_of(np.c_[through @ root, apart]),
            )
        return steps[::-1]

    def _outputs(self, mean: Array, inputs: Array, root: Array) -> tuple[Array, Array, Array]:
        return transform(self.maps.output, self.maps.bounds, mean.copy(), inputs, _NOTHING, root)

    def _spread(self, mean: Array, root: Array, inputs: Array) -> StandardDeviations:
        outputs = (
            self.model.linearize(mean, inputs).C @ root
            if self.maps.reach
            else self._outputs(mean, inputs, root)[1]
        )
        return StandardDeviations(np.sqrt(np.vecdot(root, root)), np.sqrt(np.vecdot(outputs, outputs)))


def process_of(model: Model, noise: ModelNoise, state: Array, inputs: Array) -> Process:
    mean, std = noise.process_moments(state, inputs)
    return Process(mean, std[:, None] * noise.process.correlation_factor, not model.n_disturbances)


def conditioned(
    belief: RootBelief, observation: Observation, linear: LinearReadings, variances: Array
) -> tuple[RootBelief, InnovationStatistics]:
    """Not clipped."""
    own, stds, misses = linear.bends, np.sqrt(variances), observation.values - linear.expected
    if observation.correlation_factor is not None:
        own, stds = (
            np.ascontiguousarray(np.c_[own, stds[:, None] * observation.correlation_factor]),
            np.zeros_like(stds),
        )
    mean, root, whitened, squares, log_likelihood = condition(
        *belief[:2], linear.expected, misses, linear.moved, own, stds, True
    )
    return belief._replace(joint_mean=mean, root=root), InnovationStatistics(
        misses, squares, log_likelihood, whitened=whitened
    )
