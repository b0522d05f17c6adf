"""A run has its settings, and a setup that follows from them and the road."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from difflib import get_close_matches
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, as_numbers
from mhe_traffic.core.constraint import Constraints
from mhe_traffic.core.errors import InputError
from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.history.profiles import HistoricalProfiles
from mhe_traffic.io.incident_log import IncidentLog
from mhe_traffic.io.sources import Source
from mhe_traffic.qp.solver import Solver
from mhe_traffic.traffic.criteria import FHWA_PEAK_HOURS, Days, checked_speed, peaks_s
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.junctions import MERGES
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.migration import with_todays_noise
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.schemes.scheme import Scheme
from mhe_traffic.traffic.time_steps import choose_time_step_s, resolved_cell_m
from mhe_traffic.traffic.tuning import FURTHER_LANE_RARITY_FACTOR

MAX_AHEAD_S = 7200.0
_USUAL_LEADS_S = (300, 900, 1800, 3600)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """These are the keyword arguments of `estimate`.

    Attributes:
        method: a name, as the flag `--method` takes it; or an estimator of your own, as a class or function
            of (model, noise, prior).
        model: the traffic dynamics, "arz", "ctm" or a subclass of `Scheme`. The default is "arz" for a method
            that can run both.
        solver: for the MHE methods; a name or a solver object.
        horizon: their window, in model steps. For `mhe` it covers at least the detectors' period.
        smooth: let each row rest on later readings too.
        every_s: the time between rows; by default the detectors' period.
        seed: for the methods that draw random numbers.
        exact_model: `mhe-classic` without its model-error term.
        members: the size of an ensemble, or the number of particles. By default the method chooses.
        history: readings of earlier days, in one or more files or tables. They fill in dead detectors, and
            show the findings what is usual.
        forecast: issue forecasts with each row, by default for about 5, 15, 30 and 60 minutes ahead.
        ahead_s: the lead times of the forecasts, as multiples of `every_s`. It implies `forecast`.
        iterations: the most Gauss-Newton steps of `mhe` in one window.
        constraints: for `mhe`, on the density and then the speed of each line of `Result.cells`; for
            `mhe-classic`, on the states of `ARZ`.
        incidents: look for incidents, which changes no estimate. The multiple-model filters always do.
        incident_log: outside reports, such as a patrol's log, as evidence. It implies `incidents`.
        alarm_after_s: how long the signs of an incident must last. Longer means fewer false alarms.
        between_incidents_s: the mean time without an incident, as the multiple-model filters expect it.
        incident_lasts_s: the mean time that they expect one to last.
        further_lane_rarity: how many times rarer they expect an incident to be than one that blocks a lane
            less.
        merge: how on-ramps join in their model: "priority", or "strict", in the ratio of the lanes.
        queue_below_km_h: slower traffic is a queue, in all findings and alarms. By default it is 60 % of
            the road's free speed.
        free_flow_km_h: the speed against which delay and the indices count. By default it is the FHWA's: at
            each place the 85th percentile of the off-peak speeds.
        peak_hours: the periods of `Result.reliability`, like "07:00-10:00, 15:30-19:00".
        exclude_days: dates that the findings leave out, like "2024-07-04, 2024-12-23..2024-12-27".
    """

    method: str | Callable[..., Estimator] = "mhe"
    model: str | type[Scheme] | None = None
    solver: str | Solver = "banded"
    horizon: int | None = None
    smooth: bool = False
    every_s: float | None = None
    seed: int = 0
    exact_model: bool = False
    members: int | None = None
    history: Source | Sequence[Source] | Readings | None = None
    forecast: bool = False
    ahead_s: float | Sequence[float] = ()
    iterations: int = 1
    constraints: Constraints = None
    incidents: bool = False
    incident_log: Source | IncidentLog | None = None
    alarm_after_s: float = 60.0
    between_incidents_s: float | None = None
    incident_lasts_s: float = 1800.0
    further_lane_rarity: float = FURTHER_LANE_RARITY_FACTOR
    merge: str = "priority"
    queue_below_km_h: float | None = None
    free_flow_km_h: float | None = None
    peak_hours: str | Sequence[str] = FHWA_PEAK_HOURS
    exclude_days: Days = ""

    @classmethod
    def of(cls, **keywords: Any) -> Self:
        """Construct the settings, and refuse an unknown keyword with an `InputError`."""
        known = [field.name for field in fields(cls)]
        for name in keywords.keys() - known:
            guess = "".join(f"; did you mean {close!r}?" for close in get_close_matches(name, known, 1))
            raise InputError(f"there is no setting {name!r}{guess or '; choose from ' + ', '.join(known)}")
        return cls(**keywords)

    @property
    def method_name(self) -> str:
        """Return the method's name for messages and titles, with that of a user's own scheme."""
        method = getattr(self.method, "func", self.method)
        name = method if isinstance(method, str) else getattr(method, "__name__", type(method).__name__)
        return f"{name} on {self.model.__name__}" if isinstance(self.model, type) else name

    @property
    def leads_s(self) -> Array:
        """Return the distinct lead times that `ahead_s` gives, in rising order."""
        return np.unique(as_numbers(self.ahead_s, "ahead_s"))

    @property
    def issues_forecasts(self) -> bool:
        """Return whether forecasts are asked for, in either way."""
        return self.forecast or bool(len(self.leads_s))

    def is_given(self, name: str) -> bool:
        """Return whether a setting differs from its default."""
        value = getattr(self, name)
        default = getattr(Settings, name)
        return type(value) is not type(default) or value != default

    def __post_init__(self) -> None:
        if self.iterations < 1:
            raise InputError(f"a window needs at least 1 iteration, not {self.iterations}")
        if self.every_s is not None and not 0.01 <= self.every_s < math.inf:
            raise InputError(f"rows cannot come every {self.every_s:g} s; give at least 0.01 s")
        if self.horizon is not None and self.horizon < 1:
            raise InputError(f"the horizon must be at least 1 step, not {self.horizon}")
        if not 0 <= self.alarm_after_s < math.inf:
            raise InputError(f"an alarm cannot wait {self.alarm_after_s:g} s")
        if self.members is not None and self.members < 2:
            raise InputError(f"an ensemble needs at least 2 members, not {self.members}")
        if not 0 < self.further_lane_rarity < math.inf:
            raise InputError("further_lane_rarity must be positive")
        if self.merge not in MERGES:
            raise InputError(f"there is no merge {self.merge!r}; choose from {', '.join(MERGES)}")
        for lead_s in self.leads_s:
            if not 0 < lead_s <= MAX_AHEAD_S:
                raise InputError(
                    f"a forecast looks ahead by more than 0 and at most {MAX_AHEAD_S:g} s, not {lead_s:g}"
                )
        if self.seed < 0:
            raise InputError("the seed must not be negative")
        checked_speed(self.queue_below_km_h, "queue_below_km_h")
        checked_speed(self.free_flow_km_h, "free_flow_km_h")
        peaks_s(self.peak_hours)


class Setup:
    """A setup is a road that leaves nothing out, cut into cells and steps.

    Attributes:
        clock: the clock time of time zero.
        every_s: the length of a row.
        period_s: the detectors' period, in whole steps. Findings and alarms rest on rows of this length.
        ahead_s: the lead times of the forecasts, if any are asked for.
    """

    def __init__(self, road: Road, settings: Settings, clock: pd.Timestamp | None = None) -> None:
        self.road = road = with_todays_noise(road)
        self.settings = settings
        self.clock = clock
        self.grid = Grid(road, resolved_cell_m(road))
        self.every_s = float(settings.every_s or road.reading_interval_s)
        if road.time_step_s and not settings.every_s:
            self.every_s = max(round(self.every_s / road.time_step_s), 1) * road.time_step_s
        self.time_step_s = choose_time_step_s(self.grid, self.every_s)
        self.steps_per_row = round(self.every_s / self.time_step_s)
        self.steps_per_period = max(round(road.reading_interval_s / self.time_step_s), 1)
        self.period_s = self.every_s
        if self.steps_per_period != self.steps_per_row:
            self.period_s = round(self.steps_per_period * self.time_step_s, 6)
        self.ahead_s = _whole_rows_s(settings, self.every_s)

    @cached_property
    def profiles(self) -> HistoricalProfiles | None:
        """Return the historical profiles of the road's earlier days, if it has any."""
        return (
            None if self.road.earlier_days is None else HistoricalProfiles(self.road.earlier_days, self.clock)
        )


def _whole_rows_s(settings: Settings, every_s: float) -> Array:
    """Return the lead times. A forecast describes a later row, so one between two rows is refused."""
    for lead_s in settings.leads_s:
        if not math.isclose(lead_s, round(lead_s / every_s) * every_s):
            raise InputError(
                f"no row ends {lead_s:g} s ahead, since rows come every {every_s:g} s; "
                "give --ahead a multiple of that, or choose other rows with --every"
            )
    if len(settings.leads_s) or not settings.forecast:
        return settings.leads_s
    return every_s * np.unique(np.maximum(np.round(np.array(_USUAL_LEADS_S) / every_s), 1))
