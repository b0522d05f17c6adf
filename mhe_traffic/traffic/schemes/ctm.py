"""The cell transmission model (Daganzo 1994) is of first order: density alone sets the speed."""

from mhe_traffic.traffic import ops
from mhe_traffic.traffic.diagrams import Diagram
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.schemes.scheme import Scheme


def demand(diagram: Diagram, density: Values) -> Values:
    """Return what one lane can send, in veh/h, at a density in veh/km."""
    return diagram.flow(ops.minimum(density, diagram.critical_density())) * diagram.discharge_share(density)


def supply(diagram: Diagram, density: Values) -> Values:
    """Return what one lane can receive, in veh/h, at a density in veh/km."""
    return diagram.flow(ops.maximum(density, diagram.critical_density()))


class CtmScheme(Scheme):
    """The flow between two cells is the lesser of the demand upstream and the supply downstream."""

    def demand_and_supply(self, density: Values, speed: Values, splits: Values) -> tuple[Values, Values]:
        sent, received = (self.grid.by_diagram(limit, density / self.lanes) for limit in (demand, supply))
        return self.lanes * sent, self.lanes * received

    def advance(
        self, density: Values, speed: Values, splits: Values, source: Values = 0.0
    ) -> tuple[Values, Values]:
        following = self.conserved(density, self.flows(density, speed, splits)) + source
        return following, self.equilibrium_speed(following)
