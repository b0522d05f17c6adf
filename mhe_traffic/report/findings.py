"""This module computes a report's findings once, so that its sentences, figures and tables agree."""

from functools import cached_property

import numpy as np
import pandas as pd

from mhe_traffic.results.added_delay import added_delay, with_incident_costs
from mhe_traffic.results.bottlenecks import find_bottlenecks
from mhe_traffic.results.days import days
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.results.notes import NEGLIGIBLE_SHARE
from mhe_traffic.results.performance import delay, queue_length, travel_time

WELL_SEEN_SHARE = 0.9


class Findings:
    """These are the measures of a result, with delay counted below `below_km_h` or the free-flow speed.

    Attributes:
        estimate: the result in rows of the detectors' period.
        result: the same with the fields that the findings rest on.
    """

    def __init__(self, result: Fields, below_km_h: float | None, units: str) -> None:
        if below_km_h:
            result = with_incident_costs(result, below_km_h)
        self.estimate = result.by_period
        self.result = result = result.for_findings
        self.below_km_h = below_km_h
        self.main_line = MainLine.of(result)
        self.trips = travel_time(result)
        self.queues = queue_length(result)
        self.delays = delay(result, below_km_h=below_km_h, units=units)
        self.days = days(result, below_km_h=below_km_h, units=units)
        self.bottlenecks = find_bottlenecks(result, below_km_h, units)

    @cached_property
    def added_delay_veh_h(self) -> float:
        """Return the delay beyond the usual, or NaN unless earlier days tell that for every day."""
        if self.result.road.earlier_days is None or self.days.empty:
            return np.nan
        return float(
            added_delay(self.result, below_km_h=self.below_km_h)["added_delay_veh_h"].sum(skipna=False)
        )

    @cached_property
    def longest_trip(self) -> pd.Series | None:
        """Return the line of `trips` with the longest counted trip, if there is any."""
        trips = self.trips[self.trips["observed"] & self.result.counted].dropna(subset="travel_time_s")
        return None if trips.empty else trips.loc[trips["travel_time_s"].idxmax()]

    @cached_property
    def longest_queue(self) -> pd.Series | None:
        """Return the line of `queues` with the longest counted queue, if there is any."""
        queues = self.queues[self.result.counted]
        return queues.loc[queues["longest_m"].idxmax()] if queues["longest_m"].any() else None

    @property
    def queue_runs_out(self) -> bool:
        """Return whether the longest queue reaches back beyond the stretch."""
        queue = self.longest_queue
        return queue is not None and bool(queue.tail_m <= self.main_line.edges_m[0] + 1e-6)

    @property
    def unobserved_s(self) -> float:
        """Return the time without any readings."""
        return self.result.observed.total_gap_s

    @property
    def misses_time(self) -> bool:
        """Return whether the totals leave out a share of the time that matters."""
        return bool(self.unobserved_s > NEGLIGIBLE_SHARE * np.ptp(self.result.edges_s))

    @property
    def may_have_missed_the_worst(self) -> bool:
        """Return whether what went unseen could change the verdict.

        It could if it is a large share, if no queue was seen elsewhere, or if it cuts into the worst queue.
        """
        seen = self.result.observed.seen[:, self.main_line.sites] & self.result.observed.rows[:, None]
        table = self.bottlenecks.table
        if table.empty or seen.mean() < WELL_SEEN_SHARE or self.main_line.near_a_reading.mean() < 1 / 2:
            return True
        worst = table.iloc[0]
        first_row, end_row = self.result.edges_s.searchsorted([worst.start_s - 1e-6, worst.end_s - 1e-6])
        first, end = self.main_line.edges_m.searchsorted([worst.head_m - worst.longest_m, worst.head_m])
        return not seen[max(first_row - 1, 0) : end_row + 1, first : end + 1].all()
