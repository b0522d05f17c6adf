"""This module runs several methods on one input, and scores them against a truth or held-out detectors."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.core.files import PathLike
from mhe_traffic.core.progress import Progress
from mhe_traffic.estimators.estimator import Estimator
from mhe_traffic.fitting.holdout import hidden_detectors
from mhe_traffic.fitting.quick_fit import quick_fit
from mhe_traffic.io.readings_file import read_readings
from mhe_traffic.io.road_file import read_road
from mhe_traffic.io.sources import Source
from mhe_traffic.io.truth_file import read_truth
from mhe_traffic.results import metrics
from mhe_traffic.results.scores import Scores
from mhe_traffic.screening.monitor import screen, with_known_faults
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import DENSITY, SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.schemes.arz import relative_flow
from mhe_traffic.workflows.estimate import estimate
from mhe_traffic.workflows.methods import check_method
from mhe_traffic.workflows.result import Result
from mhe_traffic.workflows.settings import Settings, Setup

if TYPE_CHECKING:
    from matplotlib.figure import Figure

USUAL_METHODS = ("mhe", "ekf", "asm", "interpolate")
Choice = str | Callable[..., Estimator]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Scores):
    """A comparison holds the scores, and each method's whole `Result`."""

    results: dict[str, Result]

    def plot(self, path: PathLike | None = None, units: str = "metric") -> Figure:
        """Draw the known values beside each method's estimate. With a `path`, the picture is saved."""
        from mhe_traffic.report.side_by_side import plot_comparison

        return plot_comparison(self, path, units)


def compare(
    road: PathLike | Mapping[str, Any] | Road,
    data: Source | Sequence[Source] | Readings,
    methods: Choice | Sequence[Choice] | Mapping[str, Choice | Mapping[str, Any]] = USUAL_METHODS,
    *,
    truth: Source | None = None,
    leave_out: str | Sequence[str] = (),
    progress: Progress = lambda share: None,
    **settings: Any,
) -> Comparison:
    """Run several methods on the same readings, and measure each one's error and time per step.

    Args:
        road, data: as for `estimate`, whose other keywords go to every method.
        methods: one method or several, each as `estimate` takes it. A dictionary gives them names of your
            own, and may hold a dictionary of keywords for each, as in `{"mine": {"method": "ekf", "model":
            Mine}}`.
        truth: a table like an estimate file, readings of other detectors, or trajectories.
        leave_out: without a truth, these detectors are hidden from the methods and from the fit, and serve
            as one. By default they are every second one between the first and the last.
        progress: is called with the share that is done.

    Returns:
        The errors as `table`, one line per method, the `results` by method, and `plot(path)`. Columns name
        their units; `nrmse` and `srmse` are those of Vishnoi et al. (2022).
    """
    entries = _entries(methods)
    names = list(entries)
    if not names or "method" in settings:
        raise InputError("name one or more methods, as in methods=['mhe', 'ekf']")
    for entry in entries.values():
        check_method(Settings.of(**{**settings, **entry}))
        if "every_s" in entry:
            raise InputError("all methods are scored on the same rows, so give every_s to compare itself")
    if truth is not None and leave_out:
        raise InputError("score against a truth or against detectors left out, not both")
    choices = Settings.of(**settings)
    stated = read_road(road)
    readings = read_readings(data, stated)
    screened = screen(readings, Grid(with_known_faults(stated, [readings])))
    if truth is None:
        hidden = _hidden(readings, [leave_out] if isinstance(leave_out, str) else leave_out)
        known = screened[hidden]
        readings = readings[~hidden]
    else:
        known = _truth(truth, Setup(quick_fit(stated, screened), choices), readings)
    settings["every_s"] = choices.every_s or _period_s(known) or None

    def advance(number: int, share: float) -> None:
        progress((number + share) / len(names))

    results = {}
    ms_per_step = {}
    for number, name in enumerate(names):
        results[name], ms_per_step[name] = _timed_estimate(
            stated, readings, {**settings, **entries[name]}, partial(advance, number)
        )
        if number == 0:
            density, speed = _as_fields(known, results[name])
    lines = {
        name: _errors(results[name], density, speed) | {"ms_per_step": ms_per_step[name]} for name in names
    }
    left_out = tuple(dict.fromkeys(map(str, known.sensor))) if truth is None else ()
    notes = dict.fromkeys(note for result in results.values() for note in result.notes)
    table = pd.DataFrame.from_dict(lines, orient="index").rename_axis("method")
    return Comparison(table, results, density, speed, left_out, tuple(notes))


def _entries(methods: Any) -> dict[str, Mapping[str, Any]]:
    """Return each method's own keywords, by its name in the table."""
    if isinstance(methods, Mapping):
        return {name: own if isinstance(own, Mapping) else {"method": own} for name, own in methods.items()}
    listed = dict.fromkeys([methods] if isinstance(methods, str) or callable(methods) else methods)
    entries: dict[str, Mapping[str, Any]] = {
        Settings(method=own).method_name: {"method": own} for own in listed
    }
    if len(entries) < len(listed):
        raise InputError("two methods have the same name; pass a dictionary with a name for each")
    return entries


def _timed_estimate(
    road: Road, readings: Readings, settings: dict[str, Any], progress: Progress
) -> tuple[Result, float]:
    """Return the result, and the CPU time per model step in ms; NaN if there is only one row.

    The method's own run reports progress once a row, and nothing else does. So the time between its first
    and last report leaves out the fit, the building of the model and the self-check.
    """
    reported_at_s: list[float] = []

    def timed_progress(share: float) -> None:
        reported_at_s.append(time.process_time())
        progress(share)

    try:
        result = estimate(road, readings, progress=timed_progress, **settings)
    except SolveError as error:
        raise SolveError(f"{Settings.of(**settings).method_name}: {error}") from None
    steps = (len(reported_at_s) - 1) * Setup(result.road, result.settings).steps_per_row
    seconds = reported_at_s[-1] - reported_at_s[0]
    return result, 1000 * seconds / steps if steps else np.nan


def _hidden(readings: Readings, names: Sequence[str]) -> Mask:
    hidden = hidden_detectors(readings, names)
    if not hidden.any():
        count = len(np.unique(readings.position_m[(readings.link == MAIN) & readings.fixed]))
        raise InputError(
            f"leaving detectors out takes three on the main line, and there are {count}; give a truth"
        )
    if hidden.all():
        raise InputError("that leaves no readings to estimate from; leave fewer detectors out")
    return hidden


def _truth(source: Source, setup: Setup, readings: Readings) -> Readings:
    field = read_truth(source, setup.road, clock=readings.clock, every_s=setup.every_s)
    return Readings.from_frame(field[field["link"] == MAIN].assign(sensor="truth", interval_s=0.0))


def _period_s(known: Readings) -> float:
    """Return the length of the interval that the known values describe, or 0 if it cannot be found."""
    gaps_s = pd.Series(known.time_s).groupby(known.position_m).diff()
    lengths_s = known.interval_s[known.interval_s > 0] if known.interval_s.any() else gaps_s[gaps_s > 0]
    return round(float(np.median(lengths_s)), 3) if len(lengths_s) else 0.0


def _as_fields(known: Readings, result: Result) -> tuple[Array, Array]:
    """Return the known density and speed, each (rows, sites), with NaN where nothing is known.

    Values whose intervals centre in the same row and site are averaged.
    """
    middle_s = known.time_s - _period_s(known) / 2
    rows = np.ceil((middle_s - result.time_s[0]) / result.every_s - 1e-6).astype(int)
    inside = (rows >= 0) & (rows < len(result.time_s))
    known = replace(known, values=known.completed())[inside]
    if np.isnan(known.values[:, [DENSITY, SPEED]]).all():
        raise InputError(
            f"there is no density or speed to score against on the main line between "
            f"{result.time_s[0]:g} s and {result.time_s[-1]:g} s; check the times of the truth"
        )
    means = pd.DataFrame(known.values).groupby([rows[inside], result.grid.sites_of(known)]).mean()
    fields = np.full((*result.speed_km_h.shape, 3), np.nan)
    fields[means.index.get_level_values(0), means.index.get_level_values(1)] = means
    return fields[..., DENSITY], fields[..., SPEED]


def _errors(result: Result, density: Array, speed: Array) -> dict[str, float]:
    """Score a result against the known density (veh/km) and speed (km/h), each (rows, sites) with NaN."""

    def arz_states(density: Array, speed: Array) -> Array:
        lanes = result.grid.site_lanes
        return np.c_[density, lanes * relative_flow(result.road.diagram, density / lanes, speed)]

    estimated = arz_states(result.density_veh_km, result.speed_km_h)
    true = arz_states(density, speed)
    return {
        "density_rmse_veh_km": metrics.rmse(result.density_veh_km - density),
        "density_mae_veh_km": metrics.mae(result.density_veh_km - density),
        "speed_rmse_km_h": metrics.rmse(result.speed_km_h - speed),
        "speed_mae_km_h": metrics.mae(result.speed_km_h - speed),
        "nrmse": metrics.nrmse(estimated, true),
        "srmse": metrics.srmse(estimated, true),
    }
