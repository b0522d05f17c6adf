"""A switching model jumps between modes by a Markov chain."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Indices, as_finite_vector, as_numbers
from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.innovations import InnovationStatistics
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise
from mhe_traffic.estimators.filter import filter_noise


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
        """Return the modes that can follow `mode`, and their probabilities."""
        row = slice(*self.matrix.indptr[mode : mode + 2])
        return self.matrix.indices[row], self.matrix.data[row]

    def following(self, modes: Indices, uniforms: Array) -> Indices:
        """Sample a successor of each of `modes`, by one uniform number each."""
        return self.matrix.indices[inverse_cdf(self.matrix.data, self.matrix.indptr, modes, uniforms)[0]]

    def following_guided(
        self, modes: Indices, log_likelihoods: Array, uniforms: Array
    ) -> tuple[Indices, Array]:
        """Sample successors, a third each: by the chain, by that times their guessed likelihoods, and evenly.

        Returns:
            The successors, and the logs of their importance weights.
        """
        chain = self.matrix
        starts = chain.indptr[:-1]
        guided = np.log(chain.data) + log_likelihoods[chain.indices]
        guided -= np.logaddexp.reduceat(guided, starts).repeat(np.diff(chain.indptr))
        successors = np.diff(chain.indptr).repeat(np.diff(chain.indptr))
        proposal = (chain.data + np.exp(guided) + 1 / successors) / 3
        entries, _ = inverse_cdf(proposal, chain.indptr, modes, uniforms)
        return chain.indices[entries], np.log(chain.data / proposal)[entries]

    def predicted(self, log_probabilities: Array) -> Array:
        """Return the modes' log-probabilities one step later."""
        return np.logaddexp.reduceat(self._log_joint(log_probabilities), self._into.indptr[:-1])

    def preceding(self, log_probabilities: Array, modes: Indices, uniforms: Array) -> tuple[Indices, Array]:
        """Sample a predecessor of each of `modes`, given the log-probabilities that the modes had.

        Returns:
            The predecessors, and the remainders of the uniform numbers, which are uniform again.
        """
        predicted = self.predicted(log_probabilities)[self._targets]
        reached = np.isfinite(predicted)
        probabilities = (self._into.indices == self._targets).astype(float)
        probabilities[reached] = np.exp(self._log_joint(log_probabilities)[reached] - predicted[reached])
        entries, remainders = inverse_cdf(probabilities, self._into.indptr, modes, uniforms)
        return self._into.indices[entries], remainders

    def _log_joint(self, log_probabilities: Array) -> Array:
        return log_probabilities[self._into.indices] + self._log_into


def inverse_cdf(
    probabilities: Array, starts: Indices, groups: Indices, uniforms: Array
) -> tuple[Indices, Array]:
    """Sample from several discrete distributions, by inverting their cumulative sums.

    Args:
        probabilities: of all distributions. Distribution g is `probabilities[starts[g]:starts[g + 1]]`.
        groups: (samples,) the distribution of each sample.
        uniforms: (samples,) from [0, 1).

    Returns:
        The entry of `probabilities` on which each sample falls, and how far into it, from 0 to 1.
    """
    edges = np.r_[0, probabilities.cumsum()]
    first = edges[starts[groups]]
    end = edges[starts[groups + 1]]
    points = np.minimum(first + uniforms * (end - first), np.nextafter(end, 0))
    entries = edges.searchsorted(points, side="right") - 1
    return entries, np.minimum((points - edges[entries]) / probabilities[entries], np.nextafter(1, 0))


class Switching(ABC):
    """A switching model is x[k] = step(x[k−1], mode[k], u[k], w[k]) and y[k] = output(x[k], mode[k], u[k]).

    Both functions take many rows of states at once, each with its own mode.

    Attributes:
        normal: the model of mode 0. All modes share its sizes and bounds.
        chain: the `MarkovChain` of the modes.
    """

    def __init__(self, normal: Model, transitions: Any) -> None:
        self.normal = normal
        self.chain = MarkovChain(transitions)

    @abstractmethod
    def step(self, states: Array, modes: Indices, inputs: Array, errors: Array | None = None) -> Array:
        """Return the next state of each row in that row's mode, with its row of process noise `errors`."""

    @abstractmethod
    def output(self, states: Array, modes: Indices, which: Indices, inputs: Array | None = None) -> Array:
        """Return the outputs numbered `which` of each row, in that row's mode."""


class SwitchingModel(Switching):
    """A switching model jumps between modes by a Markov chain.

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

    def step(self, states: Array, modes: Indices, inputs: Array, errors: Array | None = None) -> Array:
        if errors is None:
            errors = np.zeros((len(states), self.normal.n_disturbances or self.normal.n_states))
        following = np.empty_like(states)
        for mode in np.unique(modes):
            rows = modes == mode
            following[rows] = self.models[mode].noisy_step(states[rows], inputs, errors[rows])
        return following

    def output(self, states: Array, modes: Indices, which: Indices, inputs: Array | None = None) -> Array:
        outputs = np.empty((len(states), len(which)))
        for mode in np.unique(modes):
            rows = modes == mode
            outputs[rows] = self.models[mode].output(states[rows], inputs)[:, which]
        return outputs


class ModeNoises(ModelNoise):
    """This holds one `Noise` for all modes, or one for each.

    It serves as the first mode's `ModelNoise` too.
    """

    def __init__(self, noise: Any, model: Model, n_modes: int) -> None:
        first, *others = noise if isinstance(noise, list | tuple) and noise else [noise]
        if others and len(others) + 1 != n_modes:
            raise InputError(
                f"give one Noise, or one for each of {n_modes} modes; there are {len(others) + 1}"
            )
        super().__init__(first, model)
        self.process = filter_noise(self, model).process
        self._others = [filter_noise(ModelNoise(other, model), model) for other in others]

    def of(self, mode: Any) -> ModelNoise:
        """Return the noise of one mode."""
        return self._others[mode - 1] if self._others and mode else self

    def groups(self, modes: Indices) -> list[tuple[ModelNoise, Any]]:
        """Return each noise, with an index of the rows of `modes` that have it."""
        if not self._others:
            return [(self, slice(None))]
        return [(self.of(mode), modes == mode) for mode in np.unique(modes)]


@dataclass(frozen=True, eq=False)
class ModeEstimate(Estimate):
    """This estimate also gives the probability of each mode."""

    mode_probabilities: Array = field(kw_only=True)

    @property
    def mode(self) -> int:
        """Return the index of the largest of `mode_probabilities`: a `SwitchingModel`'s likeliest mode."""
        return int(self.mode_probabilities.argmax())


def update_mode_probabilities(
    log_probabilities: Array, by_mode: InnovationStatistics
) -> tuple[Array, InnovationStatistics]:
    """Apply Bayes's rule to the modes: μⱼ ∝ μⱼ⁻ Λⱼ, where Λⱼ is the likelihood of the readings in mode j.

    Args:
        log_probabilities: (modes,) before the readings.
        by_mode: with a leading axis of modes.

    Returns:
        The log-probabilities after the readings, and the statistics of all modes together. Those are the
        innovations Σ μⱼ⁻ eⱼ, the NIS Σ μⱼ NISⱼ and the likelihood Σ μⱼ⁻ Λⱼ. The whitened innovations are the
        root mean square under μ, and so have no sign.
    """
    log_joint = log_probabilities + by_mode.log_likelihood
    log_posterior = normalised(log_joint)
    posterior = np.exp(log_posterior)
    return log_posterior, InnovationStatistics(
        innovations=np.exp(log_probabilities) @ by_mode.innovations,
        nis=posterior @ by_mode.nis,
        log_likelihood=np.logaddexp.reduce(log_joint),
        is_accurate=bool(np.all(by_mode.is_accurate)),
        whitened=np.sqrt(posterior @ by_mode.whitened**2),
    )


def normalised(log_weights: Array) -> Array:
    """Shift log-weights so that the weights sum to 1."""
    if not np.isfinite(log_weights.max()):
        raise SolveError("no mode or particle can explain the readings; look for one that is far too large")
    shifted = log_weights - log_weights.max()
    return shifted - np.log(np.exp(shifted).sum())


def checked_probabilities(probabilities: ArrayLike | None, n_modes: int) -> Array:
    """Return a user's probabilities of the modes. By default mode 0 is certain."""
    if probabilities is None:
        return np.eye(1, n_modes)[0]
    given = as_finite_vector(probabilities, n_modes, "mode_probabilities")
    if (given < 0).any() or not np.isclose(given.sum(), 1):
        raise InputError("mode_probabilities must not be negative, and must sum to 1")
    return given / given.sum()
