"""The state-space model of Vishnoi et al. (2022) has the states ρ and ψ, and the boundaries as inputs."""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.covariance import Covariance
from mhe_traffic.models.cell_model import CellModel
from mhe_traffic.models.road_model import ghost_fields
from mhe_traffic.traffic import ops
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
    """

    _SCHEME = ArzScheme
    _STATES = ("density", "relative flow")
    _INPUTS = ("density", "speed")
    _scheme: ArzScheme

    def _upper_bounds(self) -> Array:
        return np.r_[self.grid.jam_density_veh_km, self.grid.jam_density_veh_km * self.grid.free_speed_km_h]

    def _next_state(self, x: Values, u: Values) -> Values:
        grid = self.grid
        splits = self.grid.splits[:, None]
        free_km_h = self.grid.free_speed_km_h[:, None]
        cells = grid.n_cells
        ghosts = len(grid.ghost_neighbours)
        density, speed = ghost_fields(grid, *self._fields(x), splits)
        top_km_h = TOP_SPEED_SHARE * free_km_h[grid.ghost_neighbours]
        density[cells:, :] = ops.where(u[:ghosts, :] >= 0, u[:ghosts, :], density[cells:, :])
        speed[cells:, :] = ops.where(
            u[ghosts:, :] >= 0, ops.minimum(u[ghosts:, :], top_km_h), speed[cells:, :]
        )
        following, excess_flow = self._scheme.transport(density, speed, splits)
        return ops.stack([following, free_km_h * following + excess_flow])

    def _fields(self, x: Values) -> tuple[Values, Values]:
        cells = self.grid.n_cells
        free_km_h = self.grid.free_speed_km_h[:, None]
        speed = self._scheme.speed(x[:cells, :], x[cells:, :] - free_km_h * x[:cells, :])
        # The box on the states alone does not keep the speed physical.
        return x[:cells, :], ops.clip(speed, 0, TOP_SPEED_SHARE * free_km_h)

    def _state(self, density: Array, speed: Array) -> Array:
        lanes = self.grid.lanes[: self.grid.n_cells, None]
        return np.r_[density, lanes * self.grid.by_diagram(relative_flow, density / lanes, speed)]

    def _errors(self, share: float) -> Covariance:
        """Correlate the errors: extra vehicles bring their ψ with them, or speeds would be absurd."""
        correlation = np.sqrt(1 - EXCESS_FLOW_ERROR_SHARE**2)
        whitener = np.array([[1, 0], [-correlation / EXCESS_FLOW_ERROR_SHARE, 1 / EXCESS_FLOW_ERROR_SHARE]])
        return Covariance(share * self.upper, sp.kron(whitener, sp.identity(self.grid.n_cells), format="csc"))
