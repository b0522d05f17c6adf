"""The interacting multiple model filter (Blom and Bar-Shalom 1988), for any bank of models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_solve

from mhe_traffic.core.arrays import Array, Indices, check_memory
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import StandardDeviations
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.bank import Bank, ModelBank
from mhe_traffic.estimators.estimator import Reading
from mhe_traffic.estimators.kalman.belief import Belief, Innovation, Stage
from mhe_traffic.estimators.kalman.covariance_form import LinearOutputs
from mhe_traffic.estimators.kalman.filter import (
    NO_INNOVATIONS,
    Filter,
    InnovationStatistics,
    finite,
    input_of,
)
from mhe_traffic.estimators.kalman.gaussian import square_root
from mhe_traffic.estimators.kalman.kalman import MOST_ROOT_STATES
from mhe_traffic.estimators.kalman.readings import innovation_covariance, near, robust_variances, span_weights
from mhe_traffic.estimators.multimodel.members import CovarianceMembers, RootMembers
from mhe_traffic.estimators.multimodel.mixture import Mixture, ending_with, mean_slope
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
    their mean. The modes share one view of the earlier steps, which is exact if there is only one mode.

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
        mean, covariance = prior.given_fixed_states(self.model)
        means, spreads = self.model.clip(mean)[None], self._members.first(covariance)[None]
        members = means.repeat(count, axis=0), spreads.repeat(count, axis=0)
        self.belief = Mixture(
            Belief.of(means[0], covariance.matrix()), np.arange(count), log_probabilities, *members
        )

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
        log_probabilities, means = normalised(log_probabilities), self.model.clip(means)
        slope = np.empty(0)
        if self.window > 1:
            steps = self.bank.steps(modes, np.broadcast_to(starts[0], means.shape), inputs)
            slope = mean_slope(np.exp(log_probabilities), (slope for _, slope in steps))
        overall = belief.extended(*self._merged(log_probabilities, means, spreads), slope)
        return Mixture(overall, modes, log_probabilities, means, spreads)

    def _update(
        self, belief: Mixture, observation: Observation, inputs: Array, noise: Any
    ) -> tuple[Mixture, InnovationStatistics]:
        if not len(observation):
            return belief, NO_INNOVATIONS
        expected, exact, last = self._overall_readings(belief, observation, inputs)
        lag = _given_the_last_step(belief, expected, exact, last) if observation.spans.max() > 1 else None
        if lag is not None:
            # With several modes the mean slope only approximates how the steps vary together.
            whole = last.slopes + lag.slopes
            exact = exact._replace(covariance=whole.T @ belief.covariance @ whole + lag.left_out)
        # All modes get the same factor from the Huber loss, so that their likelihoods compare.
        likeliest = noise.of(belief.modes[belief.log_probabilities.argmax()])
        seen = likeliest.observation(observation)
        plain, robust = (
            seen.variances_at(expected),
            robust_variances(likeliest, seen, expected, exact.covariance),
        )
        widening = np.divide(robust, plain, out=np.ones_like(plain), where=plain > 0)
        overall = belief.overall
        if len(overall.means) > 1:
            together, _ = innovation_covariance(seen, robust, exact.covariance)
            overall, _ = overall.conditioned(exact._replace(covariance=together))
            overall = overall._replace(means=self.model.clip(overall.means))

        means, spreads, surprises = np.empty_like(belief.means), np.empty_like(belief.covariances), []
        tangents = self._outputs(belief.modes, belief.means, observation.outputs, inputs[-1])
        for member, (mean, (outputs, slopes)) in enumerate(zip(belief.means, tangents, strict=True)):
            seen = noise.of(belief.modes[member]).observation(observation)
            read = LinearOutputs(self._near(outputs, observation), slopes.T)
            if lag is not None:
                shift = lag.mean + (mean - belief.mean) @ lag.slopes
                read = LinearOutputs(read.mean + shift, read.slopes + lag.slopes, lag.left_out)
            means[member], spreads[member], surprise = self._members.conditioned(
                mean, belief.covariances[member], read, seen, widening * seen.variances_at(expected)
            )
            surprises.append(surprise)
        each = InnovationStatistics(*map(np.array, zip(*surprises, strict=True)))  # type: ignore[arg-type]
        log_probabilities, surprise = pooled(belief.log_probabilities, each)
        means = self.model.clip(means)
        overall = ending_with(overall, *self._merged(log_probabilities, means, spreads))
        return Mixture(overall, belief.modes, log_probabilities, means, spreads), surprise

    def _latest(self, belief: Mixture, rows: int) -> Mixture:
        return belief._replace(overall=belief.overall.latest(rows))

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

    def _merged(self, log_probabilities: Array, means: Array, spreads: Array) -> tuple[Array, Array]:
        mean, spread = self._members.merged(np.exp(log_probabilities), means, spreads)
        return self.model.clip(mean), finite(self._members.matrix(spread), "slope", self.model)

    def _outputs(self, modes: Indices, states: Array, which: Indices, inputs: Array) -> Any:
        takes_input = any(model.output_takes_input for model in self._models)
        return self.bank.outputs(modes, states, which, *[inputs][:takes_input])

    def _near(self, outputs: Array, observation: Observation) -> Array:
        is_angle = self.model.is_angle[observation.outputs]
        return near(finite(outputs, "output", self.model), observation.values, is_angle)

    def _overall_readings(
        self, belief: Mixture, observation: Observation, inputs: Array
    ) -> tuple[Array, Innovation, LinearOutputs]:
        """By the likeliest mode: the expected readings, their innovation, and the last step's outputs."""
        weights, which = span_weights(observation, len(belief.trajectory)), observation.outputs
        likeliest, expected = belief.modes[[belief.log_probabilities.argmax()]], np.zeros(len(which))
        slopes = np.zeros((*belief.trajectory.shape, len(which)))
        for row in range(-len(weights), 0):
            ((outputs, tangent),) = self._outputs(
                likeliest, belief.trajectory[[row]], which, input_of(inputs, row)
            )
            step = LinearOutputs(self._near(outputs, observation), finite(tangent.T, "output"))
            expected += weights[row] * step.mean
            slopes[row] = weights[row] * step.slopes
        return expected, belief.innovation(observation.values - expected, slopes), step

    def _estimate(self, belief: Mixture, inputs: Array, fields: dict[str, Any]) -> BankEstimate:
        probabilities, covariance = np.exp(belief.log_probabilities), belief.covariance
        trajectory, likeliest = belief.trajectory.copy(), belief.modes[[probabilities.argmax()]]

        def spread(row: int) -> StandardDeviations:
            given, every = input_of(inputs, range(-len(trajectory), 0)[row]), np.arange(self.model.n_outputs)
            ((_, slopes),) = self._outputs(likeliest, trajectory[[row]], every, given)
            variances = covariance.diagonal(), np.vecdot(slopes @ covariance, slopes)
            return StandardDeviations(*(np.sqrt(np.maximum(part, 0)) for part in variances))

        fields = {**fields, "mode_probabilities": probabilities, "modes": belief.modes.copy()}
        return BankEstimate(self.last_step, trajectory, spread, covariance_of=covariance.copy, **fields)

    def _arrays(self) -> dict[str, np.ndarray]:
        kept = self.belief._asdict()
        spreads, overall = kept.pop("covariances"), kept.pop("overall")
        kept |= {f"overall_{name}": array for name, array in overall.arrays().items()}
        kept[self._members.key] = spreads if self.bank.has_memory else np.empty(0)
        return {**kept, **{f"bank_{name}": array for name, array in self.bank.snapshot().items()}}

    def _take_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:
        members = self._members
        spreads = (
            arrays[members.key]
            if members.key in arrays
            else list(map(members.of_matrix, arrays["covariances"]))
        )
        each: Any = (np.array(arrays[name]) for name in ("modes", "log_probabilities", "means"))
        belief = Mixture._make([_overall_from(arrays), *each, np.array(spreads)])
        if belief.mean.shape != (self.model.n_states,):
            raise ValueError(f"it has {belief.mean.size} states, not {self.model.n_states}")
        self.bank.restore({name: arrays[f"bank_{name}"] for name in self.bank.snapshot()})
        self.belief = belief


def _given_the_last_step(
    belief: Mixture, expected: Array, exact: Innovation, last: LinearOutputs
) -> LinearOutputs:
    """How means over several steps differ from the last step's outputs, as a function of its state."""
    slopes = cho_solve((square_root(belief.covariance), True), exact.cross[-1])
    variances, directions = np.linalg.eigh(exact.covariance - exact.cross[-1].T @ slopes)
    left_out = directions * np.maximum(variances, 0) @ directions.T
    return LinearOutputs(expected - last.mean, slopes - last.slopes, left_out)


def _overall_from(arrays: Mapping[str, np.ndarray]) -> Belief:
    if "trajectory" not in arrays:
        own = {name.removeprefix("overall_"): np.array(arrays[name]) for name in arrays if "overall_" in name}
        return Belief.from_arrays(own)
    # Version 0.1 kept only the means of the earlier steps.
    means, covariance = np.array(arrays["trajectory"]), np.array(arrays["covariance"])
    stages = (Stage(np.empty(0), covariance, covariance),) * len(means)
    return Belief(means, stages, np.empty((*means.shape, 0)), np.empty(0, dtype=np.intp))
