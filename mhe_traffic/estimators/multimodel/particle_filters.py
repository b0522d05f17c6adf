"""These are the four sampling filters of Wang, Fan and Work (2016)."""

from abc import abstractmethod

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.innovations import NO_INNOVATIONS, InnovationStatistics
from mhe_traffic.estimators.filter import StepData
from mhe_traffic.estimators.kalman.ensemble import update_members
from mhe_traffic.estimators.kalman.readings import noise_root, unwrapped_samples
from mhe_traffic.estimators.multimodel.particles import MultipleModelFilter, Particles, equal_log_weights
from mhe_traffic.estimators.multimodel.switching import inverse_cdf, normalised, update_mode_probabilities


class MMPF(MultipleModelFilter):
    """In the multiple-model particle filter, each particle samples its own mode.

    It is exact in the limit, but a rare mode needs very many particles (Wang, Fan and Work 2016, Algorithm
    1).

    Args:
        noise: one for all modes, or a list with one for each.
        members: how many particles; by default 2,500.
        seed: of the random numbers. The same seed gives the same estimates.
        mode_probabilities: at step 0. By default the model starts in mode 0.
    """

    usual_members = 2500

    def _first_particles(self, states: Array, mode_probabilities: Array) -> Particles:
        modes = self.rng.choice(len(mode_probabilities), self.members, p=mode_probabilities)
        return Particles(states, modes, equal_log_weights(self.members))

    def _filter_step(self, distribution: Particles, data: StepData) -> tuple[Particles, InnovationStatistics]:
        parents = self._resample(distribution)
        modes = self.chain.following(distribution.modes[parents], self.rng.random(self.members))
        states = self._propagate(distribution.states, parents, modes, data, self._standard_normals())
        return self._weigh(Particles(states, modes, equal_log_weights(self.members)), data)


class EMMPF(MultipleModelFilter):
    """In the efficient multiple-model particle filter, all particles advance in the one most likely mode.

    One pilot particle per mode picks that mode (Wang, Fan and Work 2016, Algorithm 2). The arguments are
    those of `MMPF`, with 500 members by default.
    """

    usual_members = 500

    def _first_particles(self, states: Array, mode_probabilities: Array) -> Particles:
        modes = np.full(self.members, mode_probabilities.argmax())
        return Particles(states, modes, equal_log_weights(self.members))

    def _filter_step(self, distribution: Particles, data: StepData) -> tuple[Particles, InnovationStatistics]:
        modes = np.full(self.members, self._likeliest_mode(distribution, data))
        parents = self._resample(distribution)
        states = self._propagate(distribution.states, parents, modes, data, self._standard_normals())
        return self._weigh(Particles(states, modes, equal_log_weights(self.members)), data)

    def _likeliest_mode(self, particles: Particles, data: StepData) -> int:
        """Send the mean into each mode that can follow, without noise, and weigh those pilot particles."""
        modes, probabilities = self.chain.successors(int(particles.modes[0]))
        mean = (np.exp(particles.log_weights) @ particles.states)[None]
        no_noise = np.zeros((1, len(self.noise.process.std)))
        states = self._propagate(mean, np.zeros_like(modes), modes, data, no_noise)
        pilots, _ = self._weigh(Particles(states, modes, np.log(probabilities)), data)
        return int(modes[pilots.log_weights.argmax()])


class InteractingFilter(MultipleModelFilter):
    """This filter has as many particles for a rare mode as for a likely one.

    They are `members` rows of mode 0, then as many of mode 1, and so on. A step begins by mixing: each mode
    samples its particles from the modes that may have led to it.
    """

    @property
    def n_particles(self) -> int:
        return self.members * self.chain.n_modes

    def _first_particles(self, states: Array, mode_probabilities: Array) -> Particles:
        n_modes = len(mode_probabilities)
        with np.errstate(divide="ignore"):
            log_weights = self._log_weights(np.log(mode_probabilities))
        return Particles(np.tile(states, (n_modes, 1)), np.arange(n_modes).repeat(self.members), log_weights)

    def _filter_step(self, distribution: Particles, data: StepData) -> tuple[Particles, InnovationStatistics]:
        modes = distribution.modes
        log_probabilities = np.logaddexp.reduce(distribution.log_weights.reshape(-1, self.members), axis=1)
        # Shuffled, or a member's number would show where it came from a step before.
        uniforms = np.tile(self.rng.permutation(self._systematic_uniforms()), self.chain.n_modes)
        predecessors, uniforms = self.chain.preceding(log_probabilities, modes, uniforms)
        parents = self._parents(distribution, log_probabilities, predecessors, uniforms)
        states = self._propagate(distribution.states, parents, modes, data, self._standard_normals())
        predicted = Particles(states, modes, self._log_weights(self.chain.predicted(log_probabilities)))
        if not len(data.observation):
            return predicted, NO_INNOVATIONS
        return self._update(predicted, data)

    def _log_weights(self, log_probabilities: Array) -> Array:
        """Share each mode's probability equally among its particles."""
        return normalised(log_probabilities.repeat(self.members))

    @abstractmethod
    def _parents(
        self, particles: Particles, log_probabilities: Array, predecessors: Indices, uniforms: Array
    ) -> Indices:
        """Choose each new particle's parent among the particles of its predecessor mode."""

    @abstractmethod
    def _update(self, predicted: Particles, data: StepData) -> tuple[Particles, InnovationStatistics]:
        """Update the predicted particles with the readings."""


class IMMPF(InteractingFilter):
    """The interacting multiple model particle filter runs a particle filter for every mode.

    Mixing and systematic resampling are done at once. The arguments are those of `MMPF`, but `members` counts
    per mode, and is 100 by default.
    """

    def _parents(
        self, particles: Particles, log_probabilities: Array, predecessors: Indices, uniforms: Array
    ) -> Indices:
        of_mode = log_probabilities[particles.modes]
        possible = np.isfinite(of_mode)
        weights_in_mode = np.full(self.n_particles, 1 / self.members)
        weights_in_mode[possible] = np.exp(particles.log_weights[possible] - of_mode[possible])
        starts = np.arange(0, self.n_particles + 1, self.members)
        return inverse_cdf(weights_in_mode, starts, predecessors, uniforms)[0]

    def _update(self, predicted: Particles, data: StepData) -> tuple[Particles, InnovationStatistics]:
        return self._weigh(predicted, data)


class IMMEnKF(InteractingFilter):
    """The interacting multiple model ensemble Kalman filter runs an ensemble for every mode.

    The arguments are those of `MMPF`, but `members` counts per mode, and is 100 by default.
    """

    def _parents(
        self, particles: Particles, log_probabilities: Array, predecessors: Indices, uniforms: Array
    ) -> Indices:
        # Members weigh the same, so each keeps its number: none is lost or doubled.
        return predecessors * self.members + np.arange(self.n_particles) % self.members

    def _update(self, predicted: Particles, data: StepData) -> tuple[Particles, InnovationStatistics]:
        observation = data.observation
        by_mode = (self.chain.n_modes, self.members, -1)
        log_probabilities = normalised(predicted.log_weights[:: self.members])
        outputs = self._outputs(predicted, data).reshape(by_mode)
        outputs = unwrapped_samples(outputs, observation.values, self.model.is_angle[observation.outputs])
        roots = self._noise_roots(outputs, np.exp(log_probabilities), data)
        members, statistics = update_members(
            predicted.states.reshape(by_mode), outputs, observation, roots, self.rng
        )
        log_probabilities, together = update_mode_probabilities(log_probabilities, statistics)
        states = self.model.clip(members).reshape(predicted.states.shape)
        return Particles(states, predicted.modes, self._log_weights(log_probabilities)), together

    def _noise_roots(self, outputs: Array, probabilities: Array, data: StepData) -> Array:
        """Return a square root of R for each mode, from its (members, readings) `outputs`."""
        means = outputs.mean(axis=1)
        output_variances = outputs.var(axis=1, ddof=1)
        groups = data.noise.groups(np.arange(self.chain.n_modes))
        observations = [noise.observation(data.observation) for noise, _ in groups]
        is_correlated = any(observation.correlation_factor is not None for observation in observations)
        roots = np.zeros((*means.shape, self.model.n_outputs if is_correlated else len(data.observation)))
        for (noise, modes), observation in zip(groups, observations, strict=True):
            variances = observation.variances_at(probabilities @ means)
            # A reading far from a mode's ensemble counts as noisier there, so that its influence is bounded.
            innovation_variances = np.maximum(output_variances[modes] + variances, np.finfo(float).tiny)
            weights = noise.robust_weights(
                (observation.values - means[modes]) / np.sqrt(innovation_variances)
            )
            root = noise_root(observation, variances + innovation_variances * (1 / weights - 1))
            roots[modes, :, : root.shape[-1]] = root
        return roots
