"""The efficient multiple-model particle filter (Wang, Fan and Work 2016, Algorithm 2)."""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.multiple_model import Cloud, MultipleModelFilter, even


class EMMPF(MultipleModelFilter):
    """One sample per mode picks the most likely mode; then all particles advance in that one."""

    usual_members = 500

    def _first_cloud(self, states: Array, mode_probabilities: Array) -> Cloud:
        return Cloud(states, np.full(self.members, mode_probabilities.argmax()), even(self.members))

    def _following(self, cloud: Cloud, observation: Observation, inputs: Array) -> Cloud:
        modes = np.full(self.members, self._likeliest_mode(cloud, observation, inputs))
        states = self._advanced(cloud.states, self._resampled(cloud), modes, inputs, self._errors())
        return self._weighed(Cloud(states, modes, even(self.members)), observation)

    def _likeliest_mode(self, cloud: Cloud, observation: Observation, inputs: Array) -> int:
        modes, probabilities = self.model.chain.successors(int(cloud.modes[0]))
        mean = (np.exp(cloud.log_weights) @ cloud.states)[None]
        states = self._advanced(mean, np.zeros_like(modes), modes, inputs, np.zeros_like(mean))
        scouts = self._weighed(Cloud(states, modes, np.log(probabilities)), observation)
        return int(modes[scouts.log_weights.argmax()])
