"""Godunov's scheme on a road with ramps: vehicles move as far as demand and supply allow."""

from abc import ABC, abstractmethod
from typing import ClassVar

from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.junctions import Merge
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.time_steps import check_stable


class Scheme(ABC):
    """A traffic model on a grid. Densities are for all lanes, in veh/km; speeds are in km/h.

    It takes padded fields, and `splits` with one row per ramp.
    """

    merge: ClassVar[Merge]

    def __init__(self, grid: Grid, time_step_s: float) -> None:
        check_stable(grid, time_step_s)
        self.grid = grid
        self.time_step_s = time_step_s
        self.hours_per_km = (time_step_s / 3.6 / grid.length_m)[:, None]
        self.lanes = grid.lanes[:, None]

    @abstractmethod
    def limits(self, density: Values, speed: Values, splits: Values) -> tuple[Values, Values]:
        """The demand and the supply of each padded cell, veh/h."""

    @abstractmethod
    def advance(
        self, density: Values, speed: Values, splits: Values, gained: Values = 0.0
    ) -> tuple[Values, Values]:
        """The next density and speed of the road's cells. `gained` is the density that unlisted ramps add."""

    def equilibrium_speed(self, density: Values) -> Values:
        """Of a field that may be padded or not."""
        return self.grid.by_diagram(
            lambda diagram, d: diagram.speed(d), density / self.lanes[: density.shape[0]]
        )

    def flows(self, density: Values, speed: Values, splits: Values) -> Values:
        """The flow of each of the network's connections."""
        return self.grid.network.flows(*self.limits(density, speed, splits), splits, type(self).merge)

    def moved(self, amount: Values, flows: Values) -> Values:
        """What the road's cells hold of a conserved quantity after one step of these flows."""
        return amount[: self.grid.n_cells, :] + self.hours_per_km * self.grid.network.net_inflow(flows)
