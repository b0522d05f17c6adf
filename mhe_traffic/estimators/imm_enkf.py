"""The interacting multiple-model ensemble Kalman filter (Wang, Fan and Work 2016, section 1)."""

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.ensemble import update_members
from mhe_traffic.estimators.interacting import InteractingFilter
from mhe_traffic.estimators.multiple_model import Cloud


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
