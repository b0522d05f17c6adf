"""In Godunov's scheme, vehicles move as far as demand and supply allow."""

from abc import ABC, abstractmethod
from typing import ClassVar

from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.junctions import Merge
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.time_steps import check_stable


class Scheme(ABC):
    """A scheme is a traffic model on a grid. Densities are for all lanes, in veh/km; speeds are in km/h.

    It takes padded fields, (cells + ghosts, columns), and `splits` with one row per ramp.
    """

    merge: ClassVar[Merge]

    def __init__(self, grid: Grid, time_step_s: float) -> None:
        check_stable(grid, time_step_s)
        self.grid = grid
        self.time_step_s = time_step_s
        self.hours_per_km = (time_step_s / 3.6 / grid.length_m)[:, None]
        self.lanes = grid.lanes[:, None]

    @abstractmethod
    def demand_and_supply(self, density: Values, speed: Values, splits: Values) -> tuple[Values, Values]:
        """Return what each padded cell can send and receive, in veh/h."""

    @abstractmethod
    def advance(
        self, density: Values, speed: Values, splits: Values, source: Values = 0.0
    ) -> tuple[Values, Values]:
        """Return the next density and speed of the road's cells.

        `source` is the density that is added to each.
        """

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
        return amount[: self.grid.n_cells, :] + self.hours_per_km * self.grid.network.net_inflow(flows)
