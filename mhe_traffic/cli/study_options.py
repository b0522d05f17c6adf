"""These flags of `estimate` say which part of a result is wanted, and in which units."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from mhe_traffic.core.errors import InputError

if TYPE_CHECKING:
    from mhe_traffic.traffic.readings import Readings
    from mhe_traffic.traffic.road.road import Road

_WHEN = "as in 07:30, 2024-06-04, '2024-06-04 07:30' or 5400s"
_WHERE = "a station, a ramp, a postmile, or else km or mi as --units says"
Units = Annotated[str, Option(metavar="NAME", help="metric or us, for all but the estimate file.")]
OutUnits = Annotated[
    str | None, Option(metavar="NAME", help="Add postmiles, names and these units to the estimate file.")
]
Start = Annotated[str | None, Option(metavar="TIME", help=f"Keep the outputs from this time on, {_WHEN}.")]
End = Annotated[str | None, Option(metavar="TIME", help="Keep them up to this time, or through this day.")]
From = Annotated[
    str | None, Option("--from", metavar="PLACE", help=f"Keep them from this place on: {_WHERE}.")
]
To = Annotated[str | None, Option(metavar="PLACE", help="Keep them up to this place.")]
DelayBelow = Annotated[
    float | None,
    Option(metavar="SPEED", help="Slower driving is delay; in km/h or mph. [default: the free-flow speed]"),
]
QueueBelow = Annotated[
    float | None,
    Option(
        metavar="SPEED", help="Slower traffic is a queue; in km/h or mph. [default: 60 % of the free speed]"
    ),
]
FreeFlow = Annotated[
    float | None,
    Option(metavar="SPEED", help="The free-flow speed. [default: the 85th percentile of off-peak speeds]"),
]
PeakHours = Annotated[
    list[str] | None,
    Option(
        metavar="FROM-TO", help="Once per peak, as in 07:00-10:00. [default: 06:00-09:00 and 16:00-19:00]"
    ),
]
ExcludeDays = Annotated[
    list[str] | None,
    Option(metavar="DAY[..DAY]", help="Leave these dates out of the findings, such as holidays."),
]
Before = Annotated[
    str | None, Option(metavar="DAY..DAY", help="The report sets these days beside those of --after.")
]
After = Annotated[str | None, Option(metavar="DAY..DAY", help="As in 2024-06-10..2024-06-14.")]


@dataclass(frozen=True)
class Study:
    """A study holds the flags as they were typed."""

    units: str
    span: tuple[str | None, str | None]
    stretch: tuple[str | None, str | None]
    delay_below: float | None
    before: str | None
    after: str | None

    def keywords(self, road: "Road", readings: "Readings") -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the keywords for `Result.within` and `Result.report`, checked before the long work."""
        from mhe_traffic.results.places import landmarks
        from mhe_traffic.results.selection import position_m, span_s
        from mhe_traffic.traffic.display import Display

        display = Display.of(road, readings, self.units)
        ends_m = [0.0, road.length_m]
        for side, place in enumerate(self.stretch):
            if place is not None:
                ends_m[side] = position_m(display, landmarks(road, readings), place, road.length_m)
        if ends_m[0] == ends_m[1]:
            raise InputError(f"--from and --to leave no road: both are at {display.place(ends_m[0])}")
        if (self.before is None) != (self.after is None):
            raise InputError("--before and --after go together")
        sides = {
            name: (text.partition("..")[0], text.rpartition("..")[2])
            for name, text in (("before", self.before), ("after", self.after))
            if text is not None
        }
        for span in self.span, *sides.values():
            span_s(display, *span)
        start, end = self.span
        within = {"start": start, "end": end, "from_m": min(ends_m), "to_m": max(ends_m)}
        return within, {"below_km_h": speed_km_h(self.delay_below, "--delay-below", self.units), **sides}


def speed_km_h(speed: float | None, flag: str, units: str) -> float | None:
    """Convert a flag's speed from the user's units, and refuse one that is not positive."""
    from mhe_traffic.traffic.criteria import checked_speed
    from mhe_traffic.traffic.display import units_named

    checked_speed(speed, flag)
    return None if speed is None else speed / units_named(units).speed.per_metric
