"""A few representative modes, found by clustering past estimates (Thai and Bayen 2015, V-B)."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans, vq

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.noise import ModelNoise
from mhe_traffic.estimators.bank import Choice
from mhe_traffic.estimators.multimodel.mixture import Mixture
from mhe_traffic.traffic.hybrid.banks import OwnMode
from mhe_traffic.traffic.hybrid.model import HybridModel
from mhe_traffic.traffic.hybrid.system import HybridSystem

CLUSTER_COUNTS = (1, 2, 3, 5, 8, 12, 20)
_SMOOTHING = 1.0  # transitions added to each count
_MOST_CLUSTERED = 400  # states, taken evenly from the record
_BLOCKS = 8  # every other block of the record is held out
_WORTHWHILE = 0.1  # gain in log-likelihood per step
_RELEARN_S, _MEMORY_S = 120.0, 1800.0


class Clusters(NamedTuple):
    """One mode per row. `log_transitions[i, j]` is from mode i to mode j."""

    modes: Indices
    log_transitions: Array
    log_shares: Array


def cluster(system: HybridSystem, states: Array, count: int) -> Clusters:
    """At most `count` modes, from the states of successive steps. Clusters with the same mode are one."""
    density = states[:, system.densities]
    sample = density[:: -(-len(density) // _MOST_CLUSTERED)]
    # Starting from light to heavy traffic needs no random numbers, so a resumed run repeats itself.
    ranks = ((np.arange(count) + 0.5) / count * len(sample)).astype(int)
    centres = kmeans(sample, sample[sample.sum(axis=1).argsort(kind="stable")[ranks]], thresh=0.1)[0]
    modes, of_centre = np.unique(system.chain.mode_on_diagrams(centres), axis=0, return_inverse=True)
    visits = of_centre.ravel()[vq(density, centres)[0]]
    counts = np.full((len(modes), len(modes)), _SMOOTHING)
    np.add.at(counts, (visits[:-1], visits[1:]), 1)
    totals = counts.sum(axis=1)
    return Clusters(modes, np.log(counts / totals[:, None]), np.log(totals / totals.sum()))


def log_likelihood(road: HybridModel, clusters: Clusters, states: Array) -> float:
    """Of successive states, less a constant, if they switch among these modes with the model's errors."""
    noise, before, after = ModelNoise(road.noise, road.model), states[:-1], states[1:]
    std = noise.process.std * noise.process_factors(before)
    fits = np.empty((len(before), len(clusters.modes)))
    for column, (slope, offset) in enumerate(road.affine(clusters.modes)):
        misses = (after - offset).T - slope @ before.T
        fits[:, column] = -((noise.process.whitener @ (misses / std.T)) ** 2).sum(axis=0) / 2
    forward = clusters.log_shares
    for fit in fits:
        forward = np.logaddexp.reduce((forward + fit)[:, None] + clusters.log_transitions)
    return float(np.logaddexp.reduce(forward))


def best_clusters(road: HybridModel, states: Array) -> Clusters:
    """The fewest that make held-out stretches of the record about as likely as any number does."""
    if len(states) < 2 * _BLOCKS:
        return cluster(road.system, states, 1)
    blocks = np.array_split(states, _BLOCKS)
    taught, held_out = np.concatenate(blocks[::2]), blocks[1::2]
    trials = (cluster(road.system, taught, count) for count in CLUSTER_COUNTS)
    scores = np.array([sum(log_likelihood(road, trial, block) for block in held_out) for trial in trials])
    good_enough = scores >= scores.max() - _WORTHWHILE * sum(map(len, held_out))
    return cluster(road.system, states, CLUSTER_COUNTS[good_enough.argmax()])


class ClusteredModes(OwnMode):
    """The modes of `clusters`, with their transitions."""

    has_memory = True

    def __init__(self, system: HybridSystem, clusters: Clusters) -> None:
        super().__init__(system)
        self.clusters = clusters

    def choose(self, belief: Mixture) -> Choice:
        modes, log_transitions, log_shares = self.clusters
        if not len(modes):
            return super().choose(belief)
        return Choice(modes, log_transitions if np.array_equal(modes, belief.modes) else log_shares)


class RecentModes(ClusteredModes):
    """Clusters its own latest estimates, again and again. Until it has some, it runs the estimate's mode."""

    def __init__(self, road: HybridModel) -> None:
        super().__init__(road.system, Clusters(np.empty(0, dtype=np.int8), np.empty(0), np.empty(0)))
        self._road = road
        self._period = max(round(_RELEARN_S / road.time_step_s), 2 * _BLOCKS)
        self._memory = round(_MEMORY_S / _RELEARN_S) * self._period
        self._states: list[Array] = []

    def learn(self, state: Array) -> None:
        self._states.append(state.copy())
        if len(self._states) % self._period == 0:
            self._states = self._states[-self._memory :]
            self.clusters = best_clusters(self._road, np.array(self._states))

    def snapshot(self) -> dict[str, np.ndarray]:
        return {**self.clusters._asdict(), "states": np.array(self._states)}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        self.clusters = Clusters(*(np.array(snapshot[name]) for name in Clusters._fields))
        self._states = list(np.array(snapshot["states"]))
