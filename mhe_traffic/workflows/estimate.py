"""Go from a road and its readings to a result.

files → read_readings → prepare (screen, fit, add the history) → Setup → run_method → self_check → Result
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.core.progress import Progress
from mhe_traffic.fitting.notes import fit_notes, is_complete, missing_parameters
from mhe_traffic.io.readings_file import read_readings
from mhe_traffic.io.road_file import read_road
from mhe_traffic.io.sources import Source
from mhe_traffic.results.added_delay import with_incident_costs
from mhe_traffic.results.notes import with_gap_notes
from mhe_traffic.screening.health import health_notes
from mhe_traffic.traffic.criteria import day_numbers
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.workflows.methods import check_method, method_notes
from mhe_traffic.workflows.preparation import prepare
from mhe_traffic.workflows.result import Result
from mhe_traffic.workflows.run.main_loop import run_method
from mhe_traffic.workflows.run.online_forecasts import online_forecasts
from mhe_traffic.workflows.run.self_check import self_check
from mhe_traffic.workflows.settings import Settings, Setup

MAX_STEPS = 5_000_000
MAX_RESULT_LINES = 100_000_000
LINES_PER_READING = 3  # a reading takes the memory of so many lines of the result


def estimate(
    road: PathLike | Mapping[str, Any] | Road,
    data: Source | Sequence[Source] | Readings,
    *,
    progress: Progress = lambda share: None,
    note: Callable[[str], None] = lambda text: None,
    **settings: Any,
) -> Result:
    """Estimate density, speed and flow everywhere on a road, and check the estimate.

    Args:
        road: a road file, a dictionary like one, or a `Road`. What it leaves out is fitted from the readings.
        data: one or more files, folders or tables of readings.
        progress: is called with the share that is done.
        note: is called with what was read, assumed and fitted, before the long work starts.
        settings: any of the `Settings`, such as `method`, `smooth` or `history`.

    Returns:
        The fields in veh/km, km/h and veh/h, each as (times, sites), with the same notes.
    """
    chosen = Settings.of(**settings)
    check_method(chosen)
    stated = read_road(road)
    readings = read_readings(data, stated)
    # A bad date is refused before the long work.
    day_numbers(chosen.exclude_days, dated=readings.clock is not None)
    # On a calibrated road, an online row rests on no later reading.
    in_hindsight = chosen.smooth or bool(missing_parameters(stated.diagram))
    prepared = prepare(stated, readings, chosen.history, in_hindsight=in_hindsight)
    fitted, screened, health, history_notes, earlier_faults = prepared
    if np.isnan(screened.values).all():
        raise InputError("every reading is beyond what a road can have; check the units and the lanes")
    setup = Setup(fitted, chosen, readings.clock)
    _check_size(setup, readings)
    keeps_periods = _has_room_for_periods(setup, readings)
    notes = [
        *readings.notes,
        *fit_notes(stated, fitted, screened),
        *health_notes(health),
        *history_notes,
        *method_notes(setup),
    ]
    if not keeps_periods:
        notes.append(Caution("The record is so long that findings rest on its rows, and may miss queues."))
    for text in notes:
        note(text)
    if chosen.issues_forecasts and (chosen.smooth or not is_complete(stated)):
        result = run_method(setup, screened, lambda share: progress(share / 2), keeps_periods=keeps_periods)
        unfitted = stated.changed(faults=earlier_faults)
        forecasts = online_forecasts(unfitted, setup, readings, lambda share: progress((1 + share) / 2))
        result = replace(result, forecasts=forecasts)
    else:
        result = run_method(setup, screened, progress, keeps_periods=keeps_periods, forecasts=True)
    table, cautions = self_check(stated, setup, result, screened)
    notes += [*result.notes, *cautions]
    result = replace(result, readings=readings, screened=screened, health=health, self_check=table)
    return with_gap_notes(replace(with_incident_costs(result), notes=tuple(notes)))


def _has_room_for_periods(setup: Setup, readings: Readings) -> bool:
    """Return whether the rows of the detectors' period fit into the limit, beside those asked for."""
    rows = sum(np.ptp(readings.time_s) / length_s for length_s in {setup.every_s, setup.period_s})
    return bool(rows * setup.grid.n_sites + LINES_PER_READING * len(readings) <= MAX_RESULT_LINES)


def _check_size(setup: Setup, readings: Readings) -> None:
    duration_s = readings.time_s[-1] - readings.time_s[0] + setup.every_s
    steps = duration_s / setup.time_step_s
    lines = duration_s / setup.every_s * setup.grid.n_sites * (1 + len(setup.ahead_s))
    if steps > MAX_STEPS or lines > MAX_RESULT_LINES:
        raise InputError(
            f"the readings span {duration_s / 86_400:,.1f} days, which takes {steps:,.0f} steps and "
            f"{lines:,.0f} lines; the limits are {MAX_STEPS:,} and {MAX_RESULT_LINES:,}. "
            "Look for a stray time stamp, or split the record"
        )
    if lines + LINES_PER_READING * len(readings) > MAX_RESULT_LINES:
        raise InputError(
            f"{lines:,.0f} lines and {len(readings):,} readings, which count as {LINES_PER_READING} lines "
            f"each, are over the limit of {MAX_RESULT_LINES:,}; split the record, or choose a longer --every"
        )
