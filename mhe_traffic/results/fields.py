"""This module holds density, speed and flow over space and time, as plain data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.history.imputer import ImputedReadings
from mhe_traffic.io.conventions.clock import clock_times
from mhe_traffic.results.calendar import Calendar
from mhe_traffic.results.free_flow import FreeFlow, free_flow
from mhe_traffic.results.observed import Observed
from mhe_traffic.results.places import landmarks, with_display_columns
from mhe_traffic.results.selection import When, span_s
from mhe_traffic.results.zones import by_row_and_zone
from mhe_traffic.traffic.criteria import Days, day_numbers, peaks_s, queue_speed_km_h
from mhe_traffic.traffic.display import Display
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import QUANTITIES, SPEED, Readings
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.tuning import RESOLVED_INTERVAL_S

FIELDS = (*QUANTITIES, "density_std_veh_km", "speed_std_km_h")
STDS = (*FIELDS[len(QUANTITIES) :], "flow_std_veh_h")
AnyFields = TypeVar("AnyFields", bound="Fields")


class RunSettings(Protocol):
    """This protocol lists what a reader of a result must know of the run's settings."""

    @property
    def method_name(self) -> str:
        """Return the method's name."""

    @property
    def smooth(self) -> bool:
        """Return whether a row also rests on later readings."""

    @property
    def queue_below_km_h(self) -> float | None:
        """Return the speed below which traffic is queued, if one was set."""

    @property
    def free_flow_km_h(self) -> float | None:
        """Return the free-flow speed, if one was set."""

    @property
    def peak_hours(self) -> str | Sequence[str]:
        """Return the peak hours."""

    @property
    def exclude_days(self) -> Days:
        """Return the days that the findings leave out."""


class Periods(NamedTuple):
    """These are the fields of a result in rows of the detectors' period."""

    every_s: float
    time_s: Array
    density_veh_km: Array
    speed_km_h: Array
    flow_veh_h: Array

    def between(self, start_s: float, end_s: float) -> Periods | None:
        """Return the periods whose middles lie in a span, or None if there are none."""
        first, end = (self.time_s - self.every_s / 2).searchsorted([start_s, end_s])
        return Periods(self.every_s, *(array[first:end] for array in self[1:])) if first < end else None


class Forecasts(NamedTuple):
    """These are the `Forecast` of each row of a result, along a first axis."""

    ahead_s: Array
    fields: Array
    stds: Array
    trips_s: Array

    def of_rows(self, rows: slice) -> Forecasts:
        """Return those that these rows issued."""
        return Forecasts(self.ahead_s, *(array[rows] for array in self[1:]))


@dataclass(frozen=True, eq=False, repr=False)
class Fields:
    """This class holds all that a run gave.

    Each field has one row per `time_s` and one column per line of `cells`.
    """

    road: Road  # as it was used, with nothing left out
    settings: RunSettings
    grid: Grid
    readings: Readings
    every_s: float  # a row describes this many seconds, ending at its time
    time_s: Array  # the end of each row
    density_veh_km: Array  # all lanes together
    speed_km_h: Array  # the mean over all lanes
    density_std_veh_km: Array | None = None  # standard deviations, or None if the method has none
    speed_std_km_h: Array | None = None  # standard deviations, or None
    layers: dict[str, Array] = field(default_factory=dict)  # what else the method gives, one row per time
    health: pd.DataFrame | None = None  # one line per detector, with its `fault` if it has one
    notes: tuple[str, ...] = ()  # what was fitted, assumed or found, in words
    flow_veh_h: Array = field(default_factory=lambda: np.empty(0))  # density × speed, unless estimated apart
    self_check: pd.DataFrame | None = None  # per `quantity`, the errors at detectors given and left out
    screened: Readings | None = None  # the readings without the values that were set aside
    predicted: ImputedReadings | None = None  # silent detectors' values, imputed from history
    stretch_m: tuple[float, float] | None = None  # what `within` kept of the main line
    incidents: pd.DataFrame | None = None  # as in an incidents file; None if the method did not look for any
    periods: Periods | None = None  # the fields by the detectors' period, if the rows have another length
    forecasts: Forecasts | None = None  # the arrays behind `forecast`
    is_by_zones: bool = False  # whether the main line's fields are the detectors' own, as in `for_findings`
    whole: Fields | None = None  # the result from which `within` cut this one

    def __post_init__(self) -> None:
        if not self.flow_veh_h.size:
            object.__setattr__(self, "flow_veh_h", self.density_veh_km * self.speed_km_h)
        object.__setattr__(self, "notes", tuple(map(self.display().render, self.notes)))

    def __repr__(self) -> str:
        times, cells = self.speed_km_h.shape
        return f"<Result of {self.settings.method_name} on {self.road.name!r}: {times} times, {cells} cells>"

    @property
    def edges_s(self) -> Array:
        """Return the (rows + 1,) times at which the rows start and end."""
        return np.r_[self.time_s[0] - self.every_s, self.time_s]

    def display(self, units: str = "metric") -> Display:
        """Return the formatter of this result's times, places and amounts."""
        return Display.of(self.road, self.readings, units)

    @property
    def valid_readings(self) -> Readings:
        """Return the screened readings, or all of them if none were screened."""
        return self.readings if self.screened is None else self.screened

    @cached_property
    def observed(self) -> Observed:
        """Return where and when valid readings cover the main line."""
        edges_m = self.grid.meshes[0].site_edges_m
        return Observed(self.valid_readings, self.road.reading_interval_s, self.edges_s, edges_m)

    @cached_property
    def by_period(self) -> Self:
        """Return this result in rows of the detectors' period."""
        if self.periods is None:
            return self
        rows = self.time_s.searchsorted(self.periods.time_s - 1e-6).clip(max=len(self.time_s) - 1)
        fields = self.periods._asdict()
        for name in FIELDS[len(QUANTITIES) :]:
            if (std := getattr(self, name)) is not None:
                fields[name] = std[rows]
        return replace(self, **fields, layers={}, periods=None, forecasts=None)

    @cached_property
    def for_findings(self) -> Self:
        """Return the fields that all findings rest on, in rows of the detectors' period.

        They are the estimate's if there are probes, or readings of a minute or less. Longer readings do not
        show the waves by which a model sees between detectors, so there each detector stands for its zone.
        """
        periods = self.by_period
        is_coarse = self.road.reading_interval_s > RESOLVED_INTERVAL_S and not self.readings.probe.any()
        if self.is_by_zones or self.screened is None or not (is_coarse and len(periods.observed.detectors_m)):
            return periods
        sources = [self.screened, self.predicted.readings] if self.predicted else [self.screened]
        zones, values = by_row_and_zone(sources, periods.edges_s)
        main = slice(0, len(self.grid.meshes[0].site_edges_m) - 1)
        fields: dict[str, Any] = {name: getattr(periods, name).copy() for name in QUANTITIES}
        has_speed = np.isfinite(values[..., SPEED]).any(axis=1)
        for name, measured in zip(QUANTITIES, zones.fields(values[has_speed], self.grid, main), strict=True):
            fields[name][has_speed, main] = measured
        return replace(periods, **fields, is_by_zones=True, whole=self.whole and self.whole.for_findings)

    @cached_property
    def calendar(self) -> Calendar:
        """Return the day, the time of day and the kind of day of each row's middle."""
        return Calendar.of(self.display(), self.time_s - self.every_s / 2)

    @cached_property
    def counted(self) -> Mask:
        """Return the (rows,) mask of what the findings count: the observed rows of days not left out."""
        excluded = day_numbers(self.settings.exclude_days, dated=self.readings.clock is not None)
        return self.observed.rows & ~np.isin(self.calendar.day, excluded)

    @property
    def queue_below_km_h(self) -> Array:
        """Return the (sites,) speeds below which traffic is queued."""
        return queue_speed_km_h(self.grid.at_sites("free_speed_km_h"), self.settings.queue_below_km_h)

    @cached_property
    def free_flow(self) -> FreeFlow:
        """Return the sites' free-flow speeds, against which delay and the indices count, and their source."""
        whole = (self.whole or self).for_findings
        if whole is not self:
            return whole.free_flow
        road_km_h = self.grid.at_sites("free_speed_km_h")
        if stated_km_h := self.settings.free_flow_km_h:
            return FreeFlow(np.full_like(road_km_h, stated_km_h), "as it was set")
        measured = self.counted & self.observed.has_speeds
        return free_flow(
            self.speed_km_h, self.calendar, measured, peaks_s(self.settings.peak_hours), road_km_h
        )

    @cached_property
    def landmarks(self) -> pd.DataFrame:
        """Return the main line's stations and ramps, in driving order."""
        return landmarks(self.road, self.readings)

    def stretch_between(self, from_m: float = 0.0, to_m: float | None = None) -> tuple[float, float]:
        """Return the ends, in m, of the part of the result's stretch that lies between two places."""
        first_m, last_m = self.stretch_m or (0.0, self.road.length_m)
        to_m = last_m if to_m is None else to_m
        on_the_road = 0 <= from_m < to_m <= self.road.length_m * (1 + 1e-9)
        overlaps = from_m < last_m and to_m > first_m
        if not (on_the_road and overlaps):
            raise InputError(
                f"from_m and to_m must rise, within {first_m:g} to {last_m:g} m; "
                f"they are {from_m:g} and {to_m:g}"
            )
        return max(from_m, first_m), min(to_m, last_m)

    def on_stretch(self, link: np.ndarray, position_m: Array) -> Mask:
        """Return which of these places `within` kept. A ramp counts as where it meets the main line."""
        if self.stretch_m is None:
            return np.ones(len(link), dtype=bool)
        along_m = pd.Series(link).map({ramp.name: ramp.position_m for ramp in self.road.ramps})
        along_m = along_m.astype(float).fillna(pd.Series(position_m)).clip(0, self.road.length_m)
        return along_m.between(*self.stretch_m).to_numpy()

    @property
    def health_on_stretch(self) -> pd.DataFrame:
        """Return the lines of `health` for the detectors that `within` kept."""
        assert self.health is not None
        is_kept = self.on_stretch(self.health["link"].to_numpy(), self.health["position_m"].to_numpy())
        return self.health[is_kept]

    def within(
        self,
        start: When | None = None,
        end: When | None = None,
        from_m: float = 0.0,
        to_m: float | None = None,
    ) -> Self:
        """Cut the result to a span of time and a stretch of road.

        Args:
            start, end: times in seconds, or like "07:30", "2024-06-04" or "2024-06-04 07:30".
            from_m, to_m: positions along the main line.

        Returns:
            A result whose tables, files and pictures keep to the span and the stretch. Its fields lose the
            other rows, and keep all their columns.
        """
        start_s, end_s = span_s(self.display(), start, end)
        if start is None:
            start_s = -np.inf
        if end is None:
            end_s = np.inf
        middles_s = self.time_s - self.every_s / 2
        rows = slice(*middles_s.searchsorted([start_s, end_s]))
        from_m, to_m = self.stretch_between(from_m, to_m)
        if rows.start == rows.stop:
            raise InputError(f"there is no row from {start} to {end}; rows come every {self.every_s:g} s")
        arrays = {name: getattr(self, name) for name in ("time_s", *FIELDS)}
        kept: dict[str, Any] = {name: array[rows] for name, array in arrays.items() if array is not None}
        layers = {name: layer[rows] for name, layer in self.layers.items()}
        periods = self.periods.between(start_s, end_s) if self.periods else None
        found = self.incidents
        if found is not None:
            during = (found["start_s"] < end_s) & ~(found["end_s"] <= start_s)
            found = found[during & found["position_m"].between(from_m, to_m)]
        forecasts = self.forecasts.of_rows(rows) if self.forecasts else None
        kept |= {"layers": layers, "periods": periods, "incidents": found, "forecasts": forecasts}
        return replace(self, **kept, stretch_m=(from_m, to_m), whole=self.whole or self)

    @property
    def cells(self) -> pd.DataFrame:
        """List each column of the fields, with its `link`, its number there and its centre `position_m`."""
        grid = self.grid
        return pd.DataFrame(
            {"link": grid.site_link, "cell": grid.site_number, "position_m": grid.site_position_m}
        )

    def to_frame(self, units: str | None = None) -> pd.DataFrame:
        """Return a table with one line per time and cell, in the columns of an estimate file.

        Args:
            units: "metric" or "us" adds postmiles, the names of stations and ramps, and amounts in those
                units.
        """
        return self._frame(slice(None), units)

    def _frame(self, rows: slice, units: str | None) -> pd.DataFrame:
        kept = self.on_stretch(self.grid.site_link, self.grid.site_position_m)
        columns = {name: getattr(self, name) for name in FIELDS}
        values = {name: array[rows, kept].ravel() for name, array in columns.items() if array is not None}
        return self._lines(self.time_s[rows], values, units)

    def _lines(self, time_s: Array, values: Mapping[str, Array], units: str | None) -> pd.DataFrame:
        """Return a line for each of these times and each cell of the stretch, with these columns."""
        cells = self.cells[self.on_stretch(self.grid.site_link, self.grid.site_position_m)]
        table = cells.iloc[np.tile(np.arange(len(cells)), len(time_s))].reset_index(drop=True)
        table.insert(0, "time_s", time_s.repeat(len(cells)))
        table = table.assign(**values)
        if self.readings.clock is not None:
            table["time"] = clock_times(self.readings.clock, time_s).repeat(len(cells))
        return table if units is None else with_display_columns(table, self, units)
