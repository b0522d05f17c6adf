"""The interacting multiple model filter (Blom and Bar-Shalom 1988), for any bank of models."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import cycle

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Indices, check_memory
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import Spread
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.bank import Bank, ModelBank
from mhe_traffic.estimators.estimator import Reading
from mhe_traffic.estimators.kalman.filter import Filter, finite, robust_variances, span_weights
from mhe_traffic.estimators.kalman.gaussian import condition
from mhe_traffic.estimators.multimodel.mixture import Mixture, merge
from mhe_traffic.estimators.multimodel.multiple_model import ModeEstimate, checked_probabilities, normalised
from mhe_traffic.estimators.switching import SwitchingModel

_MATRICES_PER_MODE = 6


@dataclass(frozen=True, eq=False)
class BankEstimate(ModeEstimate):
    """`modes` are those that ran at this step, in the order of `mode_probabilities`."""

    modes: Indices = field(kw_only=True)


class IMM(Filter[Mixture]):
    """One extended Kalman filter per mode. Each starts every step from a mix of those that may lead to it.

    A reading that spans several steps is compared with the mean of their estimates, and moves them all alike.

    Args:
        model: a `SwitchingModel`, or a `Bank` that chooses the modes anew at each step.
        mode_probabilities: of a `SwitchingModel` at step 0. By default it starts in mode 0.
        window: how many of the latest steps a reading revises, and an estimate's trajectory holds.
    """

    def __init__(
        self,
        model: SwitchingModel | Bank,
        noise: Noise,
        prior: Prior,
        *,
        mode_probabilities: ArrayLike | None = None,
        window: int = 1,
    ) -> None:
        if not isinstance(model, SwitchingModel | Bank):
            raise InputError("IMM needs a SwitchingModel(models, transitions)")
        self.bank = model if isinstance(model, Bank) else ModelBank(model)
        super().__init__(self.bank.model, noise, window)
        count = 1 if isinstance(model, Bank) else len(model.models)
        size = self.model.n_states
        check_memory(_MATRICES_PER_MODE * count * size**2, f"IMM on {size:,} states", "use IMMEnKF")
        with np.errstate(divide="ignore"):
            log_probabilities = np.log(checked_probabilities(mode_probabilities, count))
        mean, covariance = prior.sized(self.model)
        means, matrix = self.model.clip(mean)[None], covariance.matrix()
        members = means.repeat(count, axis=0), matrix[None].repeat(count, axis=0)
        self.belief = Mixture(means, matrix, np.arange(count), log_probabilities, *members)

    def step(self, y: Reading = None, u: ArrayLike | None = None) -> BankEstimate:
        self._advance(y, u)
        self.bank.learn(self.belief.mean)
        return self._estimate(self.belief, self.last_step)

    def predict(self, belief: Mixture, inputs: Array) -> Mixture:
        modes, log_transitions = self.bank.choose(belief)
        log_probabilities, starts, start_covariances = _mixed(belief, log_transitions)
        stds = self.noise.process.std * self.noise.process_factors(starts)
        noises = cycle(self.noise.process.correlation * (std * std[:, None]) for std in stds)
        size = self.model.n_states
        means, covariances = np.empty((len(modes), size)), np.empty((len(modes), size, size))
        steps = self.bank.steps(modes, np.broadcast_to(starts, means.shape), inputs)
        for member, ((mean, slope), covariance, noise) in enumerate(
            zip(steps, cycle(start_covariances), noises)
        ):
            means[member] = mean
            np.add(slope @ (slope @ covariance).T, noise, out=covariances[member])
        return self._combined(belief.trajectory, modes, log_probabilities, finite(means, "step"), covariances)

    def update(self, belief: Mixture, observation: Observation) -> tuple[Mixture, float]:
        if not len(observation):
            return belief, 0.0
        lag, variances = self._lag_and_variances(belief, observation)
        means, covariances = np.empty_like(belief.means), np.empty_like(belief.covariances)
        log_joint = belief.log_probabilities.copy()
        tangents = self.bank.outputs(belief.modes, belief.means, observation.outputs)
        for member, (outputs, slopes) in enumerate(tangents):
            cross = belief.covariances[member] @ slopes.T
            means[member], covariances[member], log_likelihood = condition(
                belief.means[member],
                belief.covariances[member],
                cross,
                finite(slopes @ cross, "output") + np.diag(variances),
                finite(observation.values - lag - outputs, "output"),
            )
            log_joint[member] += log_likelihood
        updated = self._combined(belief.trajectory[:0], belief.modes, log_joint, means, covariances)
        earlier = self.model.clip(belief.trajectory[:-1] + updated.mean - belief.mean)
        trajectory = np.concatenate([earlier, updated.trajectory])
        return updated._replace(trajectory=trajectory), float(np.logaddexp.reduce(log_joint))

    def latest(self, belief: Mixture, rows: int) -> Mixture:
        return belief._replace(trajectory=belief.trajectory[-rows:])

    def _combined(
        self, earlier: Array, modes: Indices, log_weights: Array, means: Array, covariances: Array
    ) -> Mixture:
        log_probabilities, means = normalised(log_weights), self.model.clip(means)
        mean, covariance = merge(np.exp(log_probabilities), means, covariances)
        trajectory = np.concatenate([earlier, self.model.clip(mean)[None]])
        return Mixture(trajectory, finite(covariance, "slope"), modes, log_probabilities, means, covariances)

    def _lag_and_variances(self, belief: Mixture, observation: Observation) -> tuple[Array, Array]:
        """By how much each reading's span should differ from its last step, and the reading's variance.

        All modes get the same, or their likelihoods could not be compared.
        """
        weights = span_weights(observation, len(belief.trajectory))
        likeliest = belief.modes[[belief.log_probabilities.argmax()] * len(weights)]
        tangents = list(self.bank.outputs(likeliest, belief.trajectory[-len(weights) :], observation.outputs))
        expected = finite((weights * [outputs for outputs, _ in tangents]).sum(axis=0), "output")
        outputs, slopes = tangents[-1]
        spread = finite(slopes @ belief.covariance @ slopes.T, "output")
        return expected - outputs, robust_variances(self.noise, observation, expected, spread)

    def _estimate(self, belief: Mixture, step: int) -> BankEstimate:
        probabilities, covariance = np.exp(belief.log_probabilities), belief.covariance
        trajectory, likeliest = belief.trajectory.copy(), belief.modes[[probabilities.argmax()]]

        def spread(row: int) -> Spread:
            ((_, slopes),) = self.bank.outputs(likeliest, trajectory[[row]], np.arange(self.model.n_outputs))
            variances = covariance.diagonal(), np.vecdot(slopes @ covariance, slopes)
            return Spread(*(np.sqrt(np.maximum(part, 0)) for part in variances))

        return BankEstimate(
            step, trajectory, spread, mode_probabilities=probabilities, modes=belief.modes.copy()
        )

    def _arrays(self) -> dict[str, np.ndarray]:
        kept = self.belief if self.bank.has_memory else self.belief._replace(covariances=np.empty(0))
        return {**kept._asdict(), **{f"bank_{name}": array for name, array in self.bank.snapshot().items()}}

    def _take_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:
        belief = Mixture(*(np.array(arrays[name]) for name in Mixture._fields))
        if belief.mean.shape != (self.model.n_states,):
            raise ValueError(f"it has {belief.mean.size} states, not {self.model.n_states}")
        self.bank.restore({name: arrays[f"bank_{name}"] for name in self.bank.snapshot()})
        self.belief = belief


def _mixed(belief: Mixture, log_transitions: Array) -> tuple[Array, Array, Array]:
    """The next modes' log-probabilities, and the present mean and covariance given that each follows.

    If the present mode does not matter, one mean and covariance serve all.
    """
    if log_transitions.ndim == 1:
        return log_transitions, belief.mean[None], belief.covariance[None]
    log_joint = belief.log_probabilities + log_transitions.T
    log_probabilities = np.logaddexp.reduce(log_joint, axis=1)
    log_joint[np.isinf(log_probabilities)] = belief.log_probabilities  # modes that cannot follow
    weights = np.exp(log_joint - log_joint.max(axis=1, keepdims=True))
    return log_probabilities, *merge(
        weights / weights.sum(axis=1, keepdims=True), belief.means, belief.covariances
    )
