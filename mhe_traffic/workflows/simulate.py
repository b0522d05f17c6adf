"""This module simulates a rush hour on a road, and what detectors and probe vehicles would report of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.io.road_file import read_road
from mhe_traffic.models.rush_hour import rush_hour
from mhe_traffic.results.rows import Row
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import COLUMNS, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.time_steps import choose_time_step_s
from mhe_traffic.workflows.estimate import MAX_STEPS
from mhe_traffic.workflows.result import Result
from mhe_traffic.workflows.settings import Settings, Setup

_EULER_STEPS = 10  # per row, for a probe vehicle's position


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulation holds one day's `readings` and `truth`, like a readings file and an estimate file."""

    readings: pd.DataFrame
    truth: pd.DataFrame


def simulate(
    road: PathLike | Mapping[str, Any] | Road,
    *,
    duration_s: float = 1800.0,
    every_s: float = 30.0,
    detector_spacing_m: float = 1000.0,
    probe_share: float = 0.0,
    noise_share: float = 0.03,
    seed: int = 0,
) -> Simulation:
    """Simulate a rush hour on a road, and the readings of it.

    Traffic follows the ARZ model. Demand rises and falls, and for a fifth of the time each, queues form at
    the road's end and at bottlenecks at most 4 km apart, which the road file does not show.

    Args:
        road: a road file, its keys in a dictionary, or a `Road`.
        duration_s: the time to simulate.
        every_s: the time between readings, and between rows of the truth. Both are means over that time.
        detector_spacing_m: detectors stand at both ends of the main line, and at most this far apart.
        probe_share: of the entering vehicles, which report their speed.
        noise_share: a reading's standard deviation over its value.
        seed: the day. Demand, the queues' timing and depth, and the readings' errors differ from day to
            day. The bottlenecks stay in their places.

    Returns:
        The tables `readings`, in the form of a readings file, and `truth`, in that of an estimate file.
    """
    if not (duration_s >= every_s and detector_spacing_m > 0 and 0 <= probe_share <= 1 and noise_share >= 0):
        raise InputError("the duration must hold a row, the spacing be positive, and shares lie in 0 to 1")
    setup = Setup(read_road(road), Settings(every_s=every_s, seed=seed))
    rng = np.random.default_rng(seed)
    no_readings = Readings.from_frame(pd.DataFrame(columns=COLUMNS))
    truth = Result.of(setup, no_readings, _true_rows(setup, duration_s, rng))
    tables = [_detectors(truth, detector_spacing_m), _probes(truth, probe_share, rng)]
    readings = pd.concat([table for table in tables if len(table)]).reindex(columns=COLUMNS)
    for column in ("density_veh_km", "speed_km_h"):
        readings[column] *= np.maximum(1 + noise_share * rng.standard_normal(len(readings)), 0)
    readings["flow_veh_h"] = readings["density_veh_km"] * readings["speed_km_h"]
    return Simulation(readings.sort_values("time_s", kind="stable", ignore_index=True), truth.to_frame())


def _true_rows(setup: Setup, duration_s: float, rng: np.random.Generator) -> list[Row]:
    """Simulate the traffic, and average it over each row's interval."""
    # Not the setup's grid, whose cells grow with the readings' interval: the traffic must not depend on that.
    grid = Grid(setup.road)
    every_s = setup.every_s
    step_s = choose_time_step_s(grid, every_s)
    if duration_s / step_s > MAX_STEPS:
        raise InputError(f"{duration_s:g} s take more than the limit of {MAX_STEPS:,} steps")
    n_rows = int(duration_s / every_s + 1e-9)
    steps_per_row = round(every_s / step_s)
    steps = rush_hour(grid, step_s, n_rows * steps_per_row, rng)
    rows = []
    for row in range(1, n_rows + 1):
        density, speed = np.array(list(islice(steps, steps_per_row))).swapaxes(0, 1)
        mean_density = density.mean(axis=0)
        # Speed is the mean over vehicles, so that flow is density times speed. An empty cell has its own.
        mean_speed = np.average(speed, axis=0, weights=density + 1e-9)
        rows.append(Row(row * every_s, grid.site_weights @ mean_density, grid.site_weights @ mean_speed))
    return rows


def _main_line(truth: Result) -> tuple[Array, Array]:
    main = truth.grid.site_link == MAIN
    return truth.grid.site_position_m[main], truth.speed_km_h[:, main]


def _detectors(truth: Result, spacing_m: float) -> pd.DataFrame:
    sites = len(_main_line(truth)[0])
    count = int(min(np.ceil(truth.road.length_m / spacing_m) + 1, sites))
    chosen = np.linspace(1, sites, count).round()
    table = truth.to_frame()
    table = table[(table["link"] == MAIN) & table["cell"].isin(chosen)]
    return table.assign(sensor="detector-" + table["cell"].astype(str), interval_s=truth.every_s)


def _probes(truth: Result, share: float, rng: np.random.Generator) -> pd.DataFrame:
    """Return the speeds reported by vehicles that enter at the road's start and drive to its end."""
    sites_m, speeds = _main_line(truth)
    positions_m = np.empty(0)
    vehicles = np.empty(0, dtype=int)
    n_entered = 0
    reports = []
    for time_s, speed, inflow in zip(truth.time_s, speeds, truth.flow_veh_h[:, 0], strict=True):
        n_new = rng.poisson(share * inflow * truth.every_s / 3600)
        driving_s = np.r_[np.full(len(vehicles), truth.every_s), rng.uniform(0, truth.every_s, n_new)]
        positions_m = np.r_[positions_m, np.zeros(n_new)]
        vehicles = np.r_[vehicles, n_entered + np.arange(n_new)]
        n_entered += n_new
        for _ in range(_EULER_STEPS):
            speeds_m_s = np.interp(positions_m, sites_m, speed) / 3.6
            positions_m = positions_m + speeds_m_s * driving_s / _EULER_STEPS
        on_road = positions_m < truth.road.length_m
        positions_m = positions_m[on_road]
        vehicles = vehicles[on_road]
        speeds_km_h = np.interp(positions_m, sites_m, speed)
        for vehicle, position_m, speed_km_h in zip(vehicles, positions_m, speeds_km_h, strict=True):
            reports.append((time_s, f"probe-{vehicle}", MAIN, position_m, 0.0, speed_km_h))
    return pd.DataFrame(reports, columns=[*COLUMNS[:5], "speed_km_h"])
