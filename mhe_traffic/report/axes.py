"""Ticks as the user knows them: dates, clock times, postmiles and names. Pictures and the page share them.

Whatever their ticks say, pictures are drawn in minutes and in kilometres from the road's start.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mhe_traffic.core.arrays import Array
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.display import Display, time_of_day

_STEPS_S = [
    *(unit * count for unit in (1, 60) for count in (1, 2, 5, 10, 15, 30)),
    *(3600 * hours for hours in (1, 2, 3, 6, 12)),
    *(DAY_S * days for days in (1, 2, 4, 7, 14, 28, 91, 364)),
]
_FINEST_ZONE_S = 900  # all time zones differ by multiples of this


class Ticks(NamedTuple):
    values: list[float]
    labels: list[str]


class TimeAxis:
    def __init__(self, display: Display, start_s: float, end_s: float) -> None:
        self._display, self._span_s = display, np.array([start_s, end_s])

    @property
    def title(self) -> str:
        if self._display.clock is not None:
            return f"clock time, {self.dates()}"
        return (
            "days and hours from the record's start"
            if self._display.several_days
            else "hours and minutes from 0 s"
        )

    def dates(self) -> str:
        """Of a record with a clock."""
        first, last = (self._display.moment(time_s) for time_s in self._span_s - [0, 1e-3])
        days = dict.fromkeys(f"{moment:%a} {moment.day} {moment:%b %Y}" for moment in (first, last))
        zones = dict.fromkeys(f"{moment:%Z}" for moment in (first, last))
        return f"{' to '.join(days)} {'/'.join(zones)}".strip()

    def levels(self, most: int) -> list[Ticks]:
        """Ticks at each round step that gives up to `most` of them, finest first."""
        length_s = np.ptp(self._span_s)
        steps_s = [step_s for step_s in _STEPS_S if length_s / most <= step_s] or _STEPS_S[-1:]
        return [self._ticks(step_s) for step_s in steps_s if step_s <= max(length_s, steps_s[0])]

    def apply(self, axes: Axes, most: int = 8) -> None:
        ticks = self.levels(most)[0]
        axes.set_xticks(np.array(ticks.values) / 60, ticks.labels)
        axes.set(xlim=self._span_s / 60, xlabel=self.title)

    def _ticks(self, step_s: int) -> Ticks:
        display, (start_s, end_s), fine_s = self._display, self._span_s, min(step_s, _FINEST_ZONE_S)
        time_s = np.arange(start_s + -display.wall_s(self._span_s)[0] % fine_s, end_s + 1e-6, fine_s)
        wall_s = display.wall_s(time_s).round().astype(int)
        round_, dated = wall_s % step_s == 0, display.clock is not None or display.several_days
        labels = [
            "−" * (wall < 0) + time_of_day(abs(wall))
            if not dated
            else time_of_day(wall % DAY_S)
            if wall % DAY_S
            else display.day(wall // DAY_S)
            for wall in wall_s[round_].tolist()
        ]
        return Ticks(time_s[round_].round(3).tolist(), labels)


class PlaceAxis:
    def __init__(self, display: Display, from_m: float, to_m: float) -> None:
        postmiles, length = display.postmiles, display.units.length
        self._span_m = np.array([from_m, to_m])
        self._shown: Array = postmiles.at(self._span_m) if postmiles else length.of(self._span_m)
        self.title = f"postmile ({postmiles.unit})" if postmiles else f"position ({length.name})"

    def ticks(self) -> Ticks:
        (low, high), order = np.sort(self._shown), self._shown.argsort()
        ticks = np.asarray(MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(low, high)).round(9)
        ticks = ticks[(low - 1e-9 <= ticks) & (ticks <= high + 1e-9)]
        ticks_m = np.interp(ticks, self._shown[order], self._span_m[order])
        return Ticks(ticks_m.tolist(), [f"{tick:g}" for tick in ticks])

    def apply(self, axes: Axes) -> None:
        ticks = self.ticks()
        axes.set_yticks(np.array(ticks.values) / 1000, ticks.labels)
        axes.set(ylim=self._span_m / 1000, ylabel=f"{self.title}, driving upwards")
