"""A road as the multiple-model filters see it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.estimate import Estimate, StandardDeviations
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.estimator import Estimator, Reading, Snapshot
from mhe_traffic.estimators.multimodel.multiple_model import ModeEstimate, MultipleModelFilter
from mhe_traffic.models.blockage.ctm import BlockedCtm
from mhe_traffic.models.road_model import RoadModel, first_guess, site_outputs
from mhe_traffic.traffic.readings import DENSITY, SPEED, Readings

_HUBER = 3.0
# The model's error in 30 seconds: per lane, and as a share of the density. Ends of links err more.
_MODEL_DENSITY_VEH_KM, _MODEL_DENSITY_SHARE, _END_FACTOR = 1.0, 0.05, 3.0
_EASE_DRIFT, _FIRST_EASE_STD, _FIRST_JAM_SHARE = 0.03, 0.1, 0.04
# How far traffic strays from the diagram. The state cannot follow that, so it counts as the readings' error.
_SCATTER_VEH_KM, _SCATTER_KM_H = 3.0, 10.0
# Low, because the readings must still bear a suspicion out.
_SUSPICIOUS_PROBABILITY = 0.005


class FilteredRoad(RoadModel):
    """`noise` and `prior` are those of `dynamics`.

    A speed depends on the mode as well as the state, so `model` only shows the fields of a `RoadFilter`.
    """

    def __init__(self, dynamics: BlockedCtm) -> None:
        self.dynamics, self.grid, self.time_step_s = dynamics, dynamics.grid, dynamics.time_step_s
        grid, cells = self.grid, self.grid.n_cells
        self.model = Model(lambda x: x, lambda x: site_outputs(grid, x[:cells], x[cells:]), states=2 * cells)
        std = np.r_[np.ones(cells), _EASE_DRIFT] * np.sqrt(self.time_step_s / 30)
        std[grid.ghost_neighbours] *= _END_FACTOR
        floor = np.r_[_MODEL_DENSITY_VEH_KM * grid.lanes[:cells], 1.0]
        share = np.r_[np.full(cells, _MODEL_DENSITY_SHARE), 0.0]
        density = _SCATTER_VEH_KM * grid.site_lanes
        scatter = np.r_[
            density, np.full(grid.n_sites, _SCATTER_KM_H), density * grid.road.diagram.free_speed_km_h
        ]
        self.noise = Noise(std**2, scatter**2, _HUBER, lambda states: floor + share * states)

    def prior(self, first: Readings) -> Prior:
        std = np.r_[_FIRST_JAM_SHARE * self.grid.jam_density_veh_km, _FIRST_EASE_STD]
        return Prior(np.r_[first_guess(self.grid, first)[0], 0], std**2)

    def site_std(self, outputs: Array, output_std: Array) -> tuple[Array, Array]:
        return output_std[DENSITY], np.hypot(output_std[SPEED], _SCATTER_KM_H)

    def layers(self, estimate: Estimate) -> dict[str, Array]:
        assert isinstance(estimate, ModeEstimate)
        incidents = estimate.mode_probabilities[1:]
        likeliest = 1 + int(incidents.argmax()) if incidents.sum() > _SUSPICIOUS_PROBABILITY else 0
        return {"lanes_suspected": self.dynamics.modes.lanes_blocked(likeliest)}


class RoadFilter(Estimator):
    """Runs `inner` on a road. Its estimates are each cell's density, then its speed in the likeliest mode."""

    def __init__(self, dynamics: BlockedCtm, inner: MultipleModelFilter) -> None:
        self._dynamics, self.inner = dynamics, inner

    def step(self, y: Reading = None, u: ArrayLike | None = None) -> ModeEstimate:
        if isinstance(y, Observation):
            scatter = self.inner.noise.measurement_variances[y.outputs]
            y = Observation(y.outputs, y.values, np.maximum(y.variances, scatter), y.spans, y.shares)
        estimate = self.inner.step(y, u)
        cells = np.arange(self._dynamics.grid.n_cells)
        fields = self._dynamics.fields(estimate.trajectory, np.array([estimate.mode]), cells)
        return replace(
            estimate, trajectory=np.concatenate(fields).T, spread=lambda row: self._spread(estimate)
        )

    def snapshot(self) -> Snapshot:
        return self.inner.snapshot()

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        self.inner.restore(snapshot)

    def _spread(self, estimate: Estimate) -> StandardDeviations:
        assert estimate.spread is not None
        (states, outputs), sites = estimate.spread(-1), self._dynamics.grid.site_weights.T
        speed = sites @ outputs.reshape(3, -1)[SPEED] / np.ravel(sites.sum(axis=1))
        return StandardDeviations(np.r_[states[:-1], speed], outputs)
