"""The sampling filters share the steps that propagate and weigh their particles."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.angles import unwrapped
from mhe_traffic.core.arrays import Array, Indices, check_memory, checked_count
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import StandardDeviations
from mhe_traffic.core.innovations import NO_INNOVATIONS, InnovationStatistics
from mhe_traffic.core.model import finite
from mhe_traffic.core.noise import ModelNoise, Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.estimators.filter import StepData
from mhe_traffic.estimators.kalman.readings import noise_covariance
from mhe_traffic.estimators.multimodel.migration import upgraded_particles
from mhe_traffic.estimators.multimodel.particles import Particles, effective_size, systematic_resampling
from mhe_traffic.estimators.multimodel.regularisation import (
    Moved,
    lacks_diversity,
    moved_if_collapsing,
    next_exponent,
    regularised,
)
from mhe_traffic.estimators.multimodel.smoother import SwitchingFilter, TwoSteps
from mhe_traffic.estimators.multimodel.switching import (
    ModeEstimate,
    ModeNoises,
    Switching,
    checked_probabilities,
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
_FEWEST = 2  # particles, by their effective number, that still have a spread
_MOST_PARTS = 50  # of one step's likelihood


class MultipleModelFilter(SwitchingFilter[Particles]):
    """This filter samples the state and the mode of a switching model.

    It keeps one step, so it takes no means over steps and no late readings.

    Args:
        noise: one for all modes, or a list with one for each.
        members: how many particles; in the IMM filters, how many per mode.
        seed: of the random numbers. The same seed gives the same estimates.
        mode_probabilities: at step 0. By default the model starts in mode 0.
        as_published: follow the paper to the letter, without the measures that keep the particles diverse.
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
        as_published: bool = False,
    ) -> None:
        if not isinstance(model, Switching):
            raise InputError(f"{type(self).__name__} needs a SwitchingModel(models, transitions)")
        self.members = checked_count(self.usual_members if members is None else members, "members", least=2)
        if seed < 0:
            raise InputError("the seed must not be negative")
        self.switching = model
        self.as_published = as_published
        self.chain = model.chain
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

    def make_room(self, span: int) -> int:
        return 1

    @abstractmethod
    def _first_particles(self, states: Array, mode_probabilities: Array) -> Particles:
        """Make the particles of step 0 from `members` samples of the prior."""

    def _checked_noise(self, noise: Any) -> ModeNoises:
        return ModeNoises(noise, self.model, self.chain.n_modes)

    def _check_steps_kept(self, observation: Observation) -> None:
        if observation.steps_needed > 1:
            raise InputError(
                f"{type(self).__name__} takes no reading that is late or a mean over steps; use EnKF with a "
                "window, or IMM for the means"
            )

    def _resample(self, particles: Particles) -> Indices:
        """Return the parent of each new particle, by systematic resampling."""
        return systematic_resampling(np.exp(particles.log_weights), self.rng)

    def _standard_normals(self) -> Array:
        return self.rng.standard_normal((self.members, len(self.noise.process.std)))

    def _predict(
        self, particles: Particles, parents: Indices, modes: Indices, log_weights: Array, data: StepData
    ) -> Particles:
        """Return the children of `parents`, in these modes and with these weights."""
        states = self._propagate(particles.states, parents, modes, data, self._standard_normals())
        previous = particles.states[parents] if data.is_for_smoother else None
        return Particles(states, modes, log_weights, previous)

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
        angles = self.model.angles.step
        return angles.unwrapped(following, states[parents]) if angles.is_angle.any() else following

    def _outputs(self, particles: Particles, data: StepData) -> Array:
        """Return the (particles, readings) that the sensors would read without noise."""
        read = data.observation.outputs
        outputs = self.switching.output(particles.states, particles.modes, read, data.inputs[-1])
        return finite(outputs, "output", self.model)

    def _residuals(self, particles: Particles, data: StepData) -> Array:
        """Return the (particles, readings) differences y − h(x)."""
        observation = data.observation
        is_angle = self.model.is_angle[observation.outputs]
        return observation.values - unwrapped(self._outputs(particles, data), observation.values, is_angle)

    def _log_likelihoods(self, residuals: Array, modes: Indices, predicted: Array, data: StepData) -> Array:
        """Return each particle's. Variances that grow with the value are taken at `predicted`."""
        log_likelihoods = np.empty(len(modes))
        for noise, rows in data.noise.groups(modes):
            errors = _reading_covariance(noise, data.observation, predicted)
            log_likelihoods[rows] = _log_densities(residuals[rows], errors, noise.huber)
        return log_likelihoods

    def _weigh(self, particles: Particles, data: StepData) -> tuple[Particles, InnovationStatistics]:
        """Multiply each weight by the likelihood of the readings."""
        observation = data.observation
        if not len(observation):
            return particles, NO_INNOVATIONS
        weights = np.exp(particles.log_weights)
        residuals = self._residuals(particles, data)
        innovations = weights @ residuals
        predicted = observation.values - innovations
        covariance = _weighted_covariance(residuals, weights)
        for noise, rows in data.noise.groups(particles.modes):
            covariance += weights[rows].sum() * _reading_covariance(noise, observation, predicted)
        nis = innovations @ np.linalg.lstsq(covariance, innovations)[0]

        particles, residuals, log_likelihood = self._correct(particles, residuals, predicted, data)
        likeliest = particles.log_weights.argmax()
        variances = data.noise.of(particles.modes[likeliest]).observation(observation).variances_at(predicted)
        is_far = (residuals[likeliest] ** 2 / variances).sum() > _FAR**2 * max(len(observation), float(nis))
        has_collapsed = not self.as_published and effective_size(particles.log_weights) < _FEWEST
        statistics = InnovationStatistics(innovations, nis, log_likelihood, not (is_far or has_collapsed))
        return particles.on_one_turn(self.model.periodic_states), statistics

    def _correct(
        self, particles: Particles, residuals: Array, predicted: Array, data: StepData
    ) -> tuple[Particles, Array, float]:
        """Apply the likelihood, in parts if `regularisation` says so.

        Returns:
            The particles, their residuals, and the log-likelihood of the readings.
        """
        log_likelihoods = self._log_likelihoods(residuals, particles.modes, predicted, data)
        moved: Moved = {}
        if not self.as_published and np.isfinite(log_likelihoods).all():
            moved = moved_if_collapsing(particles, log_likelihoods, self._lacking_diversity(particles, data))
        total = 0.0
        remaining = 1.0
        parts = 0
        while remaining:
            parts += 1
            if parts == _MOST_PARTS:
                moved = {}
            exponent = next_exponent(particles, log_likelihoods, moved, remaining)
            remaining -= exponent
            log_joint = particles.log_weights + exponent * log_likelihoods
            particles = particles._replace(log_weights=normalised(log_joint))
            total += log_joint.max() - particles.log_weights.max()
            if moved:
                particles = particles.on_one_turn(self.model.periodic_states)
                particles = regularised(
                    particles, moved, residuals if remaining else None, self.model, self.rng
                )
                residuals = self._residuals(particles, data)
                log_likelihoods = self._log_likelihoods(residuals, particles.modes, predicted, data)
        return particles, residuals, total

    def _lacking_diversity(self, particles: Particles, data: StepData) -> Moved:
        """Return the states that lack diversity, for each mode that has any."""
        moved = {}
        for mode in np.unique(particles.modes).tolist():
            states = particles.states[particles.modes == mode]
            mean = states.mean(axis=0)
            process = data.noise.of(mode).process_at(mean, data.inputs[-1])
            std = process.std
            if self.model.n_disturbances:
                function = self.model.disturbance_jacobian
                _, _, (nonzeros,) = function(mean[None], data.inputs[-1:])
                std = np.linalg.norm(function.result_matrix(2, nonzeros) @ process.root(), axis=1)
            if (lacking := lacks_diversity(states, std)).any():
                moved[mode] = lacking
        return moved

    def _two_steps(self) -> TwoSteps:
        weights = np.exp(self.distribution.log_weights)
        values = self.distribution.both_steps
        return TwoSteps(weights @ values, _weighted_covariance(values, weights))

    def _estimate(self, fields: dict[str, Any]) -> ModeEstimate:
        states, modes, log_weights, _ = self.distribution
        inputs = self.inputs[-1]
        weights = np.exp(log_weights)
        is_heavy = weights > _NEGLIGIBLE / len(weights)

        def standard_deviations(row: int) -> StandardDeviations:
            heavy = states[is_heavy]
            outputs = self.switching.output(heavy, modes[is_heavy], np.arange(self.model.n_outputs), inputs)
            outputs = self.model.angles.output.unwrapped(outputs, heavy)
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
        states, modes, log_weights, _ = self.distribution
        return {"states": states, "modes": modes, "log_weights": log_weights}

    def _upgraded(self, old: Snapshot) -> Snapshot:
        return upgraded_particles(old, self.model)

    def _restored(self, arrays: Snapshot) -> Particles:
        states = shaped(arrays, "states", self.n_particles, self.model.n_states)
        modes = shaped(arrays, "modes", self.n_particles).astype(np.intp)
        if not np.isin(modes, range(self.chain.n_modes)).all():
            raise ValueError("'modes' is of another model, or damaged")
        return Particles(states, modes, arrays["log_weights"].reshape(self.n_particles))


def _weighted_std(values: Array, weights: Array) -> Array:
    mean = np.average(values, axis=0, weights=weights)
    return np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))


def _weighted_covariance(values: Array, weights: Array) -> Array:
    deviations = (values - weights @ values) * np.sqrt(weights)[:, None]
    return deviations.T @ deviations


def _reading_covariance(noise: ModelNoise, observation: Observation, predicted: Array) -> Array:
    in_mode = noise.observation(observation)
    return noise_covariance(in_mode, in_mode.variances_at(predicted))


def _log_densities(residuals: Array, covariance: Array, huber: float) -> Array:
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
