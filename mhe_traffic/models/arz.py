"""The state-space model of Vishnoi et al. (2022) has the states ρ and ψ, and the boundaries as inputs."""

import numpy as np

from mhe_traffic.core.arrays import Array, check_memory
from mhe_traffic.models.cell_model import CellModel
from mhe_traffic.models.road_model import ghost_fields
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.schemes.arz import ArzScheme, relative_flow
from mhe_traffic.traffic.tuning import EXCESS_FLOW_ERROR_SHARE, TOP_SPEED_SHARE


class ARZ(CellModel):
    """This is the second-order Aw-Rascle-Zhang model of a road with ramps, as in Vishnoi et al. (2022).

    With n cells, s sites and r ramps:

    - 2 n states: each cell's density ρ in veh/km, then its relative flow ψ = ρ (v + p(ρ)) in veh/h. They lie
      between 0 and the jam density, and between 0 and that times the free speed.
    - 2 (2 + r) inputs: the density before the main line, after it and beyond each ramp, then the speed there
      in km/h. A negative input is unknown.
    - 3 s outputs: density, then speed, then flow in veh/h. A site is a cell where the road states its cells.

    Args:
        road: a road file, its keys in a dictionary, or a `Road`. The paper's diagram is of the kind `power`.
        time_step_s: by default the road's, or the longest stable one that divides its readings' interval.
        unknown: keys of the road file to estimate, which become the last states under those names. They may
            be those of its `[diagram]`, `relaxation_time_s`, and "NAME.split" for the ramp of that name.
    """

    _SCHEME = ArzScheme
    _STATES = ("density", "relative flow")
    _INPUTS = ("density", "speed")

    def _upper_bounds(self, grid: Grid) -> Array:
        return np.r_[grid.jam_density_veh_km, grid.jam_density_veh_km * grid.free_speed_km_h]

    def _next_state(self, scheme: ArzScheme, x: Values, u: Values, splits: Values) -> Values:  # type: ignore[override]
        cells = self.grid.n_cells
        ghosts = len(self.grid.ghost_neighbours)
        density, speed = ghost_fields(scheme.grid, *self._fields(scheme, x), splits)
        free_km_h = scheme.figure("free_speed_km_h", density)
        top_km_h = TOP_SPEED_SHARE * free_km_h[cells:, :]
        density[cells:, :] = ops.where(u[:ghosts, :] >= 0, u[:ghosts, :], density[cells:, :])
        speed[cells:, :] = ops.where(
            u[ghosts:, :] >= 0, ops.minimum(u[ghosts:, :], top_km_h), speed[cells:, :]
        )
        following, excess_flow = scheme.transport(density, speed, splits)
        return ops.stack([following, scheme.cells(free_km_h) * following + excess_flow])

    def _fields(self, scheme: ArzScheme, x: Values) -> tuple[Values, Values]:  # type: ignore[override]
        density = scheme.cells(x)
        free_km_h = scheme.figure("free_speed_km_h", density)
        speed = scheme.speed(density, x[self.grid.n_cells :, :] - free_km_h * density)
        # The box on the states alone does not keep the speed physical.
        return density, ops.clip(speed, 0, TOP_SPEED_SHARE * free_km_h)

    def _state(self, density: Array, speed: Array) -> Array:
        lanes = self.grid.lanes[: self.grid.n_cells, None]
        return np.r_[density, lanes * self.grid.by_diagram(relative_flow, density / lanes, speed)]

    def _variances(self, std: Array) -> Array:
        """Correlate the errors: extra vehicles bring their ψ with them, or speeds would be absurd."""
        check_memory(len(std) ** 2, f"a covariance matrix of {len(std):,} states", "state fewer cells")
        density = np.arange(self.grid.n_cells)
        flow = density + self.grid.n_cells
        correlation = np.sqrt(1 - EXCESS_FLOW_ERROR_SHARE**2)
        matrix = np.diag(std**2)
        matrix[density, flow] = matrix[flow, density] = correlation * std[density] * std[flow]
        return matrix
