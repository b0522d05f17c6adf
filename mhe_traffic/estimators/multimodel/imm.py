"""The interacting multiple model filter (Blom and Bar-Shalom 1988), for any bank of models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Indices, check_memory
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import Spread
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.bank import Bank, ModelBank
from mhe_traffic.estimators.estimator import Reading
from mhe_traffic.estimators.kalman.filter import NO_SURPRISE, Filter, Surprise, finite, input_of
from mhe_traffic.estimators.kalman.kalman import MOST_ROOT_STATES
from mhe_traffic.estimators.kalman.readings import near, robust_variances, span_weights
from mhe_traffic.estimators.multimodel.members import CovarianceMembers, RootMembers
from mhe_traffic.estimators.multimodel.mixture import Mixture
from mhe_traffic.estimators.multimodel.multiple_model import (
    ModeEstimate,
    checked_probabilities,
    normalised,
    pooled,
)
from mhe_traffic.estimators.switching import ModeNoises, SwitchingModel

_MATRICES_PER_MODE = 6


@dataclass(frozen=True, eq=False)
class BankEstimate(ModeEstimate):
    """`modes` are those that ran at this step, in the order of `mode_probabilities`."""

    modes: Indices = field(kw_only=True)


class IMM(Filter[Mixture]):
    """The interacting multiple model filter: one extended Kalman filter per mode.

    Each starts every step from a mix of those that may lead to it. A reading that spans several steps is
    compared with the mean of their estimates, and moves them all alike.

    Args:
        model: a `SwitchingModel`, or a `Bank` that chooses the modes anew at each step.
        noise: one for all modes, or a list with one for each mode of a `SwitchingModel`.
        mode_probabilities: of a `SwitchingModel` at step 0. By default it starts in mode 0.
        window: how many of the latest steps a reading revises, and an estimate's trajectory holds.
    """

    def __init__(
        self,
        model: SwitchingModel | Bank,
        noise: Noise | Sequence[Noise],
        prior: Prior,
        *,
        mode_probabilities: ArrayLike | None = None,
        window: int = 1,
    ) -> None:
        if not isinstance(model, SwitchingModel | Bank):
            raise InputError("IMM needs a SwitchingModel(models, transitions)")
        self.bank = bank = model if isinstance(model, Bank) else ModelBank(model)
        self._models = bank.models if isinstance(bank, ModelBank) else (bank.model,)
        super().__init__(bank.model, noise, window)
        count, size = len(self._models), self.model.n_states
        check_memory(_MATRICES_PER_MODE * count * size**2, f"IMM on {size:,} states", "use IMMEnKF")
        self._members = CovarianceMembers(bank)
        if isinstance(bank, ModelBank) and (size <= MOST_ROOT_STATES or self.model.n_disturbances):
            self._members = RootMembers(bank)
        elif self.model.n_disturbances:
            raise InputError("a Bank's model cannot have disturbances; use a SwitchingModel")
        with np.errstate(divide="ignore"):
            log_probabilities = np.log(checked_probabilities(mode_probabilities, count))
        mean, covariance = prior.sized(self.model)
        means, spreads = self.model.clip(mean)[None], self._members.first(covariance)[None]
        members = means.repeat(count, axis=0), spreads.repeat(count, axis=0)
        self.belief = Mixture(means, covariance.matrix(), np.arange(count), log_probabilities, *members)

    def step(
        self, y: Reading = None, u: ArrayLike | None = None, noise: Noise | Sequence[Noise] | None = None
    ) -> BankEstimate:
        fields = self._advance(y, u, noise)
        self.bank.learn(self.belief.mean)
        return self._estimate(self.belief, self._inputs, fields)

    def _checked(self, noise: Any) -> ModeNoises:
        return ModeNoises(noise, self.model, len(self._models))

    def _predict(self, belief: Mixture, inputs: Array, noise: Any) -> Mixture:
        modes, log_transitions = self.bank.choose(belief)
        log_probabilities, *starts = self._mixed(belief, log_transitions)
        size = self.model.n_states
        means, spreads = np.empty((len(modes), size)), np.empty((len(modes), size, size))
        for member, found in enumerate(self._members.predicted(modes, starts[0], starts[1], inputs, noise)):
            means[member], spreads[member] = found
        finite(means, "step", self.model)
        return self._combined(belief.trajectory, modes, log_probabilities, means, spreads)

    def _update(
        self, belief: Mixture, observation: Observation, inputs: Array, noise: Any
    ) -> tuple[Mixture, Surprise]:
        if not len(observation):
            return belief, NO_SURPRISE
        lag, expected, widening = self._lag_and_widening(belief, observation, inputs, noise)
        means, spreads, surprises = np.empty_like(belief.means), np.empty_like(belief.covariances), []
        tangents = self._outputs(belief.modes, belief.means, observation.outputs, inputs[-1])
        for member, (outputs, slopes) in enumerate(tangents):
            seen = noise.of(belief.modes[member]).observation(observation)
            outputs = near(finite(outputs, "output") + lag, seen.values, self.model.is_angle[seen.outputs])
            before = belief.means[member], belief.covariances[member]
            means[member], spreads[member], surprise = self._members.conditioned(
                *before, outputs, slopes, seen, widening * seen.variances_at(expected)
            )
            surprises.append(surprise)
        each = Surprise(*map(np.array, zip(*surprises, strict=True)))  # type: ignore[arg-type]
        log_probabilities, surprise = pooled(belief.log_probabilities, each)
        updated = self._combined(belief.trajectory[:0], belief.modes, log_probabilities, means, spreads)
        earlier = self.model.clip(belief.trajectory[:-1] + updated.mean - belief.mean)
        return updated._replace(trajectory=np.concatenate([earlier, updated.trajectory])), surprise

    def _latest(self, belief: Mixture, rows: int) -> Mixture:
        return belief._replace(trajectory=belief.trajectory[-rows:])

    def _mixed(self, belief: Mixture, log_transitions: Array) -> tuple[Array, Array, Array]:
        """The next modes' log-probabilities, and the present mean and spread given that each follows.

        If the present mode does not matter, one mean and covariance serve all.
        """
        if log_transitions.ndim == 1:
            return log_transitions, belief.mean[None], belief.covariance[None]
        log_joint = belief.log_probabilities + log_transitions.T
        log_probabilities = np.logaddexp.reduce(log_joint, axis=1)
        log_joint[np.isinf(log_probabilities)] = belief.log_probabilities  # modes that cannot follow
        weights = np.exp(log_joint - log_joint.max(axis=1, keepdims=True))
        mixes = [self._members.merged(row / row.sum(), belief.means, belief.covariances) for row in weights]
        means, spreads = map(np.array, zip(*mixes, strict=True))
        return log_probabilities, means, spreads

    def _combined(
        self, earlier: Array, modes: Indices, log_weights: Array, means: Array, spreads: Array
    ) -> Mixture:
        log_probabilities, means = normalised(log_weights), self.model.clip(means)
        mean, spread = self._members.merged(np.exp(log_probabilities), means, spreads)
        trajectory = np.concatenate([earlier, self.model.clip(mean)[None]])
        covariance = finite(self._members.matrix(spread), "slope", self.model)
        return Mixture(trajectory, covariance, modes, log_probabilities, means, spreads)

    def _outputs(self, modes: Indices, states: Array, which: Indices, inputs: Array) -> Any:
        takes_input = any(model.output_takes_input for model in self._models)
        return self.bank.outputs(modes, states, which, *[inputs][:takes_input])

    def _lag_and_widening(
        self, belief: Mixture, observation: Observation, inputs: Array, noise: ModeNoises
    ) -> tuple[Array, Array, Array]:
        """By how much each reading's span should differ from its last step, what it should read, and the
        Huber loss's factor on its variance. All modes get the same, so that their likelihoods compare.
        """
        weights, which = span_weights(observation, len(belief.trajectory)), observation.outputs
        likeliest, expected = belief.modes[[belief.log_probabilities.argmax()]], np.zeros(len(which))
        for row in range(-len(weights), 0):
            ((outputs, slopes),) = self._outputs(
                likeliest, belief.trajectory[[row]], which, input_of(inputs, row)
            )
            outputs = near(
                finite(outputs, "output", self.model), observation.values, self.model.is_angle[which]
            )
            expected += weights[row] * outputs
        own = noise.of(likeliest[0])
        seen, spread = own.observation(observation), finite(slopes @ belief.covariance @ slopes.T, "output")
        plain, robust = seen.variances_at(expected), robust_variances(own, seen, expected, spread)
        return (
            expected - outputs,
            expected,
            np.divide(robust, plain, out=np.ones_like(plain), where=plain > 0),
        )

    def _estimate(self, belief: Mixture, inputs: Array, fields: dict[str, Any]) -> BankEstimate:
        probabilities, covariance = np.exp(belief.log_probabilities), belief.covariance
        trajectory, likeliest = belief.trajectory.copy(), belief.modes[[probabilities.argmax()]]

        def spread(row: int) -> Spread:
            given, every = input_of(inputs, range(-len(trajectory), 0)[row]), np.arange(self.model.n_outputs)
            ((_, slopes),) = self._outputs(likeliest, trajectory[[row]], every, given)
            variances = covariance.diagonal(), np.vecdot(slopes @ covariance, slopes)
            return Spread(*(np.sqrt(np.maximum(part, 0)) for part in variances))

        fields = {**fields, "mode_probabilities": probabilities, "modes": belief.modes.copy()}
        return BankEstimate(self.last_step, trajectory, spread, covariance_of=covariance.copy, **fields)

    def _arrays(self) -> dict[str, np.ndarray]:
        kept = self.belief._asdict()
        spreads = kept.pop("covariances")
        kept[self._members.key] = spreads if self.bank.has_memory else np.empty(0)
        return {**kept, **{f"bank_{name}": array for name, array in self.bank.snapshot().items()}}

    def _take_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:
        members = self._members
        spreads = (
            arrays[members.key]
            if members.key in arrays
            else list(map(members.of_matrix, arrays["covariances"]))
        )
        belief = Mixture(*(np.array(arrays[name]) for name in Mixture._fields[:-1]), np.array(spreads))  # type: ignore[call-arg]
        if belief.mean.shape != (self.model.n_states,):
            raise ValueError(f"it has {belief.mean.size} states, not {self.model.n_states}")
        self.bank.restore({name: arrays[f"bank_{name}"] for name in self.bank.snapshot()})
        self.belief = belief
