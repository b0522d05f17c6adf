"""This module defines what `estimate` returns: the fields, with their measures, files and pictures."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.io.growing import GrowingArray
from mhe_traffic.io.output import slices_to_write, write_table
from mhe_traffic.results import performance
from mhe_traffic.results.added_delay import added_delay
from mhe_traffic.results.bottlenecks import bottlenecks
from mhe_traffic.results.days import days, reliability
from mhe_traffic.results.fields import FIELDS, Fields, Forecasts, Periods
from mhe_traffic.results.filled import filled
from mhe_traffic.results.forecasts import forecast, forecast_errors, forecast_lines
from mhe_traffic.results.rows import Row
from mhe_traffic.results.selection import When
from mhe_traffic.traffic.readings import QUANTITIES, Readings
from mhe_traffic.workflows.settings import Settings, Setup

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result(Fields):
    """A result holds density, speed and flow over space and time, with the measures derived from them.

    Each field has one row per `time_s` and one column per line of `cells`. `units` is "metric" or "us".
    """

    settings: Settings

    @classmethod
    def of(cls, setup: Setup, readings: Readings, rows: Iterable[Row], keeps_periods: bool = False) -> Result:
        """Build a result from the rows of a run, as they come, so that none is held twice."""
        fields = _Stack()
        layers = _Stack()
        periods = _Stack()
        forecasts = _Stack()
        for row in rows:
            fields.add({name: getattr(row, name) for name in ("time_s", *FIELDS)})
            layers.add(row.layers)
            forecasts.add(row.forecast._asdict() if row.forecast else {})
            for period in (row.periods or ()) if keeps_periods else ():
                periods.add({name: getattr(period, name) for name in ("time_s", *QUANTITIES)})
        return cls(
            setup.road,
            setup.settings,
            setup.grid,
            readings,
            setup.every_s,
            **fields.arrays(),
            layers=layers.arrays(),
            periods=Periods(setup.period_s, **arrays) if (arrays := periods.arrays()) else None,
            forecasts=Forecasts(setup.ahead_s, *issued.values()) if (issued := forecasts.arrays()) else None,
        )

    def save(self, path: PathLike, units: str | None = None) -> None:
        """Write the estimate file, with the columns of `to_frame`."""
        write_table(file_pieces(self, units), path)

    def save_forecast(self, path: PathLike, units: str | None = None) -> None:
        """Write the forecast file, with the columns of `forecast`."""
        leads = len(self.forecasts.ahead_s) if self.forecasts else 1
        pieces = slices_to_write(len(self.time_s), leads * self.grid.n_sites)
        write_table((forecast_lines(self, rows, units).round(3) for rows in pieces), path)

    def plot(self, path: PathLike | None = None, units: str = "metric") -> Figure:
        """Draw the main line's speed and density in space and time. With a `path`, the picture is saved."""
        from mhe_traffic.report.space_time import plot_result

        return plot_result(self, path, units)

    def report(
        self,
        path: PathLike,
        units: str = "metric",
        *,
        below_km_h: float | None = None,
        before: tuple[When, When] | None = None,
        after: tuple[When, When] | None = None,
    ) -> None:
        """Write one HTML page that works offline.

        Delay counts below `below_km_h`, or else the free-flow speed.
        `before` and `after` are each a first and a last day, which the page sets side by side.
        """
        from mhe_traffic.report.page import write_report

        if (before is None) != (after is None):
            raise InputError("before and after go together")
        sides = (self.within(*before), self.within(*after)) if before and after else None
        write_report(self, path, units, below_km_h, sides)

    filled = filled
    forecast = forecast
    forecast_errors = forecast_errors
    travel_time = performance.travel_time
    queue_length = performance.queue_length
    delay = performance.delay
    bottlenecks = bottlenecks
    added_delay = added_delay
    days = days
    reliability = reliability


class _Stack:
    """A stack gathers named values row by row. It leaves out those that are None."""

    def __init__(self) -> None:
        self._grown: dict[str, GrowingArray] = {}
        self._shapes: dict[str, tuple[int, ...]] = {}

    def add(self, row: Mapping[str, Any]) -> None:
        for name, values in row.items():
            if values is not None:
                values = np.asarray(values)
                self._shapes[name] = values.shape
                self._grown.setdefault(name, GrowingArray(values.dtype)).add(values)

    def arrays(self) -> dict[str, Any]:
        return {name: grown.values().reshape(-1, *self._shapes[name]) for name, grown in self._grown.items()}


def file_pieces(result: Result, units: str | None) -> Iterator[pd.DataFrame]:
    """Yield the lines of the estimate file in pieces, since all at once take thrice the result's memory."""
    for rows in slices_to_write(len(result.time_s), result.grid.n_sites):
        yield result._frame(rows, units).round(3)
