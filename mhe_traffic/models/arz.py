"""The state-space model of Vishnoi et al. (2022): states ρ and ψ, with the boundaries as inputs."""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.covariance import Covariance
from mhe_traffic.models.cell_model import CellModel
from mhe_traffic.models.road_model import ghost_fields
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.schemes.arz import ArzScheme, relative_flow
from mhe_traffic.traffic.tuning import TOP_SPEED_SHARE

# An error in ρ (v − Ve) is this share of the one in ψ: speed errs like density at a usual fill of the road.
_EXCESS_SHARE = 0.25


class ARZ(CellModel):
    """The second-order Aw-Rascle-Zhang model of a road with ramps, as Vishnoi et al. (2022) discretise it.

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

    _SCHEME, _STATES, _INPUTS = ArzScheme, ("density", "relative flow"), ("density", "speed")
    _scheme: ArzScheme

    def _upper_bounds(self) -> Array:
        return np.r_[self.grid.jam_density_veh_km, self.grid.jam_density_veh_km * self.grid.free_speed_km_h]

    def _next_state(self, x: Values, u: Values) -> Values:
        grid, splits, free_km_h = self.grid, self.grid.splits[:, None], self.grid.free_speed_km_h[:, None]
        cells, ghosts = grid.n_cells, len(grid.ghost_neighbours)
        density, speed = ghost_fields(grid, *self._fields(x), splits)
        top_km_h = TOP_SPEED_SHARE * free_km_h[grid.ghost_neighbours]
        density[cells:, :] = ops.where(u[:ghosts, :] >= 0, u[:ghosts, :], density[cells:, :])
        speed[cells:, :] = ops.where(
            u[ghosts:, :] >= 0, ops.minimum(u[ghosts:, :], top_km_h), speed[cells:, :]
        )
        following, excess_flow = self._scheme.transport(density, speed, splits)
        return ops.stack([following, free_km_h * following + excess_flow])

    def _fields(self, x: Values) -> tuple[Values, Values]:
        cells, free_km_h = self.grid.n_cells, self.grid.free_speed_km_h[:, None]
        speed = self._scheme.speed(x[:cells, :], x[cells:, :] - free_km_h * x[:cells, :])
        # The box on the states alone does not keep the speed physical.
        return x[:cells, :], ops.clip(speed, 0, TOP_SPEED_SHARE * free_km_h)

    def _state(self, density: Array, speed: Array) -> Array:
        lanes = self.grid.lanes[: self.grid.n_cells, None]
        return np.r_[density, lanes * self.grid.by_diagram(relative_flow, density / lanes, speed)]

    def _errors(self, share: float) -> Covariance:
        """Vehicles that the model misses bring their ψ with them. Apart, the two would make wild speeds."""
        carried = np.sqrt(1 - _EXCESS_SHARE**2)
        whitener = np.array([[1, 0], [-carried / _EXCESS_SHARE, 1 / _EXCESS_SHARE]])
        return Covariance(share * self.upper, sp.kron(whitener, sp.identity(self.grid.n_cells), format="csc"))
