"""A forecast rests on no later reading. If a record's estimate does, the forecasts come from a second run."""

from dataclasses import replace

from mhe_traffic.core.progress import Progress
from mhe_traffic.fitting.quick_fit import quick_fit
from mhe_traffic.results.fields import Forecasts
from mhe_traffic.screening.monitor import screen
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.time_steps import step_of
from mhe_traffic.workflows.run.main_loop import run_method
from mhe_traffic.workflows.settings import Setup


def online_forecasts(stated: Road, setup: Setup, readings: Readings, progress: Progress) -> Forecasts | None:
    """Run through the readings as `stream` would, with the road fitted to those of the first row alone.

    Args:
        stated: the road before it was fitted, with only the faults that were known before the readings.
        setup: that of the estimate, whose rows, sites and earlier days the forecasts share.
    """
    road = stated.changed(
        reading_interval_s=setup.road.reading_interval_s, earlier_days=setup.road.earlier_days
    )
    screened = screen(readings, Grid(road))
    rows = step_of(screened.time_s, setup.every_s)
    road = quick_fit(road, screened[rows == rows[0]])
    # With our own solver, which saves no windows.
    settings = replace(
        setup.settings,
        smooth=False,
        every_s=setup.every_s,
        solver="banded",
        incidents=False,
        incident_log=None,
    )
    return run_method(Setup(road, settings, setup.clock), screened, progress, forecasts=True).forecasts
