"""This module defines what `estimate` returns: the fields, with their measures, files and pictures."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.io.growing import GrowingArray
from mhe_traffic.io.output import slices_to_write, write_table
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
    def of(cls, setup: Setup, readings: Readings, rows: Iterable[Row]) -> Result:
        """Build a result from the rows of a run, as they come, so that none is held twice."""
        grown: dict[tuple[bool, str], GrowingArray] = {}
        shapes = {}
        for row in rows:
            own = {(False, name): getattr(row, name) for name in ("time_s", *FIELDS)}
            for key, values in (own | {(True, name): layer for name, layer in row.layers.items()}).items():
                if values is not None:
                    values = np.asarray(values)
                    shapes[key] = values.shape
                    grown.setdefault(key, GrowingArray(values.dtype)).add(values)
        count = len(grown[False, "time_s"].values())
        arrays = {key: array.values().reshape(count, *shapes[key]) for key, array in grown.items()}
        fields: dict[str, Any] = {name: array for (is_layer, name), array in arrays.items() if not is_layer}
        layers = {name: array for (is_layer, name), array in arrays.items() if is_layer}
        return cls(setup.road, setup.settings, setup.grid, readings, setup.every_s, **fields, layers=layers)

    def save(self, path: PathLike, units: str | None = None) -> None:
        """Write the estimate file, with the columns of `to_frame`."""
        write_table(file_pieces(self, units), path)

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


def file_pieces(result: Result, units: str | None) -> Iterator[pd.DataFrame]:
    """Yield the lines of the estimate file in pieces, since all at once take thrice the result's memory."""
    for rows in slices_to_write(len(result.time_s), result.grid.n_sites):
        yield result._frame(rows, units).round(3)
