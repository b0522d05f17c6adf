"""How the hybrid EKF's prediction grows with the cells, and how fast the reduced IMMs run on 148 cells.

python benchmarks/hybrid.py
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from filterpy.kalman import predict as dense_predict
from timing import cpu_seconds, print_table

import mhe_traffic as mt
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.hybrid.banks import OwnMode
from mhe_traffic.traffic.hybrid.model import HybridModel

CELLS = [125, 250, 500, 1000, 2000]
DURATION_S = 1800


def road_of(cells: int) -> mt.Road:
    return mt.read_road({"section": [{"length_m": 198 * cells, "lanes": 4, "cells": cells}]})


def prediction_ms(cells: int) -> tuple[float, float]:
    """Of the hybrid EKF, and of FilterPy given the same step as a dense matrix."""
    road = HybridModel(Grid(road_of(cells)), 5.0)
    density = road.chain.jam_density_veh_km * np.random.default_rng(0).random(cells + 2) ** 2
    ekf = mt.IMM(OwnMode(road.system), road.noise, mt.Prior(density, 25.0))
    ekf.step()
    slope = road.model.linearize(density).A
    ours = partial(ekf.predict, ekf.belief, np.empty(0))
    peer = partial(dense_predict, density, ekf.belief.covariance, slope.toarray(), np.eye(cells + 2))
    return 1e3 * cpu_seconds(ours, 5), 1e3 * cpu_seconds(peer, 3)


def method_rows() -> Iterator[list[object]]:
    road = road_of(148)
    readings = mt.simulate(road, duration_s=DURATION_S, noise_share=0.05).readings
    for method in ("hybrid-ekf", "rimm1", "rimm2", "rimm3", "enkf"):
        seconds = cpu_seconds(partial(mt.estimate, road, readings, method=method, model="ctm"))
        yield [method, seconds, DURATION_S / seconds]


def main() -> None:
    times_ms = np.array([prediction_ms(cells) for cells in CELLS])
    powers = np.polyfit(np.log(CELLS), np.log(times_ms), 1)[0]
    rows = [[cells, ours, peer, peer / ours] for cells, (ours, peer) in zip(CELLS, times_ms, strict=True)]
    print_table(["Cells", "Hybrid EKF, ms", "FilterPy, ms", "Ratio"], [*rows, ["fitted power", *powers, ""]])
    print()
    print_table(["Method, 148 cells", "CPU time, s", "Faster than the traffic"], method_rows())


if __name__ == "__main__":
    main()
