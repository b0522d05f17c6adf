"""A road file names its fundamental diagram by one of these kinds."""

from mhe_traffic.traffic.diagrams.base import Diagram
from mhe_traffic.traffic.diagrams.power import Greenshields, PowerLaw
from mhe_traffic.traffic.diagrams.two_branch import Discontinuous, LinearHyperbolic, Smulders, Triangular

DIAGRAMS: dict[str, type[Diagram]] = {
    "triangular": Triangular,
    "smulders": Smulders,
    "linear-hyperbolic": LinearHyperbolic,
    "discontinuous": Discontinuous,
    "greenshields": Greenshields,
    "power": PowerLaw,
}

__all__ = [
    "DIAGRAMS",
    "Diagram",
    "Discontinuous",
    "Greenshields",
    "LinearHyperbolic",
    "PowerLaw",
    "Smulders",
    "Triangular",
]
