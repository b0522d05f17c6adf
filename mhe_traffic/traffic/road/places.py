"""These tables of a road file say where things are: postmiles, sensors and a simulator's edges."""

from typing import Annotated, Literal, Self, TypeVar

from pydantic import Field as Key
from pydantic import PositiveFloat, model_validator

from mhe_traffic.core.arrays import Array
from mhe_traffic.traffic.road.data_keys import Name, Names
from mhe_traffic.traffic.table import ANY_CASE, Table
from mhe_traffic.traffic.units import MILE_M

MAIN = "main"
POSTMILE_M = {"mi": MILE_M, "km": 1000.0}
Along = TypeVar("Along", float, Array)


class Postmiles(Table):
    """Postmiles are the markers along a road.

    `start` is at position 0, and they rise or fall as traffic goes.
    """

    start: float
    unit: Annotated[Literal["mi", "km"], ANY_CASE]
    rising: bool = True

    def at(self, position_m: Along) -> Along:
        """Return the postmile at a position."""
        return self.start + position_m / self._signed_unit_m

    def position_m(self, postmile: Along) -> Along:
        """Return the position of a postmile."""
        return (postmile - self.start) * self._signed_unit_m

    @property
    def _signed_unit_m(self) -> float:
        return POSTMILE_M[self.unit] * (1 if self.rising else -1)


class Sensor(Table):
    """A sensor is a station that is placed by its name.

    `parts` are the names of its lanes, where each reports on its own. With `length_m` it is a segment
    around its place, and reports the mean over that.
    """

    name: Name
    link: Name = MAIN
    position_m: float | None = Key(default=None, ge=0)
    postmile: float | None = None
    lanes: int | None = Key(default=None, gt=0, le=30)
    parts: Names | None = None
    length_m: PositiveFloat | None = None

    @model_validator(mode="after")
    def _check_place(self) -> Self:
        places = (self.position_m is not None) + (self.postmile is not None)
        if places > 1 or (places == 0 and self.link == MAIN):
            raise ValueError(f"give {self.name!r} either a position_m or a postmile")
        return self


class Edge(Table):
    """This edge of a simulator's network starts `position_m` along `link`."""

    name: Name
    link: Name = MAIN
    position_m: float = Key(ge=0)
    length_m: PositiveFloat
