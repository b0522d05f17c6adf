"""The multiple-model filters see a road through this noise, prior and output."""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.multimodel.switching import ModeEstimate
from mhe_traffic.models.blockage.ctm import BlockedCtm
from mhe_traffic.models.road_model import RoadModel, first_guess, site_outputs
from mhe_traffic.traffic import tuning
from mhe_traffic.traffic.readings import SPEED, Readings


class BlockageRoadModel(RoadModel):
    """The `noise` and `prior` are those of the switching model `ctm`, and `model` is its clear road."""

    def __init__(self, ctm: BlockedCtm) -> None:
        self.ctm = ctm
        self.grid = ctm.grid
        self.time_step_s = ctm.time_step_s
        self.model = ctm.normal
        grid = self.grid
        std = np.r_[np.ones(grid.n_cells), tuning.CAPACITY_OFFSET_DRIFT_SHARE]
        std *= np.sqrt(self.time_step_s / tuning.NOISE_INTERVAL_S)
        std[grid.ghost_neighbours] *= tuning.BLOCKAGE_END_ERROR_FACTOR
        constant = np.r_[tuning.BLOCKAGE_DENSITY_ERROR_VEH_KM * grid.lanes[: grid.n_cells], 1.0]
        share = np.r_[np.full(grid.n_cells, tuning.BLOCKAGE_DENSITY_ERROR_SHARE), 0.0]
        density_scatter = tuning.SCATTER_VEH_KM * grid.site_lanes
        speed_scatter = np.full(grid.n_sites, tuning.SCATTER_KM_H)
        flow_scatter = density_scatter * grid.road.diagram.free_speed_km_h
        self._scatter_variances = np.r_[density_scatter, speed_scatter, flow_scatter] ** 2
        self.noise = Noise(
            std**2,
            self._scatter_variances,
            tuning.FILTER_HUBER_STDS,
            lambda states: constant + share * states,
        )

    def prior(self, first: Readings) -> Prior:
        density, _ = first_guess(self.grid, first)
        std = np.r_[
            tuning.BLOCKAGE_PRIOR_SHARE * self.grid.jam_density_veh_km, tuning.CAPACITY_OFFSET_PRIOR_SHARE
        ]
        return Prior(np.r_[density, 0], std**2)

    def observe(self, readings: Readings, imputation_std: Array | float = 0.0) -> Observation:
        """Count the scatter about the diagram as the least error of a reading."""
        plain = super().observe(readings, imputation_std)
        variances = np.maximum(plain.variances, self._scatter_variances[plain.outputs])
        is_speed = plain.outputs // self.grid.n_sites == SPEED
        shares = np.where(is_speed, np.minimum(plain.shares, tuning.SCATTER_SPEED_SHARE), plain.shares)
        return Observation(plain.outputs, plain.values, variances, plain.spans, shares)

    def trajectory(self, estimate: Estimate) -> Array:
        """Return each cell's density, and then its speed in the likeliest mode."""
        assert isinstance(estimate, ModeEstimate)
        fields = self.ctm.fields(estimate.trajectory, np.array([estimate.mode]), np.arange(self.grid.n_cells))
        return np.concatenate(fields).T

    def fields(self, trajectory: Array) -> Array:
        density, speed = np.split(trajectory.T, 2)
        return site_outputs(self.grid, density, speed).mean(axis=1).reshape(3, -1)

    def site_std(self, estimate: Estimate, row: int) -> Array:
        density, speed = super().site_std(estimate, row)
        return np.array([density, np.hypot(speed, tuning.SCATTER_KM_H)])

    def layers(self, estimate: Estimate) -> dict[str, Array]:
        assert isinstance(estimate, ModeEstimate)
        incidents = estimate.mode_probabilities[1:]
        likeliest = 1 + int(incidents.argmax()) if incidents.sum() > tuning.SUSPICION_PROBABILITY else 0
        return {"lanes_suspected": self.ctm.modes.lanes_blocked(likeliest)}
