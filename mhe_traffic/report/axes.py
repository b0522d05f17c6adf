"""Times and places as the user knows them: clock times and postmiles, where the input had them.

Whatever their ticks say, axes are drawn in minutes and in kilometres from the road's start.
"""

from datetime import timezone

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from mhe_traffic.core.arrays import Array
from mhe_traffic.results.fields import Fields
from mhe_traffic.traffic.terms import Units

_DAY_S = 86_400


class TimeAxis:
    def __init__(self, result: Fields) -> None:
        self._clock = result.readings.clock
        self.edges_s = np.r_[result.time_s[0] - result.every_s, result.time_s]
        self._several_days = self.edges_s[-1] - self.edges_s[0] > _DAY_S

    def text(self, time_s: float) -> str:
        if self._clock is None:
            minutes, seconds = divmod(round(abs(time_s), 2), 60)
            return f"{'−' * int(time_s < 0)}{minutes:.0f} min" + (f" {seconds:.4g} s" if seconds else "")
        return self._at(time_s).strftime("%Y-%m-%d %H:%M:%S" if self._several_days else "%H:%M:%S")

    def period(self) -> str:
        start_s, end_s = self.edges_s[[0, -1]]
        if self._clock is None:
            return f"{self.text(start_s)} to {self.text(end_s)}"
        return f"{self._at(start_s):%Y-%m-%d %H:%M:%S} to {self.text(end_s)} {self._at(end_s):%Z}".strip()

    def apply(self, axes: Axes) -> None:
        axes.set(xlim=self.edges_s[[0, -1]] / 60, xlabel="time (min)")
        if self._clock is None:
            return
        start, end = (self._at(time_s).to_pydatetime(warn=False) for time_s in self.edges_s[[0, -1]])
        zone, offset = start.tzinfo, start.utcoffset()
        if offset is not None and not self._several_days:
            zone = timezone(offset)  # evenly spaced, also in the night when the clocks change
        locator = AutoDateLocator(zone, minticks=4, maxticks=10)
        limits = (moment.astimezone(zone) if zone else moment for moment in (start, end))
        days = np.asarray(locator.tick_values(*limits))
        labels = np.array(ConciseDateFormatter(locator, start.tzinfo).format_ticks(list(days)))
        ticks_s = (days * _DAY_S - self._clock.timestamp()).round(3)
        inside = (self.edges_s[0] <= ticks_s) & (ticks_s <= self.edges_s[-1])
        axes.set_xticks(ticks_s[inside] / 60, labels[inside])
        axes.set_xlabel(f"clock time from {start:%Y-%m-%d %H:%M} {start:%Z}".strip())

    def _at(self, time_s: float) -> pd.Timestamp:
        return self._clock + pd.Timedelta(seconds=round(time_s, 3))


class PlaceAxis:
    def __init__(self, result: Fields, units: Units) -> None:
        self._postmiles, self._length = result.road.postmiles, units.length
        self.edges_m = result.grid.cuts[0].site_edges_m

    def text(self, position_m: float) -> str:
        value = self._shown(np.array([position_m]))[0]
        if self._postmiles is None:
            return f"{value:.2f} {self._length.name}"
        return f"postmile {value:.2f} {self._postmiles.unit}"

    def apply(self, axes: Axes) -> None:
        shown = self._shown(self.edges_m)
        ticks = np.asarray(MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(shown.min(), shown.max())).round(9)
        ticks = ticks[(shown.min() - 1e-9 <= ticks) & (ticks <= shown.max() + 1e-9)]
        order = shown.argsort()
        ticks_m = np.interp(ticks, shown[order], self.edges_m[order])
        axes.set_yticks(ticks_m / 1000, [f"{tick:g}" for tick in ticks])
        name = f"postmile ({self._postmiles.unit})" if self._postmiles else f"position ({self._length.name})"
        axes.set(ylim=self.edges_m[[0, -1]] / 1000, ylabel=f"{name}, driving upwards")

    def _shown(self, position_m: Array) -> Array:
        return self._length.of(position_m) if self._postmiles is None else self._postmiles.at(position_m)
