"""The interacting multiple-model particle filter (Wang, Fan and Work 2016, Table 1)."""

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.interacting import InteractingFilter
from mhe_traffic.estimators.multiple_model import Cloud
from mhe_traffic.estimators.switching import pick


class IMMPF(InteractingFilter):
    """A particle filter for every mode. Mixing and systematic resampling are one draw."""

    def _parents(self, cloud: Cloud, log_probabilities: Array, sources: Indices, draws: Array) -> Indices:
        possible = np.isfinite(log_probabilities)[cloud.modes]
        shares = np.full(self.n_samples, 1 / self.members)
        shares[possible] = np.exp(cloud.log_weights[possible] - log_probabilities[cloud.modes[possible]])
        return pick(shares, np.arange(0, self.n_samples + 1, self.members), sources, draws)[0]

    def _updated(self, cloud: Cloud, observation: Observation) -> Cloud:
        return self._weighed(cloud, observation)
