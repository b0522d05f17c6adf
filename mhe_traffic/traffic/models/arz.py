"""The state-space model of Vishnoi et al. (2022): states ρ and ψ, with the boundaries as inputs."""

from collections.abc import Mapping

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.diagrams import Diagram
from mhe_traffic.traffic.grid import TOP_SPEED_SHARE
from mhe_traffic.traffic.models.road_model import RoadModel, first_guess, ghost_fields, site_outputs
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.readings import DENSITY, SPEED, Readings
from mhe_traffic.traffic.schemes.arz import Arz

UNKNOWN = -1.0
_BOUNDARY_REACH_M = 500.0
_STALE_S = 900.0


def relative_flow(diagram: Diagram, density: Values, speed: Values) -> Values:
    """ψ = ρ (v + p(ρ)) of one lane."""
    return density * (speed + diagram.free_speed_km_h - diagram.speed(density))


class PublishedModel(RoadModel):
    """States: each cell's density ρ, then its relative flow ψ = ρ (v + p(ρ)).

    Inputs: each ghost cell's density, then its speed. `UNKNOWN` leaves it to `ghost_fields`.
    """

    def __init__(self, arz: Arz) -> None:
        self.arz, self.grid, self.time_step_s = arz, arz.grid, arz.time_step_s
        grid, jam, free = self.grid, self.grid.jam_density_veh_km, self.grid.free_speed_km_h
        self._free_km_h, ghosts = free[:, None], len(grid.ghost_neighbours)
        upper = np.r_[jam, jam * free]
        self.model = Model(
            self._step,
            lambda x: site_outputs(grid, *self.fields(x)),
            states=2 * grid.n_cells,
            inputs=2 * ghosts,
            lower=0,
            upper=upper,
            scale=upper,
        )
        self.output_scale = np.concatenate([grid.site_weights @ size for size in (jam, free, jam * free / 4)])
        self.noise = Noise((0.01 * upper) ** 2 * self.time_step_s, (0.01 * self.output_scale) ** 2)
        self._boundary, self._age_s = np.full((2, ghosts), UNKNOWN), np.zeros((2, ghosts))

    def fields(self, x: Values) -> tuple[Values, Values]:
        """Density and speed, from states in columns. The box alone does not keep the speed physical."""
        density, relative_flow = x[: self.grid.n_cells, :], x[self.grid.n_cells :, :]
        speed = self.arz.speed(density, relative_flow - self._free_km_h * density)
        return density, ops.clip(speed, 0, TOP_SPEED_SHARE * self._free_km_h)

    def state(self, density: Array, speed: Array) -> Array:
        """The state with this density and speed in each cell."""
        lanes = self.grid.lanes[: self.grid.n_cells]
        per_lane = self.grid.by_diagram(relative_flow, (density / lanes)[:, None], speed[:, None])
        return np.r_[density, lanes * per_lane.ravel()]

    def prior(self, first: Readings) -> Prior:
        return Prior(
            self.model.clip(self.state(*first_guess(self.grid, first))), (0.1 * self.model.upper) ** 2
        )

    def inputs(self, readings: Readings) -> Array:
        """Each ghost holds the latest reading of the detector nearest to it, if one is near."""
        self._age_s += self.time_step_s
        self._boundary[self._age_s > _STALE_S] = UNKNOWN
        if len(readings):
            grid, values = self.grid, readings.completed()[:, [DENSITY, SPEED]]
            for ghost, link in enumerate(("main", *grid.road.links)):
                distance_m = np.abs(readings.position_m - grid.position_m[grid.ghost_neighbours[ghost]])
                reach_m = min(_BOUNDARY_REACH_M, grid.road.length_m / 4) + grid.length_m.max() / 2
                near = np.flatnonzero((readings.link == link) & ~readings.probe & (distance_m <= reach_m))
                if len(near):
                    nearest = values[near[distance_m[near].argmin()]]
                    known = np.isfinite(nearest)
                    self._boundary[known, ghost], self._age_s[known, ghost] = nearest[known], 0
        return self._boundary.flatten()

    def snapshot(self) -> dict[str, np.ndarray]:
        return {"boundary": self._boundary.copy(), "age_s": self._age_s.copy()}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        self._boundary, self._age_s = snapshot["boundary"].copy(), snapshot["age_s"].copy()

    def _step(self, x: Values, u: Values) -> Values:
        grid, splits = self.grid, self.grid.splits[:, None]
        cells, ghosts = grid.n_cells, len(grid.ghost_neighbours)
        density, speed = ghost_fields(grid, *self.fields(x), splits)
        top_km_h = TOP_SPEED_SHARE * self._free_km_h[grid.ghost_neighbours]
        density[cells:, :] = ops.where(u[:ghosts, :] >= 0, u[:ghosts, :], density[cells:, :])
        speed[cells:, :] = ops.where(
            u[ghosts:, :] >= 0, ops.minimum(u[ghosts:, :], top_km_h), speed[cells:, :]
        )
        following, excess_flow = self.arz.transport(density, speed, splits)
        return ops.stack([following, self._free_km_h * following + excess_flow])
