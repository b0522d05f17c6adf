"""The sampled IMM filters of Wang, Fan and Work (2016): as many samples for a rare mode as for a likely."""

from abc import abstractmethod

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.estimators.kalman.ensemble import update_members
from mhe_traffic.estimators.kalman.filter import NO_INNOVATIONS, InnovationStatistics
from mhe_traffic.estimators.kalman.readings import around, error_root
from mhe_traffic.estimators.multimodel.multiple_model import (
    MultipleModelFilter,
    Particles,
    StepData,
    normalised,
    pooled,
)
from mhe_traffic.estimators.switching import pick


class InteractingFilter(MultipleModelFilter):
    """The cloud holds `members` rows of mode 0, then as many of mode 1, and so on.

    A step begins by mixing: each mode draws its samples from the modes that may have led to it.
    """

    @property
    def n_samples(self) -> int:
        return self.members * self.model.chain.n_modes

    def _first_cloud(self, states: Array, mode_probabilities: Array) -> Particles:
        n_modes = len(mode_probabilities)
        with np.errstate(divide="ignore"):
            log_weights = self._shared_out(np.log(mode_probabilities))
        return Particles(np.tile(states, (n_modes, 1)), np.arange(n_modes).repeat(self.members), log_weights)

    def _following(self, cloud: Particles, given: StepData) -> tuple[Particles, InnovationStatistics]:
        chain, modes = self.model.chain, cloud.modes
        log_probabilities = np.logaddexp.reduce(cloud.log_weights.reshape(-1, self.members), axis=1)
        # Shuffled, or a member's number would tell where it came from a step before.
        comb = np.tile(self.rng.permutation(self._comb()), chain.n_modes)
        sources, draws = chain.preceding(log_probabilities, modes, comb)
        parents = self._parents(cloud, log_probabilities, sources, draws)
        states = self._advanced(cloud.states, parents, modes, given, self._draws())
        predicted = Particles(states, modes, self._shared_out(chain.predicted(log_probabilities)))
        return self._updated(predicted, given) if len(given.observation) else (predicted, NO_INNOVATIONS)

    def _shared_out(self, log_probabilities: Array) -> Array:
        """The samples' log-weights, if those of one mode weigh the same."""
        return normalised(log_probabilities.repeat(self.members))

    @abstractmethod
    def _parents(self, cloud: Particles, log_probabilities: Array, sources: Indices, draws: Array) -> Indices:
        """For each new sample, a row of its source mode. `draws` are uniform."""

    @abstractmethod
    def _updated(self, cloud: Particles, given: StepData) -> tuple[Particles, InnovationStatistics]:
        """The predicted `cloud`, once it has taken in the readings."""


class IMMPF(InteractingFilter):
    """The interacting multiple model particle filter: a particle filter for every mode.

    Mixing and systematic resampling are one draw. The arguments are those of `MMPF`, but `members` counts per
    mode, and is 100 by default.
    """

    def _parents(self, cloud: Particles, log_probabilities: Array, sources: Indices, draws: Array) -> Indices:
        possible = np.isfinite(log_probabilities)[cloud.modes]
        shares = np.full(self.n_samples, 1 / self.members)
        shares[possible] = np.exp(cloud.log_weights[possible] - log_probabilities[cloud.modes[possible]])
        return pick(shares, np.arange(0, self.n_samples + 1, self.members), sources, draws)[0]

    def _updated(self, cloud: Particles, given: StepData) -> tuple[Particles, InnovationStatistics]:
        return self._weighed(cloud, given)


class IMMEnKF(InteractingFilter):
    """The interacting multiple model ensemble Kalman filter: an ensemble for every mode.

    The arguments are those of `MMPF`, but `members` counts per mode, and is 100 by default.
    """

    def _parents(self, cloud: Particles, log_probabilities: Array, sources: Indices, draws: Array) -> Indices:
        # Members weigh the same, so each keeps its number: none is lost or doubled.
        return sources * self.members + np.arange(self.n_samples) % self.members

    def _updated(self, cloud: Particles, given: StepData) -> tuple[Particles, InnovationStatistics]:
        observation, normal, n_modes = given.observation, self.model.normal, self.model.chain.n_modes
        by_mode, log_probabilities = (
            (n_modes, self.members, -1),
            normalised(cloud.log_weights[:: self.members]),
        )
        outputs = self._predicted_readings(cloud, given).reshape(by_mode)
        outputs = around(outputs, observation.values, normal.is_angle[observation.outputs])
        means, spreads = outputs.mean(axis=1), outputs.var(axis=1, ddof=1)
        groups = [
            (noise, noise.observation(observation), modes)
            for noise, modes in given.noise.groups(np.arange(n_modes))
        ]
        is_correlated = any(seen.correlation_factor is not None for _, seen, _ in groups)
        errors = np.zeros((*means.shape, normal.n_outputs if is_correlated else len(observation)))
        for noise, seen, modes in groups:
            variances = seen.variances_at(np.exp(log_probabilities) @ means)
            # A reading far from a mode's ensemble counts as noisier there, so that its pull is bounded.
            together = np.maximum(spreads[modes] + variances, np.finfo(float).tiny)
            weights = noise.robust_weights((seen.values - means[modes]) / np.sqrt(together))
            root = error_root(seen, variances + together * (1 / weights - 1))
            errors[modes, :, : root.shape[-1]] = root
        members, each = update_members(cloud.states.reshape(by_mode), outputs, observation, errors, self.rng)
        log_probabilities, surprise = pooled(log_probabilities, each)
        states = normal.clip(members).reshape(cloud.states.shape)
        return Particles(states, cloud.modes, self._shared_out(log_probabilities)), surprise
