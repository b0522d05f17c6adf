"""How the default method's time and memory grow with the road and the record; and its banded arrival cost.

python benchmarks/scaling.py
"""

import resource
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import step_cases
from long_roads import long_road, readings_of
from step_cases import Case
from timing import cpu_seconds, print_table

from mhe_traffic.core.arrays import Array
from mhe_traffic.workflows.estimate import estimate

NASHVILLE = Path(__file__).parent.parent.parent / "shared" / "cases" / "i24-nashville"
NASHVILLE_S = 4 * 3600


def _measured(road: Any, readings: Any) -> tuple[float, float, float]:
    def peak_mb() -> float:
        status = Path("/proc/self/status")  # on Linux, getrusage includes the parent's peak
        if status.exists():
            return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6

    small = long_road(9, "mhe")
    estimate(small, readings_of(small, "mhe", 4))  # loads the compiled code
    before_mb = peak_mb()
    return cpu_seconds(lambda: estimate(road, readings)), peak_mb() - before_mb, peak_mb()


def measured(road: Any, readings: Any) -> tuple[float, float, float]:
    """A whole `estimate` in a new process: seconds, the megabytes that it added, and those in all."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(_measured, road, readings).result()


def growth(name: str, *sizes: tuple[int, int]) -> Iterator[tuple[object, ...]]:
    roads = [(long_road(cells, "mhe"), reports) for cells, reports in sizes]
    small, large = (measured(road, readings_of(road, "mhe", reports)) for road, reports in roads)
    yield f"{name}: seconds", small[0], large[0], large[0] / small[0]
    yield f"{name}: added MB", small[1], large[1], large[1] / small[1]


def error_percent(case: Case, **settings: Any) -> float:
    states = case.mhe(iterations=1, **settings).run(case.readings, case.inputs).states
    return 100 * float(np.sqrt(np.mean(((states - case.truth) / case.scale)[case.settling :] ** 2)))


def banded_distances_std(cells: int = 18, reports: int = 40) -> Array:
    """How far each speed and density of `estimate` lies from that with an exact arrival cost."""
    road = long_road(cells, "mhe")
    readings = readings_of(road, "mhe", reports)
    banded = estimate(road, readings)
    with patch("mhe_traffic.workflows.methods.horizon.ARRIVAL_WIDTH", None):
        exact = estimate(road, readings)
    speed = (banded.speed_km_h - exact.speed_km_h) / exact.speed_std_km_h
    density = (banded.density_veh_km - exact.density_veh_km) / exact.density_std_veh_km
    return np.abs([speed, density])


def rows() -> Iterator[tuple[object, ...]]:
    yield from growth("99 and 999 cells", (99, 6), (999, 6))
    yield from growth("15 and 150 minutes", (9, 30), (9, 300))
    case = step_cases.road(36)
    exact, banded = error_percent(case), error_percent(case, arrival_width="auto")
    yield "Exact and banded arrival: error in percent", exact, banded, f"{banded / exact:.3f}"
    distances = banded_distances_std()
    yield "Banded from exact in `estimate`: mean and largest, in sd", distances.mean(), distances.max(), ""
    if NASHVILLE.is_dir():
        seconds, _, peak_mb = measured(NASHVILLE / "road.toml", NASHVILLE / "measurements.csv")
        yield "i24-nashville: seconds of work and of traffic", seconds, NASHVILLE_S, NASHVILLE_S / seconds
        yield "i24-nashville: peak MB", peak_mb, "", ""


if __name__ == "__main__":
    print_table(["What", "First", "Second", "Ratio"], rows())
