"""The Aw-Rascle-Zhang model on a road with ramps, by Godunov's scheme (Vishnoi et al. 2022, section 2).

The pressure is p(ρ) = vf − Ve(ρ) for the cell's diagram Ve. Drivers carry w = v + p(ρ) with them; the
formulas use their excess speed w − vf = v − Ve(ρ), which keeps its meaning where the diagram changes.
"""

from mhe_traffic.traffic import ops
from mhe_traffic.traffic.diagrams import Diagram
from mhe_traffic.traffic.junctions import proportional_merge
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.schemes.scheme import Scheme


def relative_flow(diagram: Diagram, density: Values, speed: Values) -> Values:
    """ψ = ρ (v + p(ρ)) of one lane."""
    return density * (speed + diagram.free_speed_km_h - diagram.speed(density))


class ArzScheme(Scheme):
    """The scheme as published."""

    merge = proportional_merge

    @property
    def unrelaxed(self) -> float:
        """The share of the excess speed that outlasts a step."""
        return max(1 - self.time_step_s / self.grid.road.relaxation_time_s, 0.0)

    def speed(self, density: Values, excess_flow: Values) -> Values:
        """From the conserved quantities. An empty cell has the free speed."""
        return self.equilibrium_speed(density) + excess_flow / ops.maximum(density, 0.1)

    def limits(self, density: Values, speed: Values, splits: Values) -> tuple[Values, Values]:
        grid, excess = self.grid, speed - self.equilibrium_speed(density)
        demand = self.lanes * grid.by_diagram(self._demand, density / self.lanes, speed, excess)
        arriving = grid.network.arriving(excess, demand, splits)
        meeting_speed = self._meeting_speed(arriving, speed, excess)
        return demand, self.lanes * grid.by_diagram(self._supply, meeting_speed, arriving)

    def transport(self, density: Values, speed: Values, splits: Values) -> tuple[Values, Values]:
        """From padded fields, the next density and excess flow ρ (v − Ve) of the road's cells."""
        flows, excess = self.flows(density, speed, splits), speed - self.equilibrium_speed(density)
        excess_flow = self.moved(density * excess, flows * ops.rows(excess, self.grid.network.senders))
        # Relaxing after the move, not beside it, keeps long steps stable.
        return self.moved(density, flows), self.unrelaxed * excess_flow

    def advance(
        self, density: Values, speed: Values, splits: Values, gained: Values = 0.0
    ) -> tuple[Values, Values]:
        following, excess_flow = self.transport(density, speed, splits)
        return following + gained, self.speed(following + gained, excess_flow)

    def _meeting_speed(self, arriving: Values, speed: Values, excess: Values) -> Values:
        """The speed that arriving drivers have at the density of the cell they enter."""
        return speed - excess + arriving

    def _demand(self, diagram: Diagram, density: Values, speed: Values, excess: Values) -> Values:
        critical, critical_speed = self._peak(diagram, excess)
        return ops.minimum(density, critical) * ops.maximum(ops.maximum(speed, critical_speed), 0)

    def _supply(self, diagram: Diagram, meeting_speed: Values, arriving: Values) -> Values:
        critical, critical_speed = self._peak(diagram, arriving)
        density = ops.maximum(diagram.density(meeting_speed - arriving), critical)
        return density * ops.maximum(ops.minimum(meeting_speed, critical_speed), 0)

    def _peak(self, diagram: Diagram, excess: Values) -> tuple[Values, Values]:
        critical = diagram.critical_density(excess)
        return critical, diagram.speed(critical) + excess
