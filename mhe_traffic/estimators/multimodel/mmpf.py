"""The multiple-model particle filters of Wang, Fan and Work (2016), Algorithms 1 and 2."""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.estimators.kalman.filter import InnovationStatistics
from mhe_traffic.estimators.multimodel.multiple_model import MultipleModelFilter, Particles, StepData, even


class MMPF(MultipleModelFilter):
    """The multiple-model particle filter: each particle draws its own mode.

    It is exact in the limit, but a rare mode needs very many particles.

    Args:
        noise: one for all modes, or a list with one for each.
        members: how many particles; by default 2,500.
        seed: of the random numbers. The same seed gives the same estimates.
        mode_probabilities: at step 0. By default the model starts in mode 0.
    """

    usual_members = 2500

    def _first_cloud(self, states: Array, mode_probabilities: Array) -> Particles:
        modes = self.rng.choice(len(mode_probabilities), self.members, p=mode_probabilities)
        return Particles(states, modes, even(self.members))

    def _following(self, cloud: Particles, given: StepData) -> tuple[Particles, InnovationStatistics]:
        parents = self._resampled(cloud)
        modes = self.model.chain.following(cloud.modes[parents], self.rng.random(self.members))
        states = self._advanced(cloud.states, parents, modes, given, self._draws())
        return self._weighed(Particles(states, modes, even(self.members)), given)


class EMMPF(MultipleModelFilter):
    """The efficient multiple-model particle filter: all particles advance in the one most likely mode.

    One sample per mode picks that mode. The arguments are those of `MMPF`, with 500 members by default.
    """

    usual_members = 500

    def _first_cloud(self, states: Array, mode_probabilities: Array) -> Particles:
        return Particles(states, np.full(self.members, mode_probabilities.argmax()), even(self.members))

    def _following(self, cloud: Particles, given: StepData) -> tuple[Particles, InnovationStatistics]:
        modes = np.full(self.members, self._likeliest_mode(cloud, given))
        states = self._advanced(cloud.states, self._resampled(cloud), modes, given, self._draws())
        return self._weighed(Particles(states, modes, even(self.members)), given)

    def _likeliest_mode(self, cloud: Particles, given: StepData) -> int:
        modes, probabilities = self.model.chain.successors(int(cloud.modes[0]))
        mean = (np.exp(cloud.log_weights) @ cloud.states)[None]
        states = self._advanced(
            mean, np.zeros_like(modes), modes, given, np.zeros((1, len(self.noise.process.std)))
        )
        scouts, _ = self._weighed(Particles(states, modes, np.log(probabilities)), given)
        return int(modes[scouts.log_weights.argmax()])
