"""Show times, places and amounts as the user knows them: clock times, postmiles and the chosen units.

Arrays are always in seconds and metres. A note keeps its numbers, so that any `Display` can render it:

    caution("{} is stuck at {:speed} since {:time}, near {:place}.", sensor, speed_km_h, time_s, position_m)
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date, timedelta
from string import Formatter
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.traffic.clock import DAY_S, wall_clock_s
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.places import Postmiles
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.units import MILE_M

Amount = TypeVar("Amount", float, Array)


class ShownUnit(NamedTuple):
    """Amounts are shown in such a unit. `suffix` ends the name of a column in it."""

    name: str
    per_metric: float
    decimals: int
    suffix: str

    def of(self, metric: Amount) -> Amount:
        """Convert an amount from our own unit."""
        return metric * self.per_metric

    def text(self, metric: float, decimals: int | None = None) -> str:
        """Return an amount, which is given in our own unit, as text in this one."""
        decimals = self.decimals if decimals is None else decimals
        return "–" if np.isnan(metric) else f"{self.of(float(metric)):,.{decimals}f} {self.name}"


class Units(NamedTuple):
    """These units convert from metres, km/h, veh/km, veh/h and veh·km."""

    length: ShownUnit
    speed: ShownUnit
    density: ShownUnit
    flow: ShownUnit
    travel: ShownUnit


_MILES_PER_KM = 1000 / MILE_M
_FLOW = ShownUnit("veh/h", 1.0, 0, "veh_h")
UNITS = {
    "metric": Units(
        ShownUnit("km", 1e-3, 2, "km"),
        ShownUnit("km/h", 1.0, 0, "km_h"),
        ShownUnit("veh/km", 1.0, 0, "veh_km"),
        _FLOW,
        ShownUnit("veh·km", 1.0, 0, "veh_km"),
    ),
    "us": Units(
        ShownUnit("mi", 1 / MILE_M, 2, "mi"),
        ShownUnit("mph", _MILES_PER_KM, 0, "mph"),
        ShownUnit("veh/mi", 1 / _MILES_PER_KM, 0, "veh_mi"),
        _FLOW,
        ShownUnit("veh·mi", _MILES_PER_KM, 0, "veh_mi"),
    ),
}


def units_named(name: str) -> Units:
    """Return the units "metric" or "us"."""
    if name.lower() not in UNITS:
        raise InputError(f"there are no units {name!r}; choose from {', '.join(UNITS)}")
    return UNITS[name.lower()]


@dataclass(frozen=True)
class Display:
    """A display knows how to show the numbers of one record.

    Attributes:
        clock: the clock time at 0 s, if it is known.
        record_s: the record's start and end, if they are known.
    """

    units: Units = UNITS["metric"]
    postmiles: Postmiles | None = None
    clock: pd.Timestamp | None = None
    record_s: tuple[float, float] | None = None

    @classmethod
    def of(cls, road: Road, readings: Readings, units: str = "metric") -> Display:
        """Return the display for these readings of a road."""
        record_s = None
        if len(readings):
            record_s = float((readings.time_s - readings.interval_s).min()), float(readings.time_s[-1])
        return cls(units_named(units), road.postmiles, readings.clock, record_s)

    @property
    def several_days(self) -> bool:
        """Return whether a time of day alone could be ambiguous."""
        return self.record_s is None or bool(self.record_s[1] - self.record_s[0] > DAY_S)

    def moment(self, time_s: float) -> pd.Timestamp:
        """Return the clock time. The clock must be known."""
        return self.clock + pd.Timedelta(seconds=round(float(time_s), 3))

    def wall_s(self, time_s: Array) -> Array:
        """Return `wall_clock_s`. With no clock, the days of a long record count from its start."""
        if self.clock is None and self.record_s and self.several_days:
            return time_s - self.record_s[0]
        return wall_clock_s(time_s, self.clock)

    def day(self, number: int) -> str:
        """Name the day that `wall_s` counts as `number`."""
        if self.clock is None:
            return f"day {number + 1}"
        day = date(1970, 1, 1) + timedelta(number)
        return f"{day:%a} {day.day} {day:%b}"

    def day_ending(self, end_s: float) -> str:
        """Name the day of a span that ends at this time. Midnight belongs to the day before."""
        (wall_s,) = self.wall_s(np.array([end_s - 1e-3]))
        return self.day(int(wall_s // DAY_S))

    def times(self, time_s: Array) -> list[str]:
        """Return each time as text, with its day if there are several."""
        if self.clock is None and self.record_s is None:
            return [f"{each:.10g} s" for each in time_s]
        if self.clock is None and not self.several_days:
            return [duration(each) for each in time_s]
        days, seconds = np.divmod(self.wall_s(time_s).round().astype(int), DAY_S)
        times = map(time_of_day, seconds.tolist())
        if not self.several_days:
            return list(times)
        return [f"{self.day(day)} {time}" for day, time in zip(days.tolist(), times, strict=True)]

    def time(self, time_s: float) -> str:
        """Return one time as text."""
        return self.times(np.array([time_s], dtype=float))[0]

    def place(self, position_m: float) -> str:
        """Return a position on the main line as text."""
        if self.postmiles is None:
            return self.units.length.text(position_m)
        marker = "postmile" if self.postmiles.unit == "mi" else "km post"
        return f"{marker} {self.postmiles.at(float(position_m)):.2f}"

    def render(self, text: str) -> str:
        """Return a note with its numbers shown in this way. Plain text comes back as it is."""
        return _formatted(type(text), self, text.template, text.values) if isinstance(text, Note) else text


def duration(seconds: float) -> str:
    """Return a span of time as text, such as "1 h 5 min"."""
    minutes, rest = divmod(round(abs(float(seconds)), 2), 60)
    parts = zip((*divmod(minutes, 60), round(rest, 2)), ("h", "min", "s"), strict=True)
    text = " ".join(f"{count:g} {unit}" for count, unit in parts if count) or "0 min"
    return "−" + text if seconds < 0 else text


def time_of_day(seconds: float) -> str:
    """Return seconds after midnight as text, such as "07:05"."""
    minutes, second = divmod(round(seconds), 60)
    hour, minute = divmod(minutes, 60)
    return f"{hour:02d}:{minute:02d}:{second:02d}" if second else f"{hour:02d}:{minute:02d}"


class Note(str):
    """A note is text that remembers its numbers.

    Joined to other text it forgets them, so nest it in a `note`.
    """

    template: str
    values: tuple[Any, ...]


class _CautionNote(Note, Caution):
    pass


def note(template: str, *values: Any) -> str:
    """Format a `Note` as `template.format(*values)` does, with more formats.

    Users' text goes among the values.

    `{:time}` and `{:duration}` take seconds, `{:place}` and `{:length}` metres, and `{:speed}`, `{:density}`
    and `{:flow}` our units; `{:speed.1}` has one decimal. A value may be a note, or a list of values.
    """
    return _formatted(Note, Display(), template, values)


def caution(template: str, *values: Any) -> str:
    """Format a `note` that undermines a result."""
    return _formatted(_CautionNote, Display(), template, values)


def _formatted(kind: type[Note], display: Display, template: str, values: tuple[Any, ...]) -> Note:
    formatted = kind(_NoteFormatter(display).format(template, *values))
    formatted.template = template
    formatted.values = values
    return formatted


class _NoteFormatter(Formatter):
    def __init__(self, display: Display) -> None:
        self._display = display

    def format_field(self, value: Any, format_spec: str) -> str:
        display = self._display
        kind, _, decimals = format_spec.partition(".")
        if isinstance(value, list):
            return ", ".join(self.format_field(each, format_spec) for each in value)
        if kind in Units._fields:
            return str(getattr(display.units, kind).text(value, int(decimals) if decimals else None))
        worded = {"time": display.time, "place": display.place, "duration": duration}
        return worded[kind](value) if kind in worded else format(display.render(value), format_spec)
