"""The multiple-model particle filter (Wang, Fan and Work 2016, Algorithm 1)."""

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.multiple_model import Cloud, MultipleModelFilter, even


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
