"""Clustering past estimates gives a few representative modes (Thai and Bayen 2015, V-B)."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans, vq

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.estimators.kalman.window_gaussian import WindowGaussian
from mhe_traffic.estimators.multimodel.bank import Choice
from mhe_traffic.models.hybrid.banks import NEAR_STDS, OwnMode, leads_over_rivals
from mhe_traffic.models.hybrid.system import HybridSystem

CLUSTERS = 5  # as in the paper
_SMOOTHING = 1.0  # transitions added to each count
_MOST_CLUSTERED = 400  # states, taken evenly from the record
_RELEARN_S = 120.0
_MEMORY_S = 1800.0


class Clusters(NamedTuple):
    """Clusters have one mode per row. `log_transitions[i, j]` is from mode i to mode j."""

    modes: Indices
    log_transitions: Array
    log_shares: Array


def cluster(system: HybridSystem, states: Array, count: int) -> Clusters:
    """Find at most `count` modes by k-means, from (steps, states) in time order.

    Clusters with one mode merge.
    """
    density = states[:, system.densities]
    sample = density[:: -(-len(density) // _MOST_CLUSTERED)]
    # Starting from light to heavy traffic needs no random numbers, so a resumed run repeats itself.
    ranks = ((np.arange(count) + 0.5) / count * len(sample)).astype(int)
    centres = kmeans(sample, sample[sample.sum(axis=1).argsort(kind="stable")[ranks]], thresh=0.1)[0]
    modes, of_centre = np.unique(system.chain.mode_of(centres), axis=0, return_inverse=True)
    visits = of_centre.ravel()[vq(density, centres)[0]]
    counts = np.full((len(modes), len(modes)), _SMOOTHING)
    np.add.at(counts, (visits[:-1], visits[1:]), 1)
    totals = counts.sum(axis=1)
    return Clusters(modes, np.log(counts / totals[:, None]), np.log(totals / totals.sum()))


class ClusteredModes(OwnMode):
    """This bank runs the modes of `clusters`, with their transitions."""

    has_memory = True

    def __init__(self, system: HybridSystem, clusters: Clusters) -> None:
        super().__init__(system)
        self.clusters = clusters

    def choose(self, estimate: WindowGaussian, present: Indices) -> Choice:
        modes, log_transitions, log_shares = self.clusters
        return Choice(modes, log_transitions if np.array_equal(modes, present) else log_shares)


class RecentModes(ClusteredModes):
    """This bank clusters its own latest estimates, with what followed their nearest neighbour in `history`.

    A few clusters cannot have every queue's tail in the right cell. So a cluster's mode counts only at the
    boundaries where the estimate leaves room for it.

    Args:
        history: the states of successive steps of earlier days, one per row; it may have no rows.
    """

    def __init__(self, system: HybridSystem, time_step_s: float, history: Array) -> None:
        super().__init__(system, Clusters(np.empty(0, dtype=np.int8), np.empty(0), np.empty(0)))
        self._history = history
        self._period = max(round(_RELEARN_S / time_step_s), CLUSTERS)
        self._memory = round(_MEMORY_S / _RELEARN_S) * self._period
        self._states: list[Array] = []

    def choose(self, estimate: WindowGaussian, present: Indices) -> Choice:
        own = self.system.mode_of(estimate.mean)
        modes, log_transitions, log_shares = self.clusters
        if not len(modes):
            return Choice(own[None], np.zeros(1))
        possible = leads_over_rivals(self.system, estimate).min(axis=0) >= -NEAR_STDS
        guided = np.where(possible[np.arange(len(own)), modes], modes, own)
        return Choice(guided, log_transitions if len(modes) == len(present) else log_shares)

    def learn(self, state: Array) -> None:
        self._states.append(state.copy())
        if len(self._states) % self._period == 0:
            self._states = self._states[-self._memory :]
            self.clusters = cluster(self.system, np.array([*self._states, *self._ahead_of(state)]), CLUSTERS)

    def snapshot(self) -> dict[str, np.ndarray]:
        return {**self.clusters._asdict(), "states": np.array(self._states)}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        self.clusters = Clusters(*(np.array(snapshot[name]) for name in Clusters._fields))
        self._states = list(np.array(snapshot["states"]))

    def _ahead_of(self, state: Array) -> Array:
        distances = ((self._history - state)[:, self.system.densities] ** 2).sum(axis=1)
        nearest = distances.argmin() if len(distances) else 0
        return self._history[nearest : nearest + 2 * self._period]
