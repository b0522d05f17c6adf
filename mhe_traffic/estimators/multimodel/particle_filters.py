"""These are the four sampling filters of Wang, Fan and Work (2016)."""

from abc import abstractmethod

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.innovations import NO_INNOVATIONS, InnovationStatistics
from mhe_traffic.estimators.filter import StepData
from mhe_traffic.estimators.kalman.ensemble import update_members
from mhe_traffic.estimators.kalman.readings import noise_root
from mhe_traffic.estimators.multimodel.particles import (
    Particles,
    equal_log_weights,
    systematic_uniforms,
)
from mhe_traffic.estimators.multimodel.sampling import MultipleModelFilter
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
        as_published: follow the paper to the letter, without the measures that keep the particles diverse.
    """

    usual_members = 2500

    def _first_particles(self, states: Array, mode_probabilities: Array) -> Particles:
        modes = self.rng.choice(len(mode_probabilities), self.members, p=mode_probabilities)
        return Particles(states, modes, equal_log_weights(self.members))

    def _filter_step(self, distribution: Particles, data: StepData) -> tuple[Particles, InnovationStatistics]:
        parents = self._resample(distribution)
        modes = self.chain.following(distribution.modes[parents], self.rng.random(self.members))
        return self._weigh(
            self._predict(distribution, parents, modes, equal_log_weights(self.members), data), data
        )


class EMMPF(MultipleModelFilter):
    """In the efficient multiple-model particle filter, one pilot particle per mode shows which modes to try.

    A third of the particles sample their mode as the pilots suggest, a third as the chain does, and a third
    evenly. Their weights correct for that, as in an auxiliary particle filter (Pitt and Shephard 1999). With
    `as_published`, all take the one most likely mode (Wang, Fan and Work 2016, Algorithm 2). That suits only
    modes which one step's readings tell apart. The arguments are those of `MMPF`, with 500 members by
    default.
    """

    usual_members = 500

    def _first_particles(self, states: Array, mode_probabilities: Array) -> Particles:
        if self.as_published:
            modes = np.full(self.members, mode_probabilities.argmax())
        else:
            modes = self.rng.choice(len(mode_probabilities), self.members, p=mode_probabilities)
        return Particles(states, modes, equal_log_weights(self.members))

    def _filter_step(self, distribution: Particles, data: StepData) -> tuple[Particles, InnovationStatistics]:
        parents = self._resample(distribution)
        if self.as_published:
            successors, probabilities = self.chain.successors(int(distribution.modes[0]))
            log_posterior = np.log(probabilities) + self._pilots(
                distribution, successors, probabilities, data
            )
            modes = np.full(self.members, successors[log_posterior.argmax()])
            log_weights = equal_log_weights(self.members)
        else:
            present = np.bincount(distribution.modes, np.exp(distribution.log_weights), self.chain.n_modes)
            guesses = self._pilots(
                distribution, np.arange(self.chain.n_modes), present @ self.chain.matrix, data
            )
            uniforms = self.rng.permutation(systematic_uniforms(self.members, self.rng))
            modes, log_weights = self.chain.following_guided(distribution.modes[parents], guesses, uniforms)
            log_weights = normalised(log_weights)
        return self._weigh(self._predict(distribution, parents, modes, log_weights, data), data)

    def _pilots(self, particles: Particles, modes: Indices, probabilities: Array, data: StepData) -> Array:
        """Send the mean into each of `modes` without noise, and return the readings' log-likelihoods."""
        if not len(data.observation):
            return np.zeros(len(modes))
        mean = (np.exp(particles.log_weights) @ particles.states)[None]
        no_noise = np.zeros((1, len(self.noise.process.std)))
        states = self._propagate(mean, np.zeros_like(modes), modes, data, no_noise)
        residuals = self._residuals(Particles(states, modes, equal_log_weights(len(modes))), data)
        predicted = data.observation.values - probabilities @ residuals
        return np.nan_to_num(self._log_likelihoods(residuals, modes, predicted, data))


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
        uniforms = np.tile(
            self.rng.permutation(systematic_uniforms(self.members, self.rng)), self.chain.n_modes
        )
        predecessors, uniforms = self.chain.preceding(log_probabilities, modes, uniforms)
        parents = self._parents(distribution, log_probabilities, predecessors, uniforms)
        log_weights = self._log_weights(self.chain.predicted(log_probabilities))
        predicted = self._predict(distribution, parents, modes, log_weights, data)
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

    Its update is that of `EnKF`. The arguments are those of `MMPF`, but `members` counts per mode, and is 100
    by default.
    """

    def _parents(
        self, particles: Particles, log_probabilities: Array, predecessors: Indices, uniforms: Array
    ) -> Indices:
        # Members weigh the same, so each keeps its number: none is lost or doubled.
        return predecessors * self.members + np.arange(self.n_particles) % self.members

    def _update(self, predicted: Particles, data: StepData) -> tuple[Particles, InnovationStatistics]:
        predicted = predicted.on_one_turn(self.model.periodic_states)
        observation = data.observation
        by_mode = (self.chain.n_modes, self.members, -1)
        log_probabilities = normalised(predicted.log_weights[:: self.members])
        outputs = self._outputs(predicted, data).reshape(by_mode)
        angles = self.model.angles.output.of_values(observation.outputs)
        outputs = angles.unwrapped(outputs, predicted.states.reshape(by_mode), observation.values)
        roots = self._noise_roots(outputs, np.exp(log_probabilities), data)
        members, statistics = update_members(
            predicted.both_steps.reshape(by_mode),
            outputs,
            observation,
            roots,
            self.rng,
            cross_validates=not self.as_published,
        )
        log_probabilities, together = update_mode_probabilities(log_probabilities, statistics)
        updated = predicted.with_both_steps(members.reshape(self.n_particles, -1))
        log_weights = self._log_weights(log_probabilities)
        return updated._replace(states=self.model.clip(updated.states), log_weights=log_weights), together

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
