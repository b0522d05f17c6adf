"""Fundamental diagrams, by the `kind` that a road file names."""

from mhe_traffic.traffic.diagrams.base import Diagram
from mhe_traffic.traffic.diagrams.power import PowerLaw
from mhe_traffic.traffic.diagrams.two_branch import Smulders, Triangular

DIAGRAMS: dict[str, type[Diagram]] = {
    "triangular": Triangular,
    "smulders": Smulders,
    "power": PowerLaw,
}

__all__ = ["DIAGRAMS", "Diagram", "PowerLaw", "Smulders", "Triangular"]
