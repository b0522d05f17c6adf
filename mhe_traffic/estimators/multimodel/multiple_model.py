"""What the multiple-model filters share: a cloud of weighted samples, each with a state and a mode."""

import json
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Indices, as_finite_vector, check_memory
from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.core.estimate import Estimate, StandardDeviations
from mhe_traffic.core.innovations import new_watch
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.estimators.estimator import Estimator, Reading, Snapshot
from mhe_traffic.estimators.kalman.filter import NO_INNOVATIONS, InnovationStatistics, finite
from mhe_traffic.estimators.kalman.readings import around, error_covariance, near
from mhe_traffic.estimators.switching import ModeNoises, Switching, pick

_WORKING_COPIES = 8
# Samples advance in blocks of about this many values, which stay in the processor's cache.
_BLOCK_VALUES = 80_000
# A spread leaves out the lightest samples, at most this share of the weight.
_NEGLIGIBLE = 1e-4
# A cloud has collapsed if its likeliest sample misses the readings by so many of their standard deviations,
# and by so many times what the prediction as a whole does.
_FAR = 5.0
_COLLAPSED = (
    "no particle came near the readings, so a few took all the weight and the standard deviations are far "
    "too small. Use more members, a narrower prior, or IMMEnKF"
)


class Particles(NamedTuple):
    """One row per sample. The weights sum to 1."""

    states: Array
    modes: Indices
    log_weights: Array


class StepData(NamedTuple):
    """All that one step is told."""

    observation: Observation
    inputs: Array
    noise: ModeNoises


@dataclass(frozen=True, eq=False)
class ModeEstimate(Estimate):
    """An estimate that also tells how likely each mode is."""

    mode_probabilities: Array = field(kw_only=True)

    @property
    def mode(self) -> int:
        """The most likely one."""
        return int(self.mode_probabilities.argmax())


class MultipleModelFilter(Estimator):
    """Follows the state and the mode of a switching model. A reading counts for its last step alone.

    Args:
        noise: one for all modes, or a list with one for each.
        members: how many samples; in the IMM filters, how many per mode.
        seed: of the random numbers. The same seed gives the same estimates.
        mode_probabilities: at step 0. By default the model starts in mode 0.
    """

    usual_members: ClassVar[int] = 100

    def __init__(
        self,
        model: Switching,
        noise: Noise | Sequence[Noise],
        prior: Prior,
        members: int | None = None,
        *,
        seed: int = 0,
        mode_probabilities: ArrayLike | None = None,
    ) -> None:
        if not isinstance(model, Switching):
            raise InputError(f"{type(self).__name__} needs a SwitchingModel(models, transitions)")
        members = self.usual_members if members is None else members
        if members < 2 or members != int(members):
            raise InputError(f"members must be a whole number, at least 2, not {members}")
        if seed < 0:
            raise InputError("the seed must not be negative")
        self.model, self.members, self._watch = model, int(members), new_watch(model.normal.n_outputs)
        self.noise = ModeNoises(noise, model.normal, model.chain.n_modes)
        floats = _WORKING_COPIES * self.n_samples * model.normal.n_states
        check_memory(floats, f"a cloud of {self.n_samples:,} samples", "use fewer members, or emmpf")
        self.rng, self.last_step = np.random.default_rng(seed), 0
        mean, covariance = prior.given_fixed_states(model.normal)
        states = model.normal.clip(mean + covariance.sample(self.members, self.rng))
        self.cloud = self._first_cloud(states, checked_probabilities(mode_probabilities, model.chain.n_modes))

    @property
    def n_samples(self) -> int:
        return self.members

    def step(
        self, y: Reading = None, u: ArrayLike | None = None, noise: Noise | Sequence[Noise] | None = None
    ) -> ModeEstimate:
        normal, step, generator = self.model.normal, self.last_step + 1, self.rng.bit_generator.state
        checked = self.noise if noise is None else ModeNoises(noise, normal, self.model.chain.n_modes)
        given = StepData(checked.observation(y), normal.as_input(u), checked)
        try:
            with one_blas_thread():
                cloud, surprise = self._following(self.cloud, given)
            surprise.report(self._watch, step, given.observation, normal, _COLLAPSED)
        except BaseException as error:
            self.rng.bit_generator.state = generator
            if isinstance(error, SolveError | np.linalg.LinAlgError):
                raise SolveError(str(error), step) from None
            raise
        self.cloud, self.last_step = cloud, step
        return self._estimate(cloud, given.inputs, surprise.fields(given.observation, normal.n_outputs))

    def snapshot(self) -> Snapshot:
        arrays = {name: np.array(value) for name, value in self.cloud._asdict().items()}
        generator = json.dumps(self.rng.bit_generator.state)
        return {**arrays, "step": np.array(self.last_step), "generator": np.array(generator)}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        if np.shape(snapshot.get("states", ())) != self.cloud.states.shape:
            raise InputError("the snapshot is of another model or another number of members")
        self.cloud = Particles(*(np.array(snapshot[name]) for name in Particles._fields))
        self.rng.bit_generator.state = json.loads(str(snapshot["generator"]))
        self.last_step, self._watch = int(snapshot["step"]), np.zeros_like(self._watch)

    @abstractmethod
    def _first_cloud(self, states: Array, mode_probabilities: Array) -> Particles:
        """From `members` samples of the prior."""

    @abstractmethod
    def _following(self, cloud: Particles, given: StepData) -> tuple[Particles, InnovationStatistics]:
        """The cloud of the next step, given its readings."""

    def _resampled(self, cloud: Particles) -> Indices:
        """Systematic resampling: which rows live on, each about as often as its weight says."""
        whole = np.array([0, len(cloud.states)])
        return pick(np.exp(cloud.log_weights), whole, np.zeros(self.members, int), self._comb())[0]

    def _comb(self) -> Array:
        """`members` evenly spaced draws from [0, 1)."""
        return (np.arange(self.members) + self.rng.random()) / self.members

    def _draws(self) -> Array:
        return self.rng.standard_normal((self.members, len(self.noise.process.std)))

    def _advanced(
        self, states: Array, parents: Indices, modes: Indices, given: StepData, draws: Array
    ) -> Array:
        """One step from each of the rows `parents`. Each run of `len(draws)` rows meets the same draws."""
        following, normal = np.empty((len(parents), states.shape[1])), self.model.normal
        runs = min(max(_BLOCK_VALUES // draws.size, 1), -(-len(parents) // len(draws)))
        samples = {
            noise: np.tile(noise.process.correlated(draws), (runs, 1))
            for noise, _ in given.noise.groups(modes)
        }
        for rows in (
            slice(start, start + runs * len(draws)) for start in range(0, len(parents), runs * len(draws))
        ):
            before = states[parents[rows]]
            errors = np.empty((len(before), draws.shape[1]))
            for noise, own in given.noise.groups(modes[rows]):
                factors = noise.process_factors(before[own], given.inputs)
                errors[own] = noise.process_errors(samples[noise][: len(before)][own], factors)
            moved = finite(self.model.disturbed(before, modes[rows], given.inputs, errors), "step", normal)
            moved.clip(normal.lower, normal.upper, out=following[rows])
        return following

    def _predicted_readings(self, cloud: Particles, given: StepData) -> Array:
        """What each sample expects to be read."""
        outputs = self.model.output_under(cloud.states, cloud.modes, given.observation.outputs, given.inputs)
        return finite(outputs, "output", self.model.normal)

    def _weighed(self, cloud: Particles, given: StepData) -> tuple[Particles, InnovationStatistics]:
        """`cloud` with each weight multiplied by the likelihood of the readings."""
        observation, weights = given.observation, np.exp(cloud.log_weights)
        if not len(observation):
            return cloud, NO_INNOVATIONS
        is_angle = self.model.normal.is_angle[observation.outputs]
        misses = observation.values - near(
            self._predicted_readings(cloud, given), observation.values, is_angle
        )
        innovations, log_joint = weights @ misses, cloud.log_weights.copy()
        together = _covariance(misses, weights)
        for noise, rows in given.noise.groups(cloud.modes):
            seen = noise.observation(observation)
            errors = error_covariance(seen, seen.variances_at(observation.values - innovations))
            log_joint[rows] += _log_likelihoods(misses[rows], errors, noise.huber)
            together += weights[rows].sum() * errors
        log_weights, likeliest = normalised(log_joint), log_joint.argmax()
        squares = innovations @ np.linalg.lstsq(together, innovations)[0]
        seen = given.noise.of(cloud.modes[likeliest]).observation(observation)
        lone_squares = (misses[likeliest] ** 2 / seen.variances_at(observation.values - innovations)).sum()
        collapsed = lone_squares > _FAR**2 * max(len(seen), float(squares))
        surprise = InnovationStatistics(
            innovations, squares, log_joint[likeliest] - log_weights[likeliest], not collapsed
        )
        return cloud._replace(log_weights=log_weights), surprise

    def _estimate(self, cloud: Particles, inputs: Array, fields: dict[str, Any]) -> ModeEstimate:
        weights, normal = np.exp(cloud.log_weights), self.model.normal

        def spread(row: int) -> StandardDeviations:
            heavy = weights > _NEGLIGIBLE / len(weights)
            states = cloud.states[heavy]
            outputs = self.model.output_under(states, cloud.modes[heavy], np.arange(normal.n_outputs), inputs)
            outputs = around(outputs, outputs[0], normal.is_angle)
            return StandardDeviations(_std(states, weights[heavy]), _std(outputs, weights[heavy]))

        def covariance() -> Array:
            heavy = weights > _NEGLIGIBLE / len(weights)
            return _covariance(cloud.states[heavy], weights[heavy] / weights[heavy].sum())

        mean = normal.clip(weights @ cloud.states)[None]
        fields["mode_probabilities"] = np.bincount(cloud.modes, weights, self.model.chain.n_modes).astype(
            float
        )
        return ModeEstimate(self.last_step, mean, spread, covariance_of=covariance, **fields)


def pooled(log_probabilities: Array, each: InnovationStatistics) -> tuple[Array, InnovationStatistics]:
    """The modes' log-probabilities given the readings, and one surprise in place of `each` mode's."""
    log_joint = log_probabilities + each.log_likelihood
    revised, innovations = normalised(log_joint), np.exp(log_probabilities) @ each.innovations
    squares, log_likelihood = np.exp(revised) @ each.squares, np.logaddexp.reduce(log_joint)
    whitened = np.sqrt(np.exp(revised) @ each.whitened**2)
    return revised, InnovationStatistics(
        innovations, squares, log_likelihood, bool(np.all(each.is_accurate)), whitened
    )


def normalised(log_weights: Array) -> Array:
    """Shifted so that the weights sum to 1."""
    if not np.isfinite(log_weights.max()):
        raise SolveError("no sample can explain the readings; look for one that is far too large")
    shifted = log_weights - log_weights.max()
    return shifted - np.log(np.exp(shifted).sum())


def even(count: int) -> Array:
    """The logs of equal weights."""
    return np.full(count, -np.log(count))


def checked_probabilities(probabilities: ArrayLike | None, n_modes: int) -> Array:
    if probabilities is None:
        return np.eye(1, n_modes)[0]
    given = as_finite_vector(probabilities, n_modes, "mode_probabilities")
    if (given < 0).any() or not np.isclose(given.sum(), 1):
        raise InputError("mode_probabilities must not be negative, and must sum to 1")
    return given / given.sum()


def _std(values: Array, weights: Array) -> Array:
    mean = np.average(values, axis=0, weights=weights)
    return np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))


def _covariance(values: Array, weights: Array) -> Array:
    apart = (values - weights @ values) * np.sqrt(weights)[:, None]
    return apart.T @ apart


def _log_likelihoods(misses: Array, covariance: Array, huber: float) -> Array:
    """Of each row. Beyond `huber` standard deviations, the tails are exponential."""
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise InputError(
            "no particle can meet an exact reading; give the readings noise, or use IMM"
        ) from None
    size = np.abs(misses @ np.linalg.inv(root).T)
    inner = np.minimum(size, huber)
    return -np.vecdot(inner, size - inner / 2) - np.log(root.diagonal() * np.sqrt(2 * np.pi)).sum()
