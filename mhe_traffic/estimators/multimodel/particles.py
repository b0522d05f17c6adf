"""The sampling filters share their particles, and the steps that propagate and weigh them."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Indices, check_memory
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import StandardDeviations
from mhe_traffic.core.innovations import NO_INNOVATIONS, InnovationStatistics
from mhe_traffic.core.model import finite
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.estimators.estimator import Snapshot, StepReadings
from mhe_traffic.estimators.filter import Filter, StepData
from mhe_traffic.estimators.kalman.readings import noise_covariance, unwrapped, unwrapped_samples
from mhe_traffic.estimators.multimodel.migration import upgraded_particles
from mhe_traffic.estimators.multimodel.switching import (
    ModeEstimate,
    ModeNoises,
    Switching,
    checked_probabilities,
    inverse_cdf,
    normalised,
)
from mhe_traffic.estimators.snapshots import shaped

_WORKING_COPIES = 8
# Particles advance in blocks of about this many values, which stay in the processor's cache.
_BLOCK_VALUES = 80_000
# A standard deviation leaves out the lightest particles, at most this share of the weight.
_NEGLIGIBLE = 1e-4
# The weights are degenerate if the likeliest particle is so many standard deviations from the readings, and
# so many times as far as the prediction as a whole.
_FAR = 5.0


class Particles(NamedTuple):
    """Each row is a particle, with its state, its mode and the log of its weight. The weights sum to 1."""

    states: Array
    modes: Indices
    log_weights: Array


class MultipleModelFilter(Filter[Particles]):
    """This filter samples the state and the mode of a switching model.

    A reading counts for its last step alone.

    Args:
        noise: one for all modes, or a list with one for each.
        members: how many particles; in the IMM filters, how many per mode.
        seed: of the random numbers. The same seed gives the same estimates.
        mode_probabilities: at step 0. By default the model starts in mode 0.
    """

    usual_members: ClassVar[int] = 100
    inaccuracy = (
        "no particle came near the readings, so a few took all the weight and the standard deviations are "
        "far too small. Use more members, a narrower prior, or IMMEnKF"
    )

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
        self.switching = model
        self.chain = model.chain
        self.members = int(members)
        super().__init__(model.normal, noise, window=1)
        floats = _WORKING_COPIES * self.n_particles * self.model.n_states
        check_memory(floats, f"a filter of {self.n_particles:,} particles", "use fewer members, or EMMPF")
        self.rng = np.random.default_rng(seed)
        mean, covariance = prior.given_fixed_states(self.model)
        states = self.model.clip(mean + covariance.sample(self.members, self.rng))
        self.distribution = self._first_particles(
            states, checked_probabilities(mode_probabilities, self.chain.n_modes)
        )

    @property
    def n_particles(self) -> int:
        """Return how many there are in all modes together."""
        return self.members

    def step(
        self, y: StepReadings = None, u: ArrayLike | None = None, noise: Noise | Sequence[Noise] | None = None
    ) -> ModeEstimate:
        return self._estimate(self._advance(y, u, noise))

    @abstractmethod
    def _first_particles(self, states: Array, mode_probabilities: Array) -> Particles:
        """Make the particles of step 0 from `members` samples of the prior."""

    def _checked_noise(self, noise: Any) -> ModeNoises:
        return ModeNoises(noise, self.model, self.chain.n_modes)

    def _resample(self, particles: Particles) -> Indices:
        """Return the parent of each new particle, by systematic resampling."""
        whole = np.array([0, len(particles.states)])
        only_group = np.zeros(self.members, int)
        return inverse_cdf(np.exp(particles.log_weights), whole, only_group, self._systematic_uniforms())[0]

    def _systematic_uniforms(self) -> Array:
        """Return `members` evenly spaced numbers from [0, 1), with a random offset."""
        return (np.arange(self.members) + self.rng.random()) / self.members

    def _standard_normals(self) -> Array:
        return self.rng.standard_normal((self.members, len(self.noise.process.std)))

    def _propagate(
        self, states: Array, parents: Indices, modes: Indices, data: StepData, normals: Array
    ) -> Array:
        """Take a step from each of the rows `parents` of `states`, in its mode and with process noise.

        Args:
            normals: (rows, noises) standard normal. Each run of so many particles meets the same numbers.
        """
        inputs = data.inputs[-1]
        runs = min(max(_BLOCK_VALUES // normals.size, 1), math.ceil(len(parents) / len(normals)))
        block = runs * len(normals)
        samples = {
            noise: np.tile(noise.process.correlated(normals), (runs, 1))
            for noise, _ in data.noise.groups(modes)
        }
        following = np.empty((len(parents), states.shape[1]))
        for start in range(0, len(parents), block):
            rows = slice(start, start + block)
            before = states[parents[rows]]
            errors = np.empty((len(before), normals.shape[1]))
            for noise, own in data.noise.groups(modes[rows]):
                factors = noise.process_factors(before[own], inputs)
                errors[own] = noise.process_errors(samples[noise][: len(before)][own], factors)
            after = finite(self.switching.step(before, modes[rows], inputs, errors), "step", self.model)
            after.clip(self.model.lower, self.model.upper, out=following[rows])
        return following

    def _outputs(self, particles: Particles, data: StepData) -> Array:
        """Return the (particles, readings) that the sensors would read without noise."""
        read = data.observation.outputs
        outputs = self.switching.output(particles.states, particles.modes, read, data.inputs[-1])
        return finite(outputs, "output", self.model)

    def _weigh(self, particles: Particles, data: StepData) -> tuple[Particles, InnovationStatistics]:
        """Multiply each weight by the likelihood of the readings."""
        observation = data.observation
        if not len(observation):
            return particles, NO_INNOVATIONS
        weights = np.exp(particles.log_weights)
        is_angle = self.model.is_angle[observation.outputs]
        residuals = observation.values - unwrapped(
            self._outputs(particles, data), observation.values, is_angle
        )
        innovations = weights @ residuals
        predicted = observation.values - innovations
        log_joint = particles.log_weights.copy()
        covariance = _weighted_covariance(residuals, weights)
        for noise, rows in data.noise.groups(particles.modes):
            in_mode = noise.observation(observation)
            errors = noise_covariance(in_mode, in_mode.variances_at(predicted))
            log_joint[rows] += _log_likelihoods(residuals[rows], errors, noise.huber)
            covariance += weights[rows].sum() * errors
        log_weights = normalised(log_joint)

        nis = innovations @ np.linalg.lstsq(covariance, innovations)[0]
        likeliest = log_joint.argmax()
        variances = data.noise.of(particles.modes[likeliest]).observation(observation).variances_at(predicted)
        is_degenerate = (residuals[likeliest] ** 2 / variances).sum() > _FAR**2 * max(
            len(observation), float(nis)
        )
        log_likelihood = log_joint[likeliest] - log_weights[likeliest]
        statistics = InnovationStatistics(innovations, nis, log_likelihood, is_accurate=not is_degenerate)
        return particles._replace(log_weights=log_weights), statistics

    def _estimate(self, fields: dict[str, Any]) -> ModeEstimate:
        states, modes, log_weights = self.distribution
        inputs = self.inputs[-1]
        weights = np.exp(log_weights)
        is_heavy = weights > _NEGLIGIBLE / len(weights)

        def standard_deviations(row: int) -> StandardDeviations:
            heavy = states[is_heavy]
            outputs = self.switching.output(heavy, modes[is_heavy], np.arange(self.model.n_outputs), inputs)
            outputs = unwrapped_samples(outputs, outputs[0], self.model.is_angle)
            return StandardDeviations(
                _weighted_std(heavy, weights[is_heavy]), _weighted_std(outputs, weights[is_heavy])
            )

        def covariance() -> Array:
            return _weighted_covariance(states[is_heavy], weights[is_heavy] / weights[is_heavy].sum())

        return ModeEstimate(
            self.last_step,
            self.model.clip(weights @ states)[None],
            standard_deviations,
            covariance_of=covariance,
            mode_probabilities=np.bincount(modes, weights, self.chain.n_modes).astype(float),
            **fields,
        )

    def _arrays(self) -> Snapshot:
        return self.distribution._asdict()

    def _upgraded(self, old: Snapshot) -> Snapshot:
        return upgraded_particles(old, self.model)

    def _restored(self, arrays: Snapshot) -> Particles:
        states = shaped(arrays, "states", self.n_particles, self.model.n_states)
        modes = shaped(arrays, "modes", self.n_particles).astype(np.intp)
        if not np.isin(modes, range(self.chain.n_modes)).all():
            raise ValueError("'modes' is of another model, or damaged")
        return Particles(states, modes, arrays["log_weights"].reshape(self.n_particles))


def equal_log_weights(count: int) -> Array:
    """Return the logs of `count` equal weights."""
    return np.full(count, -np.log(count))


def _weighted_std(values: Array, weights: Array) -> Array:
    mean = np.average(values, axis=0, weights=weights)
    return np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))


def _weighted_covariance(values: Array, weights: Array) -> Array:
    deviations = (values - weights @ values) * np.sqrt(weights)[:, None]
    return deviations.T @ deviations


def _log_likelihoods(residuals: Array, covariance: Array, huber: float) -> Array:
    """Return the log-density of each row. Beyond `huber` standard deviations, the tails are exponential."""
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise InputError(
            "no particle can meet an exact reading; give the readings noise, or use IMM"
        ) from None
    size = np.abs(residuals @ np.linalg.inv(root).T)
    quadratic_part = np.minimum(size, huber)
    return (
        -np.vecdot(quadratic_part, size - quadratic_part / 2)
        - np.log(root.diagonal() * np.sqrt(2 * np.pi)).sum()
    )
