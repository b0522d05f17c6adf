"""Models that jump between modes by a Markov chain."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices, as_numbers
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise, disturbed_step


class MarkovChain:
    """`transitions[i, j]` is the probability that mode j follows mode i. The matrix may be sparse."""

    def __init__(self, transitions: Any) -> None:
        given = transitions if sp.issparse(transitions) else as_numbers(transitions, "transitions")
        if given.ndim != 2 or given.shape[0] != given.shape[1]:
            raise InputError(f"transitions has shape {given.shape}; expected one row and column per mode")
        self.matrix = sp.csr_matrix(given, dtype=float, copy=True)
        self.matrix.eliminate_zeros()
        self.n_modes: int = given.shape[0]
        if not (self.matrix.data > 0).all() or not np.allclose(self.matrix.sum(axis=1), 1, rtol=0, atol=1e-8):
            raise InputError("each row of transitions must hold probabilities that sum to 1")
        # With the diagonal stored even where it is zero, every mode has a predecessor to list.
        self._into = sp.csc_matrix(self.matrix + sp.identity(self.n_modes))
        self._targets = np.arange(self.n_modes).repeat(np.diff(self._into.indptr))
        with np.errstate(divide="ignore"):
            self._log_into = np.log(np.ravel(self.matrix[self._into.indices, self._targets]))

    def successors(self, mode: int) -> tuple[Indices, Array]:
        """The modes that can follow `mode`, and their probabilities."""
        row = slice(*self.matrix.indptr[mode : mode + 2])
        return self.matrix.indices[row], self.matrix.data[row]

    def following(self, modes: Indices, draws: Array) -> Indices:
        """A successor of each of `modes`, by one uniform draw each."""
        return self.matrix.indices[pick(self.matrix.data, self.matrix.indptr, modes, draws)[0]]

    def predicted(self, log_probabilities: Array) -> Array:
        """The modes' log-probabilities one step later."""
        return np.logaddexp.reduceat(self._log_joint(log_probabilities), self._into.indptr[:-1])

    def preceding(self, log_probabilities: Array, modes: Indices, draws: Array) -> tuple[Indices, Array]:
        """A predecessor of each of `modes`, given how likely each mode was; and what is left of the draws."""
        predicted = self.predicted(log_probabilities)[self._targets]
        reached = np.isfinite(predicted)
        shares = (self._into.indices == self._targets).astype(float)
        shares[reached] = np.exp(self._log_joint(log_probabilities)[reached] - predicted[reached])
        entries, left = pick(shares, self._into.indptr, modes, draws)
        return self._into.indices[entries], left

    def _log_joint(self, log_probabilities: Array) -> Array:
        return log_probabilities[self._into.indices] + self._log_into


def pick(shares: Array, starts: Indices, groups: Indices, draws: Array) -> tuple[Indices, Array]:
    """The entry of its group at which each draw from [0, 1) falls, and where within that entry.

    Group g is `shares[starts[g]:starts[g + 1]]`, which sum to 1.
    """
    edges = np.r_[0, shares.cumsum()]
    first, end = edges[starts[groups]], edges[starts[groups + 1]]
    places = np.minimum(first + draws * (end - first), np.nextafter(end, 0))
    entries = edges.searchsorted(places, side="right") - 1
    return entries, np.minimum((places - edges[entries]) / shares[entries], np.nextafter(1, 0))


class Switching(ABC):
    """x[k] = step(x[k-1], mode[k], u[k]) and y[k] = output(x[k], mode[k]), for many rows of states at once.

    `normal` is the model of mode 0. All modes share its sizes and bounds.
    """

    def __init__(self, normal: Model, transitions: Any) -> None:
        self.normal, self.chain = normal, MarkovChain(transitions)

    @abstractmethod
    def step(self, states: Array, modes: Indices, inputs: Array) -> Array:
        """The next state of each row, in that row's mode."""

    @abstractmethod
    def output(self, states: Array, modes: Indices, which: Indices) -> Array:
        """The outputs numbered `which` of each row, in that row's mode."""

    def disturbed(self, states: Array, modes: Indices, inputs: Array, errors: Array) -> Array:
        """`step` with each row's process noise."""
        return self.step(states, modes, inputs) + errors

    def output_under(self, states: Array, modes: Indices, which: Indices, inputs: Array) -> Array:
        """`output`, which may depend on the input."""
        return self.output(states, modes, which)


class SwitchingModel(Switching):
    """A model that jumps between modes by a Markov chain.

    Args:
        models: one `Model` per mode, all of the same sizes. The first one's bounds and angles hold for all.
        transitions: [i, j] is the probability that model j follows model i.
    """

    def __init__(self, models: Sequence[Model], transitions: Any) -> None:
        if len({(m.n_states, m.n_inputs, m.n_disturbances, m.n_outputs) for m in models}) != 1:
            raise InputError("give one model per mode, all with the same states, inputs and outputs")
        super().__init__(models[0], transitions)
        if self.chain.n_modes != len(models):
            raise InputError(f"transitions has {self.chain.n_modes} modes for {len(models)} models")
        self.models = tuple(models)

    def step(self, states: Array, modes: Indices, inputs: Array) -> Array:
        size = self.normal.n_disturbances or self.normal.n_states
        return self.disturbed(states, modes, inputs, np.zeros((len(states), size)))

    def disturbed(self, states: Array, modes: Indices, inputs: Array, errors: Array) -> Array:
        following = np.empty_like(states)
        for mode in np.unique(modes):
            rows = modes == mode
            following[rows] = disturbed_step(self.models[mode], states[rows], inputs, errors[rows])
        return following

    def output(self, states: Array, modes: Indices, which: Indices) -> Array:
        return self.output_under(states, modes, which, None)

    def output_under(self, states: Array, modes: Indices, which: Indices, inputs: Array | None) -> Array:
        outputs = np.empty((len(states), len(which)))
        for mode in np.unique(modes):
            outputs[modes == mode] = self.models[mode].output(states[modes == mode], inputs)[:, which]
        return outputs


class ModeNoises(ModelNoise):
    """One `Noise` for all modes, or one for each. It serves as the first one's `ModelNoise` too."""

    def __init__(self, noise: Any, model: Model, n_modes: int) -> None:
        first, *others = noise if isinstance(noise, list | tuple) and noise else [noise]
        if others and len(others) + 1 != n_modes:
            raise InputError(
                f"give one Noise, or one for each of {n_modes} modes; there are {len(others) + 1}"
            )
        super().__init__(first, model)
        self._others = [ModelNoise(other, model) for other in others]

    def of(self, mode: Any) -> ModelNoise:
        return self._others[mode - 1] if self._others and mode else self

    def groups(self, modes: Indices) -> list[tuple[ModelNoise, Any]]:
        """Each noise, with an index of the rows of `modes` that have it."""
        if not self._others:
            return [(self, slice(None))]
        return [(self.of(mode), modes == mode) for mode in np.unique(modes)]
