"""What the road models that look for incidents share: their suspicions go before a witness."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.traffic.incidents.witness import Recent, Witness
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road_model import RoadModel


class WatchfulModel(RoadModel):
    """Its layers have one value per main-line cell: `lanes_suspected`, and `lanes_blocked` once confirmed."""

    @abstractmethod
    def suspected(self, estimate: Estimate) -> Array:
        """How many lanes of each main-line cell the estimator takes to be blocked."""

    def inputs(self, readings: Readings) -> None:
        step = next(reversed(self._recent))
        self._recent[step + 1] = self._witness.after(self._recent[step], readings)

    def layers(self, estimate: Estimate) -> dict[str, Array]:
        for step in [step for step in self._recent if step < estimate.step]:
            del self._recent[step]
        suspected = self.suspected(estimate)
        confirmed = self._witness.confirmed(self._recent[estimate.step], suspected)
        return {"lanes_suspected": suspected, "lanes_blocked": confirmed}

    def snapshot(self) -> dict[str, np.ndarray]:
        step = next(reversed(self._recent))
        return {"step": np.array(step), "recent": np.array(self._recent[step])}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        self._recent = {int(snapshot["step"]): Recent(*np.array(snapshot["recent"]))}

    @cached_property
    def _witness(self) -> Witness:
        return Witness(self.grid, self.time_step_s)

    @cached_property
    def _recent(self) -> dict[int, Recent]:
        """By step, because a smoother's estimates lag behind the readings."""
        return {0: self._witness.nothing_read()}
