"""In Godunov's scheme, vehicles move as far as demand and supply allow."""

from abc import ABC, abstractmethod
from copy import copy
from typing import ClassVar, Self

import numpy as np

from mhe_traffic.traffic import ops
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.junctions import Merge, priority_merge
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.time_steps import check_stable


class Scheme(ABC):
    """A scheme moves a road's traffic by one step. A subclass writes `demand_and_supply` and `advance`.

    A field is a column of CasADi symbols with one row per cell. A padded field goes on with the ghost cells
    beyond the road's ends. Densities are for all lanes, in veh/km, and speeds are in km/h. `splits` has one
    row per ramp. The time step lets traffic at the free speed cross almost a whole cell.

    Attributes:
        time_step_s: T.
        hours_per_km: (cells, 1) T over each cell's length.
        lanes: (cells + ghosts, 1).
    """

    merge: ClassVar[Merge] = priority_merge

    def __init__(self, grid: Grid, time_step_s: float) -> None:
        check_stable(grid, time_step_s)
        self.grid = grid
        self.time_step_s = time_step_s
        self.hours_per_km = (time_step_s / 3.6 / grid.length_m)[:, None]
        self.lanes = grid.lanes[:, None]
        main = np.arange(grid.n_main)
        self._upstream = np.arange(len(grid.lanes))
        self._upstream[main[1:]] = main[:-1]
        self._downstream = np.arange(len(grid.lanes))
        self._downstream[main] = np.r_[main[1:], grid.n_cells + 1]

    @abstractmethod
    def demand_and_supply(self, density: Values, speed: Values, splits: Values) -> tuple[Values, Values]:
        """Return what each padded cell can send and receive, in veh/h, from the padded fields."""

    @abstractmethod
    def advance(
        self, density: Values, speed: Values, splits: Values, source: Values = 0.0
    ) -> tuple[Values, Values]:
        """Return the next density and speed of the road's cells, from the padded fields.

        `source` is the density that is added to each.
        """

    def on(self, grid: Grid) -> Self:
        """Return the same scheme on a copy of its grid that has other diagrams."""
        twin = copy(self)
        twin.grid = grid
        return twin

    def cells(self, field: Values) -> Values:
        """Return a padded field without its ghost cells."""
        return field[: self.grid.n_cells, :]

    def upstream(self, field: Values) -> Values:
        """Return a padded field's value in the cell before. The first, and a ramp's, get their own."""
        return ops.rows(field, self._upstream)

    def downstream(self, field: Values) -> Values:
        """Return a padded field's value in the cell after each. A ramp's cells get their own."""
        return ops.rows(field, self._downstream)

    def figure(self, name: str, like: Values) -> Values:
        """Return a figure of each cell's diagram, for one lane, as a field of the same shape as `like`.

        Args:
            name: such as "free_speed_km_h", "jam_density_veh_km" or "capacity".
        """
        return self.grid.by_diagram(lambda diagram, field: 0 * field + getattr(diagram, name), like)

    def equilibrium_speed(self, density: Values) -> Values:
        """Return Ve(ρ) of a field that may be padded or not."""
        return self.grid.by_diagram(
            lambda diagram, d: diagram.speed(d), density / self.lanes[: density.shape[0]]
        )

    def flows(self, density: Values, speed: Values, splits: Values) -> Values:
        """Return the flow of each of the network's connections, in veh/h."""
        return self.grid.network.flows(
            *self.demand_and_supply(density, speed, splits), splits, type(self).merge
        )

    def conserved(self, amount: Values, flows: Values) -> Values:
        """Return a conserved quantity after one step: amount + (T / cell length) (inflow − outflow)."""
        return self.cells(amount) + self.hours_per_km * self.grid.network.net_inflow(flows)
