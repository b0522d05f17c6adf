"""What every fundamental diagram offers. All densities and flows are per lane."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from itertools import groupby

from pydantic import Field as Key

from mhe_traffic.traffic import ops
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.road.table import Table

# Keeps the slopes of 1/ρ and of powers finite on an empty road.
EMPTY_VEH_KM = 1e-6


class Diagram(Table):
    """Equilibrium speed against density. The defaults are those of a usual freeway."""

    kind: str
    free_speed_km_h: float = Key(default=110.0, gt=0, le=300)
    jam_density_veh_km: float = Key(default=125.0, gt=0, le=1000)

    @abstractmethod
    def speed(self, density: Values) -> Values:
        """The equilibrium speed, km/h."""

    @abstractmethod
    def density(self, speed: Values) -> Values:
        """The inverse of `speed`. It need only hold at and above the critical density."""

    @abstractmethod
    def critical_density(self, excess_speed: Values = 0.0) -> Values:
        """Where the flow peaks, for drivers who are `excess_speed` faster than the equilibrium."""

    @abstractmethod
    def wave_speeds(self, speed: Values) -> tuple[Values, Values]:
        """How fast changes run upstream, and downstream, in traffic that drives at `speed`. Both are ≥ 0."""

    @property
    @abstractmethod
    def jam_wave_km_h(self) -> float:
        """How fast waves run upstream through a dense queue."""

    @property
    def capacity(self) -> float:
        """The greatest equilibrium flow, veh/h, whether the road file states it or it follows."""
        return float(self.flow(self.critical_density()))

    def flow(self, density: Values) -> Values:
        """The equilibrium flow, veh/h."""
        return density * self.speed(density)

    def discharge_share(self, density: Values) -> Values:
        """The share of its demand that traffic still sends at this density: 1 unless capacity drops."""
        return 1.0

    def figures(self) -> dict[str, float]:
        """The numbers that shape the diagram, stated or not, by their keys in a road file."""
        return {name: value for name, value in self if name != "kind"}


def by_diagram(diagrams: Sequence[Diagram], formula: Callable[..., Values], *fields: Values) -> Values:
    """`formula(diagram, *fields)`, with each row's own diagram. Diagrams beyond the last row are left out."""
    parts, start = [], 0
    for diagram, run in groupby(diagrams[: fields[0].shape[0]]):
        end = start + len(list(run))
        parts.append(formula(diagram, *(field[start:end, :] for field in fields)))
        start = end
    return ops.stack(parts)
