"""The cell transmission model with lanes blocked in one cell (Wang, Fan and Work 2016, section 2)."""

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.model import Model
from mhe_traffic.estimators.switching import Switching
from mhe_traffic.models.blockage.modes import IncidentModes
from mhe_traffic.models.road_model import site_outputs
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.blockage import capacity_left, capacity_veh_h
from mhe_traffic.traffic.diagrams.base import EMPTY_VEH_KM, Diagram
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.junctions import Merge, priority_merge
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.readings import DENSITY, SPEED
from mhe_traffic.traffic.schemes.ctm import CtmScheme

CLEAR_S, PASSING_SPEED_KM_H = 50_000.0, 35.0
_MOST_EASE = 0.25


class BlockedCtm(Switching):
    """States: each cell's density, then the `ease` with which drivers pass an incident.

    A blocked cell's diagram is its usual one, cut off at the passing speed and at the capacity that is left.

    Args:
        clear_s: the mean time between incidents. The default is the paper's 1e-4 per five seconds.
        lasting_s: the mean duration of one. The paper takes 50,000 s here too, and is slow to let go.
        rarer: how many times rarer an incident is than one that blocks a lane less. The paper takes 1.
    """

    def __init__(
        self,
        grid: Grid,
        time_step_s: float,
        *,
        clear_s: float = CLEAR_S,
        lasting_s: float = 1800.0,
        rarer: float = 10.0,
        merge: Merge = priority_merge,
    ) -> None:
        if not (clear_s > 0 and lasting_s > 0):
            raise InputError("the mean times between incidents, and of an incident, must be more than 0 s")
        self.grid, self.time_step_s, self.modes = grid, time_step_s, IncidentModes(grid)
        self._ctm, self._merge, self._splits = CtmScheme(grid, time_step_s), merge, grid.splits[:, None]
        self._capacity_veh_h, sites = capacity_veh_h(grid), grid.site_weights.tocsr()
        # A site lies between two cells. With those at hand, a reading costs two cells and not the road.
        self._site_cells = sites.indices[np.array([sites.indptr[:-1], sites.indptr[1:] - 1])]
        self._site_shares = sites.data[sites.indptr[:-1]]
        firsts: dict[Diagram, int] = {}
        self._first_alike = np.array([firsts.setdefault(d, cell) for cell, d in enumerate(grid.diagrams)])
        normal = Model(
            lambda x: ops.stack([self._moved(x[:-1, :], *self._limits(x[:-1, :])), x[-1, :]]),
            lambda x: site_outputs(grid, x[:-1, :], self._ctm.equilibrium_speed(x[:-1, :])),
            states=grid.n_cells + 1,
            lower=np.r_[np.zeros(grid.n_cells), -_MOST_EASE],
            upper=np.r_[grid.jam_density_veh_km, _MOST_EASE],
        )
        starting, clearing = -np.expm1(-time_step_s / np.array([clear_s, lasting_s]))
        super().__init__(normal, self.modes.transitions(starting, clearing, rarer))

    def step(self, states: Array, modes: Indices, inputs: Array) -> Array:
        density = np.ascontiguousarray(states[:, :-1].T)
        demand, supply = self._limits(density)
        at, capacity = self._incidents(states, modes)
        demand[at] = np.minimum(demand[at], np.minimum(capacity, PASSING_SPEED_KM_H * density[at]))
        supply[at] = np.minimum(supply[at], capacity)
        return np.concatenate([self._moved(density, demand, supply), states[:, -1:].T]).T

    def output(self, states: Array, modes: Indices, which: Indices) -> Array:
        quantities, sites = np.divmod(which, self.grid.n_sites)
        cells, rows = np.unique(self._site_cells[:, sites], return_inverse=True)
        (before, after), share = rows.reshape(2, -1), self._site_shares[sites, None]
        density, speed = (
            share * f[before] + (1 - share) * f[after] for f in self.fields(states, modes, cells)
        )
        quantities = quantities[:, None]
        return (np.where(quantities == SPEED, 1, density) * np.where(quantities == DENSITY, 1, speed)).T

    def fields(self, states: Array, modes: Indices, cells: Indices) -> tuple[Array, Array]:
        """The density and speed of these sorted `cells`, with one column per row of `states`."""
        density = np.ascontiguousarray(states[:, cells].T)
        speed = self._usual_speed(density, cells)
        concerned = np.bincount(cells, minlength=self.grid.n_cells)[self.modes.cell[modes]]
        (blocked, rows), capacity = self._incidents(states, concerned * modes)
        at = cells.searchsorted(blocked), rows
        passing = np.minimum(PASSING_SPEED_KM_H, capacity / np.maximum(density[at], EMPTY_VEH_KM))
        speed[at] = np.minimum(speed[at], passing)
        return density, speed

    def _usual_speed(self, density: Array, cells: Indices) -> Array:
        speed, kinds = density / self.grid.lanes[cells, None], self._first_alike[cells]
        for kind in np.unique(kinds):
            speed[kinds == kind] = self.grid.diagrams[kind].speed(speed[kinds == kind])
        return speed

    def _incidents(self, states: Array, modes: Indices) -> tuple[tuple[Indices, Indices], Array]:
        """Where in a field the blocked cells lie, and their capacities."""
        rows = np.flatnonzero(modes)
        cells, blocked = self.modes.cell[modes[rows]], self.modes.blocked[modes[rows]]
        left = capacity_left(self.grid.lanes[cells], blocked, states[rows, -1])
        return (cells, rows), self._capacity_veh_h[cells] * left

    def _limits(self, density: Values) -> tuple[Values, Values]:
        """Padded demand and supply. Ghosts copy their neighbours, but feed on-ramps their splits."""
        grid = self.grid
        demand, supply = self._ctm.limits(grid.padded(density), None, self._splits)
        for number, (ramp, edge) in enumerate(zip(grid.road.ramps, grid.ramp_edges, strict=True)):
            if ramp.kind == "on":
                flow = ops.minimum(demand[max(edge - 1, 0), :], supply[max(edge - 1, 0), :])
                demand[grid.n_cells + 2 + number, :] = ramp.split * flow
        return demand, supply

    def _moved(self, density: Values, demand: Values, supply: Values) -> Values:
        return self._ctm.moved(density, self.grid.network.flows(demand, supply, self._splits, self._merge))
