"""What the multiple-model filters share: a cloud of weighted samples, each with a state and a mode."""

import json
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Indices, as_finite_vector, check_memory
from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.core.estimate import Estimate, Spread
from mhe_traffic.core.noise import ModelNoise, Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.estimators.estimator import Estimator, Reading, Snapshot
from mhe_traffic.estimators.kalman.filter import finite
from mhe_traffic.estimators.switching import Switching, pick

_WORKING_COPIES = 8
# Samples advance in blocks of about this many values, which stay in the processor's cache.
_BLOCK_VALUES = 80_000
# A spread leaves out the lightest samples, at most this share of the weight.
_NEGLIGIBLE = 1e-4


class Cloud(NamedTuple):
    """One row per sample. The weights sum to 1."""

    states: Array
    modes: Indices
    log_weights: Array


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
        members: how many samples; in the IMM filters, how many per mode.
        mode_probabilities: at step 0. By default the model starts in mode 0.
    """

    usual_members: ClassVar[int] = 100

    def __init__(
        self,
        model: Switching,
        noise: Noise,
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
        self.model, self.noise, self.members = model, ModelNoise(noise, model.normal), int(members)
        floats = _WORKING_COPIES * self.n_samples * model.normal.n_states
        check_memory(floats, f"a cloud of {self.n_samples:,} samples", "use fewer members, or emmpf")
        self.rng, self.last_step = np.random.default_rng(seed), 0
        mean, covariance = prior.sized(model.normal)
        states = model.normal.clip(mean + covariance.sample(self.members, self.rng))
        self.cloud = self._first_cloud(states, checked_probabilities(mode_probabilities, model.chain.n_modes))

    @property
    def n_samples(self) -> int:
        return self.members

    def step(self, y: Reading = None, u: ArrayLike | None = None) -> ModeEstimate:
        observation = Observation.of(y, self.noise.measurement_variances)
        inputs, generator = self.model.normal.as_input(u), self.rng.bit_generator.state
        try:
            with one_blas_thread():
                self.cloud = self._following(self.cloud, observation, inputs)
        except (SolveError, np.linalg.LinAlgError) as error:
            self.rng.bit_generator.state = generator
            raise SolveError(str(error), self.last_step + 1) from None
        self.last_step += 1
        return self._estimate(self.cloud)

    def snapshot(self) -> Snapshot:
        arrays = {name: np.array(value) for name, value in self.cloud._asdict().items()}
        generator = json.dumps(self.rng.bit_generator.state)
        return {**arrays, "step": np.array(self.last_step), "generator": np.array(generator)}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        if np.shape(snapshot.get("states", ())) != self.cloud.states.shape:
            raise InputError("the snapshot is of another model or another number of members")
        self.cloud = Cloud(*(np.array(snapshot[name]) for name in Cloud._fields))
        self.rng.bit_generator.state = json.loads(str(snapshot["generator"]))
        self.last_step = int(snapshot["step"])

    @abstractmethod
    def _first_cloud(self, states: Array, mode_probabilities: Array) -> Cloud:
        """From `members` samples of the prior."""

    @abstractmethod
    def _following(self, cloud: Cloud, observation: Observation, inputs: Array) -> Cloud:
        """The cloud of the next step, given its readings."""

    def _resampled(self, cloud: Cloud) -> Indices:
        """Systematic resampling: which rows live on, each about as often as its weight says."""
        whole = np.array([0, len(cloud.states)])
        return pick(np.exp(cloud.log_weights), whole, np.zeros(self.members, int), self._comb())[0]

    def _comb(self) -> Array:
        """`members` evenly spaced draws from [0, 1)."""
        return (np.arange(self.members) + self.rng.random()) / self.members

    def _errors(self) -> Array:
        return self.noise.process.sample(self.members, self.rng)

    def _advanced(
        self, states: Array, parents: Indices, modes: Indices, inputs: Array, errors: Array
    ) -> Array:
        """One step from each of the rows `parents`. Each run of `len(errors)` rows meets the same errors."""
        following = np.empty((len(parents), states.shape[1]))
        block = len(errors) * max(_BLOCK_VALUES // errors.size, 1)
        for rows in (slice(start, start + block) for start in range(0, len(parents), block)):
            before = states[parents[rows]]
            moved = finite(self.model.step(before, modes[rows], inputs), "step")
            disturbed = following[rows]
            factors = self.noise.process_factors(before)
            np.multiply(factors.reshape(-1, *errors.shape), errors, out=disturbed.reshape(-1, *errors.shape))
            disturbed += moved
            disturbed.clip(self.model.normal.lower, self.model.normal.upper, out=disturbed)
        return following

    def _predicted_readings(self, cloud: Cloud, observation: Observation) -> tuple[Array, Array]:
        """What each sample expects to be read, and the readings' variances."""
        predicted = finite(self.model.output(cloud.states, cloud.modes, observation.outputs), "output")
        return predicted, observation.variances_at(np.exp(cloud.log_weights) @ predicted)

    def _weighed(self, cloud: Cloud, observation: Observation) -> Cloud:
        """`cloud` with each weight multiplied by the likelihood of the readings."""
        if not len(observation):
            return cloud
        predicted, variances = self._predicted_readings(cloud, observation)
        size = np.abs(observation.values - predicted) / np.sqrt(variances)
        inner = np.minimum(size, self.noise.huber)
        log_likelihoods = -np.vecdot(inner, size - inner / 2)
        return cloud._replace(log_weights=normalised(cloud.log_weights + log_likelihoods))

    def _estimate(self, cloud: Cloud) -> ModeEstimate:
        weights = np.exp(cloud.log_weights)

        def spread(row: int) -> Spread:
            heavy = weights > _NEGLIGIBLE / len(weights)
            states = cloud.states[heavy]
            outputs = self.model.output(states, cloud.modes[heavy], np.arange(self.model.normal.n_outputs))
            return Spread(_std(states, weights[heavy]), _std(outputs, weights[heavy]))

        mean = self.model.normal.clip(weights @ cloud.states)
        probabilities = np.bincount(cloud.modes, weights, self.model.chain.n_modes).astype(float)
        return ModeEstimate(self.last_step, mean[None], spread, mode_probabilities=probabilities)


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
