"""This module sets a road's earlier days beside one day of a result, by the detectors' zones."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.history.profiles import HistoricalProfiles
from mhe_traffic.results.calendar import kind_of_day
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.results.observed import between_working
from mhe_traffic.results.zones import Zones
from mhe_traffic.traffic.criteria import day_numbers
from mhe_traffic.traffic.readings import SPEED
from mhe_traffic.traffic.road.places import MAIN


def single_days(result: Fields) -> Iterator[Fields]:
    """Split a result into its counted days, in rows of the detectors' period."""
    result = result.for_findings
    days = result.calendar.day
    for day in np.unique(days[result.counted]):
        rows = np.flatnonzero(days == day)
        yield result.within(result.edges_s[rows[0]], result.time_s[rows[-1]])


class UsualDays:
    """These are the earlier days of the same kind as `day`, at the times of day of its rows.

    Attributes:
        values: for each earlier day, the (rows, detectors, 3) readings of the main line's detectors.
    """

    def __init__(self, day: Fields) -> None:
        assert day.road.earlier_days
        self._main_line = MainLine.of(day)
        self._profiles = HistoricalProfiles(day.road.earlier_days, day.readings.clock)
        main = np.flatnonzero(self._profiles.link == MAIN)
        self._detectors = main[self._profiles.position_m[main].argsort()]
        self._detectors_m = self._profiles.position_m[self._detectors]
        self.values = [values[:, self._detectors] for values in self._of_the_same_kind(day)]

    def todays_values(self) -> Array:
        """Return the day's own valid readings, like one of `values`."""
        day = self._main_line.result
        readings = day.valid_readings
        readings = readings[slice(*readings.time_s.searchsorted(day.edges_s[[0, -1]] + 1e-6))]
        numbers = self._profiles.detector_indices(readings)
        known = readings[numbers >= 0]
        values = np.full((len(day.time_s), *self._profiles.values.shape[2:]), np.nan)
        values[day.time_s.searchsorted(known.time_s - 1e-6), numbers[numbers >= 0]] = known.completed()
        return values[:, self._detectors]

    def main_line(self, values: Array) -> MainLine:
        """Return the main line that these readings show. Rows without a speed are not counted."""
        today = self._main_line
        counted = today.counted & np.isfinite(values[..., SPEED]).any(axis=1)
        fields = Zones.of(self._detectors_m).fields(values, today.result.grid, today.sites)
        density, speed, flow = np.where(counted[:, None], fields, 0.0)
        return replace(today, density_veh_km=density, speed_km_h=speed, flow_veh_h=flow, counted=counted)

    def seen(self, values: Array) -> Mask:
        """Return the (rows, sites) mask of what lies between two detectors that gave a speed."""
        has_speed = np.isfinite(values[..., SPEED])
        working = np.isfinite(self._profiles.values[:, :, self._detectors, SPEED]).any(axis=(0, 1))
        if not working.any():
            return np.zeros(self._main_line.speed_km_h.shape, dtype=bool)
        seen = between_working(has_speed[:, working], self._detectors_m[working], self._main_line.edges_m)
        return seen & self._main_line.counted[:, None]

    def _of_the_same_kind(self, day: Fields) -> Iterator[Array]:
        profiles = self._profiles
        numbers = np.array(profiles.earlier.days)
        days, slots = profiles.day_and_slot(day.time_s)
        middle = len(days) // 2
        today = days[middle]
        chosen = profiles.has_type_of(today)
        if profiles.earlier.dated and profiles.clock is not None:
            dates = numbers + (day.calendar.day[middle] - today)  # a stored day may begin late in its date
            chosen = kind_of_day(dates) == day.calendar.kind[middle]
            chosen &= ~np.isin(dates, day_numbers(day.settings.exclude_days, dated=True))
        table_of = {number: table for table, number in enumerate(numbers)}
        for table in np.flatnonzero(chosen):
            # A stored day ends at its quietest time, so a calendar day may begin in the table before.
            tables = [
                table_of.get(numbers[table] + later, table) if later else table for later in days - today
            ]
            yield profiles.values[np.array(tables), slots]
