"""Metric and US units, for pictures and pages. Files and arrays are always metric."""

from typing import NamedTuple, TypeVar

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.traffic.units import MILE_M

_KM_PER_MILE = MILE_M / 1000
Amount = TypeVar("Amount", float, Array)


class Unit(NamedTuple):
    name: str
    per_metric: float

    def of(self, metric: Amount) -> Amount:
        return metric * self.per_metric


class Units(NamedTuple):
    """`length` converts from metres, `speed` from km/h, `density` from veh/km and `travel` from veh·km."""

    length: Unit
    speed: Unit
    density: Unit
    travel: Unit


_MILES = 1 / _KM_PER_MILE
UNITS = {
    "metric": Units(Unit("km", 1e-3), Unit("km/h", 1.0), Unit("veh/km", 1.0), Unit("veh·km", 1.0)),
    "us": Units(
        Unit("mi", _MILES / 1000), Unit("mph", _MILES), Unit("veh/mi", _KM_PER_MILE), Unit("veh·mi", _MILES)
    ),
}


def units_named(name: str) -> Units:
    if name.lower() not in UNITS:
        raise InputError(f"there are no units {name!r}; choose from {', '.join(UNITS)}")
    return UNITS[name.lower()]
