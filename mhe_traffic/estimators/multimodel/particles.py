"""A set of weighted particles stands for the distribution of a state and a mode."""

from typing import NamedTuple

import numpy as np

from mhe_traffic.core.angles import turns_to_mean
from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.estimators.multimodel.switching import inverse_cdf


class Particles(NamedTuple):
    """Each row is a particle, with its state, its mode and the log of its weight. The weights sum to 1.

    While smoothing, `previous` has the state from which each took its step.
    """

    states: Array
    modes: Indices
    log_weights: Array
    previous: Array | None = None

    @property
    def both_steps(self) -> Array:
        """Return the previous states, if they are kept, and then the present ones in further columns."""
        return self.states if self.previous is None else np.hstack([self.previous, self.states])

    def with_both_steps(self, values: Array) -> "Particles":
        """Replace `both_steps`."""
        size = self.states.shape[1]
        previous = None if self.previous is None else values[:, :size]
        return self._replace(states=values[:, -size:], previous=previous)

    def on_one_turn(self, is_angle: Mask) -> "Particles":
        """Put each state that is an angle within half a turn of its weighted circular mean.

        Unlike a Gaussian, particles may fit a compass at several turns at once.
        """
        if not is_angle.any():
            return self
        turns = turns_to_mean(self.states, is_angle, np.exp(self.log_weights))
        previous = None if self.previous is None else self.previous + turns
        return self._replace(states=self.states + turns, previous=previous)


def equal_log_weights(count: int) -> Array:
    """Return the logs of `count` equal weights."""
    return np.full(count, -np.log(count))


def effective_size(log_weights: Array) -> float:
    """Return how many equally weighted particles these are worth. The weights need not sum to 1."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def systematic_uniforms(count: int, rng: np.random.Generator) -> Array:
    """Return `count` evenly spaced numbers from [0, 1), with a random offset."""
    return (np.arange(count) + rng.random()) / count


def systematic_resampling(weights: Array, rng: np.random.Generator) -> Indices:
    """Return the parents of as many new particles as there are `weights`."""
    count = len(weights)
    only_group = np.zeros(count, int)
    return inverse_cdf(weights, np.array([0, count]), only_group, systematic_uniforms(count, rng))[0]
