"""This module defines what `estimate` returns: the fields, with their measures, files and pictures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.io.output import write_table
from mhe_traffic.results import performance
from mhe_traffic.results.bottlenecks import bottlenecks
from mhe_traffic.results.days import days, reliability
from mhe_traffic.results.fields import FIELDS, Fields
from mhe_traffic.results.filled import filled
from mhe_traffic.results.rows import Row
from mhe_traffic.results.selection import When
from mhe_traffic.traffic.readings import Readings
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
    def of(cls, setup: Setup, readings: Readings, rows: Sequence[Row]) -> Result:
        """Build a result from the rows of a run."""
        fields: dict[str, Any] = {
            name: np.array([getattr(row, name) for row in rows])
            for name in FIELDS
            if getattr(rows[0], name) is not None
        }
        layers = {name: np.array([row.layers[name] for row in rows]) for name in rows[0].layers}
        time_s = np.array([row.time_s for row in rows])
        return cls(
            setup.road, setup.settings, setup.grid, readings, setup.every_s, time_s, **fields, layers=layers
        )

    def save(self, path: PathLike, units: str | None = None) -> None:
        """Write the estimate file, with the columns of `to_frame`."""
        write_table(self.to_frame(units).round(3), path)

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
        """Write one HTML page that works offline. Delay counts below `below_km_h`, or else the free speed.

        `before` and `after` are each a first and a last day, which the page sets side by side.
        """
        from mhe_traffic.report.page import write_report

        if (before is None) != (after is None):
            raise InputError("before and after go together")
        sides = (self.within(*before), self.within(*after)) if before and after else None
        write_report(self, path, units, below_km_h, sides)

    filled = filled
    travel_time = performance.travel_time
    queue_length = performance.queue_length
    delay = performance.delay
    bottlenecks = bottlenecks
    days = days
    reliability = reliability
