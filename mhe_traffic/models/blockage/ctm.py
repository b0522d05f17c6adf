"""This is the cell transmission model with lanes blocked in one cell (Wang, Fan and Work 2016, section 2)."""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.model import Model
from mhe_traffic.estimators.multimodel.switching import Switching
from mhe_traffic.models.road_model import site_outputs
from mhe_traffic.traffic import ops
from mhe_traffic.traffic.blockage import MOST_BLOCKED, capacity_left, capacity_veh_h
from mhe_traffic.traffic.diagrams.base import EMPTY_VEH_KM, Diagram
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.junctions import Merge
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.schemes.ctm import CtmScheme
from mhe_traffic.traffic.tuning import BLOCKAGE_SPEED_KM_H, LARGEST_CAPACITY_OFFSET_SHARE

# The mean time between incidents: the paper's probability of 1e-4 in five seconds.
BETWEEN_INCIDENTS_S = 50_000.0


class IncidentModes:
    """Mode 0 is the clear road. In each other mode, `blocked[mode]` lanes of `cell[mode]` are shut."""

    def __init__(self, grid: Grid) -> None:
        self._n_main = grid.n_main
        counts = np.clip(np.round(grid.lanes[: grid.n_main]), 1, MOST_BLOCKED).astype(int)
        self.cell = np.r_[0, np.arange(grid.n_main).repeat(counts)]
        self.blocked = np.concatenate([[0], *(np.arange(1, count + 1) for count in counts)])

    def __len__(self) -> int:
        return len(self.cell)

    def transitions(self, starting: float, clearing: float, further_lane_rarity: float) -> sp.csr_matrix:
        """Return the transition matrix, from the probabilities of one step. Incidents come singly."""
        count = len(self) - 1
        odds = float(further_lane_rarity) ** -self.blocked[None, 1:]
        from_clear = [np.array([[1 - starting]]), starting * odds / odds.sum()]
        from_incident = [np.full((count, 1), clearing), (1 - clearing) * sp.identity(count)]
        return sp.bmat([from_clear, from_incident], format="csr")

    def lanes_blocked(self, mode: int) -> Array:
        """Return how many lanes a mode shuts in each main-line cell."""
        return np.where(np.arange(self._n_main) == self.cell[mode], float(self.blocked[mode]), 0.0)


class BlockedCtm(Switching):
    """The states are each cell's density, and then the `offset` of `capacity_left`.

    A blocked cell's diagram is its usual one, cut off at the speed past a blockage and at the capacity left.

    Args:
        between_incidents_s: the mean time without an incident.
        incident_lasts_s: the mean duration of one.
        further_lane_rarity: how many times rarer an incident is than one that blocks a lane less.
    """

    def __init__(
        self,
        grid: Grid,
        time_step_s: float,
        between_incidents_s: float,
        incident_lasts_s: float,
        further_lane_rarity: float,
        merge: Merge,
    ) -> None:
        if not (between_incidents_s > 0 and incident_lasts_s > 0):
            raise InputError("the mean times between incidents, and of an incident, must be more than 0 s")
        self.grid = grid
        self.time_step_s = time_step_s
        self.modes = IncidentModes(grid)
        self._scheme = CtmScheme(grid, time_step_s)
        self._merge = merge
        self._splits = grid.splits[:, None]
        self._capacity_veh_h = capacity_veh_h(grid)
        # A site lies between two cells. With those at hand, a reading costs two cells and not the road.
        weights = grid.site_weights.tocsr()
        self._site_cells = weights.indices[np.array([weights.indptr[:-1], weights.indptr[1:] - 1])]
        self._first_cell_weights = weights.data[weights.indptr[:-1]]
        first_cells: dict[Diagram, int] = {}
        self._first_alike = np.array(
            [first_cells.setdefault(d, cell) for cell, d in enumerate(grid.diagrams)]
        )
        normal = Model(
            lambda x: ops.stack(
                [self._next_density(x[:-1, :], *self._demand_and_supply(x[:-1, :])), x[-1, :]]
            ),
            lambda x: site_outputs(grid, x[:-1, :], self._scheme.equilibrium_speed(x[:-1, :])),
            states=grid.n_cells + 1,
            lower=np.r_[np.zeros(grid.n_cells), -LARGEST_CAPACITY_OFFSET_SHARE],
            upper=np.r_[grid.jam_density_veh_km, LARGEST_CAPACITY_OFFSET_SHARE],
        )
        starting, clearing = -np.expm1(-time_step_s / np.array([between_incidents_s, incident_lasts_s]))
        super().__init__(normal, self.modes.transitions(starting, clearing, further_lane_rarity))

    def step(self, states: Array, modes: Indices, inputs: Array, errors: Array | None = None) -> Array:
        density = np.ascontiguousarray(states[:, :-1].T)
        demand, supply = self._demand_and_supply(density)
        blocked, capacity = self._blockages(states, modes)
        demand[blocked] = np.minimum(
            demand[blocked], np.minimum(capacity, BLOCKAGE_SPEED_KM_H * density[blocked])
        )
        supply[blocked] = np.minimum(supply[blocked], capacity)
        following = np.concatenate([self._next_density(density, demand, supply), states[:, -1:].T]).T
        return following if errors is None else following + errors

    def output(self, states: Array, modes: Indices, which: Indices, inputs: Array | None = None) -> Array:
        quantities, sites = np.divmod(which, self.grid.n_sites)
        cells, rows = np.unique(self._site_cells[:, sites], return_inverse=True)
        before, after = rows.reshape(2, -1)
        weight = self._first_cell_weights[sites, None]
        density, speed = self.fields(states, modes, cells)
        density = weight * density[before] + (1 - weight) * density[after]
        speed = weight * speed[before] + (1 - weight) * speed[after]
        return np.choose(quantities[:, None], [density, speed, density * speed]).T

    def fields(self, states: Array, modes: Indices, cells: Indices) -> tuple[Array, Array]:
        """Return the density and speed of these sorted `cells`, with one column per row of `states`."""
        density = np.ascontiguousarray(states[:, cells].T)
        speed = self._usual_speed(density, cells)
        is_wanted = np.bincount(cells, minlength=self.grid.n_cells) > 0
        modes_here = np.where(is_wanted[self.modes.cell[modes]], modes, 0)
        (blocked_cells, columns), capacity = self._blockages(states, modes_here)
        blocked = cells.searchsorted(blocked_cells), columns
        fastest = np.minimum(BLOCKAGE_SPEED_KM_H, capacity / np.maximum(density[blocked], EMPTY_VEH_KM))
        speed[blocked] = np.minimum(speed[blocked], fastest)
        return density, speed

    def _usual_speed(self, density: Array, cells: Indices) -> Array:
        per_lane = density / self.grid.lanes[cells, None]
        kinds = self._first_alike[cells]
        speed = np.empty_like(density)
        for kind in np.unique(kinds):
            speed[kinds == kind] = self.grid.diagrams[kind].speed(per_lane[kinds == kind])
        return speed

    def _blockages(self, states: Array, modes: Indices) -> tuple[tuple[Indices, Indices], Array]:
        """Return the blocked cells' index in a (cells, particles) field, and their capacities in veh/h."""
        particles = np.flatnonzero(modes)
        cells = self.modes.cell[modes[particles]]
        blocked = self.modes.blocked[modes[particles]]
        share = capacity_left(self.grid.lanes[cells], blocked, states[particles, -1])
        return (cells, particles), self._capacity_veh_h[cells] * share

    def _demand_and_supply(self, density: Values) -> tuple[Values, Values]:
        """Return padded fields. Ghosts copy their neighbours, but feed on-ramps their splits."""
        grid = self.grid
        demand, supply = self._scheme.demand_and_supply(grid.padded(density), None, self._splits)
        for number, (ramp, edge) in enumerate(zip(grid.road.ramps, grid.ramp_edges, strict=True)):
            if ramp.kind == "on":
                upstream = max(edge - 1, 0)
                flow = ops.minimum(demand[upstream, :], supply[upstream, :])
                demand[grid.n_cells + 2 + number, :] = ramp.split * flow
        return demand, supply

    def _next_density(self, density: Values, demand: Values, supply: Values) -> Values:
        return self._scheme.conserved(
            density, self.grid.network.flows(demand, supply, self._splits, self._merge)
        )
