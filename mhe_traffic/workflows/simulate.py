"""Makes up a rush hour on a road, and what detectors and probe vehicles would report of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.io.road_file import read_road
from mhe_traffic.results.rows import Row
from mhe_traffic.traffic.models.road_model import ghost_fields
from mhe_traffic.traffic.readings import COLUMNS, Readings
from mhe_traffic.traffic.road.road import MAIN, Road
from mhe_traffic.traffic.schemes.arz import Arz
from mhe_traffic.workflows.estimate import MAX_STEPS
from mhe_traffic.workflows.result import Result
from mhe_traffic.workflows.run.settings import Settings, Setup

_JAM_SPEED_SHARE = 0.1  # of the free speed, beyond the road's end while it is blocked


@dataclass(frozen=True, eq=False)
class Simulation:
    """Tables in the forms of a readings file and of an estimate file."""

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
    """Demand rises and falls, and from 30 % to 50 % of the time a jam beyond the road's end backs up into it.

    Detectors stand at both ends and at most `detector_spacing_m` apart. They and the probes report every
    `every_s`, with errors of `noise_share` of the value.
    """
    if not (duration_s >= every_s and detector_spacing_m > 0 and 0 <= probe_share <= 1 and noise_share >= 0):
        raise InputError("the duration must hold a row, the spacing be positive, and shares lie in 0 to 1")
    setup = Setup(read_road(road), Settings(every_s=every_s, seed=seed))
    if duration_s / setup.time_step_s > MAX_STEPS:
        raise InputError(f"{duration_s:g} s take more than the limit of {MAX_STEPS:,} steps")
    rng = np.random.default_rng(seed)
    rows = _rush_hour(setup, int(duration_s / every_s + 1e-9))
    truth = Result.of(setup, Readings.from_frame(pd.DataFrame(columns=COLUMNS)), rows)
    tables = [_detectors(truth, detector_spacing_m), _probes(truth, probe_share, rng)]
    readings = pd.concat([table for table in tables if len(table)]).reindex(columns=COLUMNS)
    for column in ("density_veh_km", "speed_km_h"):
        readings[column] *= np.maximum(1 + noise_share * rng.standard_normal(len(readings)), 0)
    readings["flow_veh_h"] = readings["density_veh_km"] * readings["speed_km_h"]
    return Simulation(readings.sort_values("time_s", kind="stable", ignore_index=True), truth.to_frame())


def _rush_hour(setup: Setup, row_count: int) -> list[Row]:
    grid, arz, splits = setup.grid, Arz(setup.grid, setup.time_step_s), setup.grid.splits[:, None]
    entry, beyond = grid.n_cells, grid.n_cells + 1
    critical = grid.lanes * [diagram.critical_density() for diagram in grid.diagrams]
    density = 0.4 * critical[: grid.n_cells, None]
    speed, rows = arz.equilibrium_speed(density), []
    for row in range(row_count):
        done, total = row / row_count, np.zeros((2, grid.n_cells))
        for _ in range(setup.steps_per_row):
            density, speed = ghost_fields(grid, density, speed, splits)
            density[entry], density[beyond] = critical[entry] * (0.4 + 0.35 * np.sin(np.pi * done)), 0
            if 0.3 <= done < 0.5:
                diagram = grid.diagrams[beyond]
                density[beyond] = grid.lanes[beyond] * diagram.density(
                    _JAM_SPEED_SHARE * diagram.free_speed_km_h
                )
            speed[[entry, beyond]] = arz.equilibrium_speed(density)[[entry, beyond]]
            density, speed = arz.advance(density, speed, splits)
            speed = np.maximum(speed, 0)
            total += np.c_[density, speed].T / setup.steps_per_row
        rows.append(
            Row((row + 1) * setup.every_s, grid.site_weights @ total[0], grid.site_weights @ total[1])
        )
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
    """Vehicles that enter at the road's start and drive to its end."""
    sites_m, speeds = _main_line(truth)
    places_m, numbers, entered, reports = np.empty(0), np.empty(0, dtype=int), 0, []
    for time_s, speed, flow in zip(truth.time_s, speeds, truth.flow_veh_h[:, 0], strict=True):
        new = rng.poisson(share * flow * truth.every_s / 3600)
        driving_s = np.r_[np.full(len(places_m), truth.every_s), rng.uniform(0, truth.every_s, new)]
        places_m, numbers = np.r_[places_m, np.zeros(new)], np.r_[numbers, entered + np.arange(new)]
        entered += new
        for _ in range(10):
            places_m = places_m + np.interp(places_m, sites_m, speed) / 3.6 * driving_s / 10
        places_m, numbers = places_m[places_m < truth.road.length_m], numbers[places_m < truth.road.length_m]
        seen = zip(numbers, places_m, np.interp(places_m, sites_m, speed), strict=True)
        reports += [(time_s, f"probe-{number}", MAIN, place_m, 0.0, km_h) for number, place_m, km_h in seen]
    return pd.DataFrame(reports, columns=[*COLUMNS[:5], "speed_km_h"])
