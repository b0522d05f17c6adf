"""The cell transmission model (Daganzo 1994): first order, so density alone sets the speed."""

from mhe_traffic.traffic import ops
from mhe_traffic.traffic.diagrams import Diagram
from mhe_traffic.traffic.junctions import priority_merge
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.schemes.scheme import Scheme


def demand(diagram: Diagram, density: Values) -> Values:
    """What one lane can send, veh/h."""
    return diagram.flow(ops.minimum(density, diagram.critical_density())) * diagram.discharge_share(density)


def supply(diagram: Diagram, density: Values) -> Values:
    """What one lane can receive, veh/h."""
    return diagram.flow(ops.maximum(density, diagram.critical_density()))


class CtmScheme(Scheme):
    merge = priority_merge

    def limits(self, density: Values, speed: Values, splits: Values) -> tuple[Values, Values]:
        sent, received = (self.grid.by_diagram(limit, density / self.lanes) for limit in (demand, supply))
        return self.lanes * sent, self.lanes * received

    def advance(
        self, density: Values, speed: Values, splits: Values, gained: Values = 0.0
    ) -> tuple[Values, Values]:
        following = self.moved(density, self.flows(density, speed, splits)) + gained
        return following, self.equilibrium_speed(following)
