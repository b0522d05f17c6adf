"""How the default method's time and memory grow with the road and the record, and what a local arrival costs.

python benchmarks/scaling.py
"""

import resource
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from long_roads import long_road, readings_of
from timing import cpu_seconds, print_table

import mhe_traffic as mt
from mhe_traffic.estimators.mhe import MHE
from mhe_traffic.traffic.observe import step_of
from mhe_traffic.workflows.estimate import estimate
from mhe_traffic.workflows.run.settings import Settings, Setup
from mhe_traffic.workflows.run.tracker import Tracker

NASHVILLE = Path(__file__).parent.parent.parent / "shared" / "cases" / "i24-nashville"
NASHVILLE_S = 4 * 3600


def _measured(road: Any, readings: Any) -> tuple[float, float, float]:
    def peak_mb() -> float:
        status = Path("/proc/self/status")  # on Linux, getrusage includes the parent's peak
        if status.exists():
            return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6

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


def errors(road: dict[str, Any], simulation: Any, *, exact: bool) -> list[float]:
    """The RMS errors of density and speed."""
    setup = Setup(mt.read_road(road), Settings())
    readings = mt.read_readings(simulation.readings, setup.road)
    steps = step_of(readings.time_s, setup.time_step_s)
    tracker = Tracker(setup, readings[steps == steps[0]])
    if exact:
        model, prior = tracker.road_model, tracker.road_model.prior(readings[steps == steps[0]])
        horizon = tracker.estimator.horizon
        tracker.estimator = MHE(model.model, model.noise, prior, horizon, arrival_width=model.model.n_states)
    all_steps = range(tracker.start_step + 1, steps[-1] + 1)
    rows = [row for step in all_steps for row in tracker.step(readings[steps == step])]
    table: pd.DataFrame = mt.Result.of(setup, readings, rows).to_frame()
    columns = ["density_veh_km", "speed_km_h"]
    return list(np.sqrt(((table[columns] - simulation.truth[columns]) ** 2).mean()))


def rows() -> Iterator[tuple[object, ...]]:
    yield from growth("99 and 999 cells", (99, 6), (999, 6))
    yield from growth("15 and 150 minutes", (9, 30), (9, 300))
    road = long_road(36, "mhe")
    simulation = mt.simulate(road, duration_s=900, detector_spacing_m=900)
    exact, local = errors(road, simulation, exact=True), errors(road, simulation, exact=False)
    for name, first, second in zip(("density", "speed"), exact, local, strict=True):
        yield f"Exact and local arrival: {name} error", first, second, f"{second / first:.3f}"
    if NASHVILLE.is_dir():
        seconds, _, peak_mb = measured(NASHVILLE / "road.toml", NASHVILLE / "measurements.csv")
        yield "i24-nashville: seconds of work and of traffic", seconds, NASHVILLE_S, NASHVILLE_S / seconds
        yield "i24-nashville: peak MB", peak_mb, "", ""


if __name__ == "__main__":
    print_table(["What", "First", "Second", "Ratio"], rows())
