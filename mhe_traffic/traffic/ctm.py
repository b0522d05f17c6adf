"""The cell transmission model (Daganzo 1994): first order, so density alone sets the speed."""

from mhe_traffic.traffic import ops
from mhe_traffic.traffic.diagrams import Diagram
from mhe_traffic.traffic.junctions import priority_merge
from mhe_traffic.traffic.ops import Field
from mhe_traffic.traffic.scheme import Scheme


def demand(diagram: Diagram, density: Field) -> Field:
    """What one lane can send, veh/h."""
    return diagram.flow(ops.minimum(density, diagram.critical_density())) * diagram.discharge_share(density)


def supply(diagram: Diagram, density: Field) -> Field:
    """What one lane can receive, veh/h."""
    return diagram.flow(ops.maximum(density, diagram.critical_density()))


class Ctm(Scheme):
    merge = priority_merge

    def limits(self, density: Field, speed: Field, splits: Field) -> tuple[Field, Field]:
        sent, received = (self.grid.by_diagram(limit, density / self.lanes) for limit in (demand, supply))
        return self.lanes * sent, self.lanes * received

    def advance(
        self, density: Field, speed: Field, splits: Field, gained: Field = 0.0
    ) -> tuple[Field, Field]:
        following = self.moved(density, self.flows(density, speed, splits)) + gained
        return following, self.equilibrium_speed(following)
