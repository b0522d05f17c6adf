"""The sampled IMM filters of Wang, Fan and Work (2016): as many samples for a rare mode as for a likely."""

from abc import abstractmethod

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.kalman.ensemble import update_members
from mhe_traffic.estimators.multimodel.multiple_model import Cloud, MultipleModelFilter, normalised
from mhe_traffic.estimators.switching import pick


class InteractingFilter(MultipleModelFilter):
    """The cloud holds `members` rows of mode 0, then as many of mode 1, and so on.

    A step begins by mixing: each mode draws its samples from the modes that may have led to it.
    """

    @property
    def n_samples(self) -> int:
        return self.members * self.model.chain.n_modes

    def _first_cloud(self, states: Array, mode_probabilities: Array) -> Cloud:
        n_modes = len(mode_probabilities)
        with np.errstate(divide="ignore"):
            log_weights = self._shared_out(np.log(mode_probabilities))
        return Cloud(np.tile(states, (n_modes, 1)), np.arange(n_modes).repeat(self.members), log_weights)

    def _following(self, cloud: Cloud, observation: Observation, inputs: Array) -> Cloud:
        chain, modes = self.model.chain, cloud.modes
        log_probabilities = np.logaddexp.reduce(cloud.log_weights.reshape(-1, self.members), axis=1)
        # Shuffled, or a member's number would tell where it came from a step before.
        comb = np.tile(self.rng.permutation(self._comb()), chain.n_modes)
        sources, draws = chain.preceding(log_probabilities, modes, comb)
        parents = self._parents(cloud, log_probabilities, sources, draws)
        states = self._advanced(cloud.states, parents, modes, inputs, self._errors())
        predicted = Cloud(states, modes, self._shared_out(chain.predicted(log_probabilities)))
        return self._updated(predicted, observation) if len(observation) else predicted

    def _shared_out(self, log_probabilities: Array) -> Array:
        """The samples' log-weights, if those of one mode weigh the same."""
        return normalised(log_probabilities.repeat(self.members))

    @abstractmethod
    def _parents(self, cloud: Cloud, log_probabilities: Array, sources: Indices, draws: Array) -> Indices:
        """For each new sample, a row of its source mode. `draws` are uniform."""

    @abstractmethod
    def _updated(self, cloud: Cloud, observation: Observation) -> Cloud:
        """The predicted `cloud`, once it has taken in the readings."""


class IMMPF(InteractingFilter):
    """A particle filter for every mode. Mixing and systematic resampling are one draw."""

    def _parents(self, cloud: Cloud, log_probabilities: Array, sources: Indices, draws: Array) -> Indices:
        possible = np.isfinite(log_probabilities)[cloud.modes]
        shares = np.full(self.n_samples, 1 / self.members)
        shares[possible] = np.exp(cloud.log_weights[possible] - log_probabilities[cloud.modes[possible]])
        return pick(shares, np.arange(0, self.n_samples + 1, self.members), sources, draws)[0]

    def _updated(self, cloud: Cloud, observation: Observation) -> Cloud:
        return self._weighed(cloud, observation)


class IMMEnKF(InteractingFilter):
    """An ensemble Kalman filter for every mode, all updated as one array."""

    def _parents(self, cloud: Cloud, log_probabilities: Array, sources: Indices, draws: Array) -> Indices:
        # Members weigh the same, so each keeps its number: none is lost or doubled.
        return sources * self.members + np.arange(self.n_samples) % self.members

    def _updated(self, cloud: Cloud, observation: Observation) -> Cloud:
        predicted, variances = self._predicted_readings(cloud, observation)
        by_mode = (self.model.chain.n_modes, self.members, -1)
        outputs = predicted.reshape(by_mode)
        # A reading far from a mode's ensemble counts as noisier there, so that its pull is bounded.
        spread = outputs.var(axis=1, ddof=1)
        surprise = (observation.values - outputs.mean(axis=1)) / np.sqrt(spread + variances)
        variances = (spread + variances) / self.noise.robust_weights(surprise) - spread
        members, log_likelihoods = update_members(
            cloud.states.reshape(by_mode), outputs, observation.values, variances, self.rng
        )
        states = self.model.normal.clip(members).reshape(cloud.states.shape)
        return Cloud(
            states, cloud.modes, self._shared_out(cloud.log_weights[:: self.members] + log_likelihoods)
        )
