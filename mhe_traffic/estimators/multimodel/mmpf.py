"""The multiple-model particle filters of Wang, Fan and Work (2016), Algorithms 1 and 2."""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.multimodel.multiple_model import Cloud, MultipleModelFilter, even


class MMPF(MultipleModelFilter):
    """Each particle draws its own mode. Exact in the limit, but a rare mode needs very many particles."""

    usual_members = 2500

    def _first_cloud(self, states: Array, mode_probabilities: Array) -> Cloud:
        modes = self.rng.choice(len(mode_probabilities), self.members, p=mode_probabilities)
        return Cloud(states, modes, even(self.members))

    def _following(self, cloud: Cloud, observation: Observation, inputs: Array) -> Cloud:
        parents = self._resampled(cloud)
        modes = self.model.chain.following(cloud.modes[parents], self.rng.random(self.members))
        states = self._advanced(cloud.states, parents, modes, inputs, self._errors())
        return self._weighed(Cloud(states, modes, even(self.members)), observation)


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
