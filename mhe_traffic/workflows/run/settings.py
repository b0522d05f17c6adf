"""The choices of one run, and what follows from them and the road."""

import math
from dataclasses import dataclass

from mhe_traffic.core.errors import InputError
from mhe_traffic.io.incident_log import IncidentLog
from mhe_traffic.io.readings_file import Source
from mhe_traffic.qp.solver import Solver
from mhe_traffic.traffic.grid import Grid, choose_time_step_s
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.road import Road

_BASELINES = ("interpolate", "asm")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword arguments of `estimate`.

    Attributes:
        method: a name from `METHODS`.
        model: the traffic dynamics. By default the method chooses.
        solver: for the MHE methods; a name or a solver object.
        horizon: their window, in model steps.
        smooth: let each row rest on later readings too.
        every_s: the time between rows; by default the detectors' period.
        seed: for the methods that draw random numbers.
        exact_model: `mhe-classic` without its model-error term.
        members: the size of an ensemble, or the number of particles. By default the method chooses.
        history: readings of earlier days, from which `rimm3` learns its modes.
        incidents: look for incidents, which changes no estimate. The multiple-model filters always do.
        incident_log: outside reports, such as a patrol's log, as evidence. It implies `incidents`.
        alarm_after_s: how long the signs of an incident must last. Longer means fewer false alarms.
        between_incidents_s: the mean time without an incident, as the multiple-model filters expect it.
        incident_lasts_s: the mean time that they expect one to last.
    """

    method: str = "mhe"
    model: str | None = None
    solver: str | Solver = "banded"
    horizon: int | None = None
    smooth: bool = False
    every_s: float | None = None
    seed: int = 0
    exact_model: bool = False
    members: int | None = None
    history: Source | Readings | None = None
    incidents: bool = False
    incident_log: Source | IncidentLog | None = None
    alarm_after_s: float = 60.0
    between_incidents_s: float | None = None
    incident_lasts_s: float = 1800.0

    def __post_init__(self) -> None:
        if self.every_s is not None and not 0.01 <= self.every_s < math.inf:
            raise InputError(f"rows cannot come every {self.every_s:g} s; give at least 0.01 s")
        if self.horizon is not None and self.horizon < 1:
            raise InputError(f"the horizon must be at least 1 step, not {self.horizon}")
        if not 0 <= self.alarm_after_s < math.inf:
            raise InputError(f"an alarm cannot wait {self.alarm_after_s:g} s")
        if self.members is not None and self.members < 2:
            raise InputError(f"an ensemble needs at least 2 members, not {self.members}")
        if (self.incidents or self.incident_log is not None) and self.method in _BASELINES:
            raise InputError(f"{self.method} does not look for incidents; mhe and the filters do")
        if self.seed < 0:
            raise InputError("the seed must not be negative")


class Setup:
    """A road that leaves nothing out, cut into cells and steps."""

    def __init__(self, road: Road, settings: Settings) -> None:
        self.road, self.settings, self.grid = road, settings, Grid(road)
        self.every_s = settings.every_s or road.reading_interval_s
        if road.time_step_s and not settings.every_s:
            self.every_s = max(round(self.every_s / road.time_step_s), 1) * road.time_step_s
        self.time_step_s = choose_time_step_s(self.grid, self.every_s)
        self.steps_per_row = round(self.every_s / self.time_step_s)
