"""One diagram of each kind, with figures far from the defaults."""

import pytest

from mhe_traffic.traffic.diagrams import DIAGRAMS

_OWN_FIGURES = {
    "triangular": {"capacity_veh_h": 2250},
    "smulders": {"capacity_veh_h": 1800, "critical_speed_km_h": 72},
    "linear-hyperbolic": {"capacity_veh_h": 2250},
    "discontinuous": {"capacity_veh_h": 2250, "capacity_drop_share": 0.15},
    "greenshields": {},
    "power": {"exponent": 1.2},
}
UNUSUAL = {
    kind: diagram(kind=kind, free_speed_km_h=96, jam_density_veh_km=145, **_OWN_FIGURES[kind])
    for kind, diagram in DIAGRAMS.items()
}
every_diagram = pytest.mark.parametrize("diagram", UNUSUAL.values(), ids=UNUSUAL)
