"""Table 2 of Wang, Fan and Work (2016): density error, delay of the alarm and run time, by inflow."""

import time
from pathlib import Path

import pandas as pd

import mhe_traffic as mt
from mhe_traffic.results.metrics import mean_absolute_error

DATA = Path(__file__).parent / "data" / "sim-incident"
START_S, END_S, PLACE_M, CELL_M = 1200, 2400, 2078, 585
METHODS = ("emmpf", "imm-enkf", "mmpf", "imm-pf", "mhe")


def run(inflow, road=DATA / "road.toml", **settings):
    """The result, and its mean absolute error of density in veh/km."""
    result = mt.estimate(road, pd.read_csv(DATA / f"readings-{inflow}.csv.gz"), **settings)
    truth = pd.read_csv(DATA / f"truth-{inflow}.csv.gz")
    return result, mean_absolute_error(result.to_frame(), truth, "density_veh_km")


def verdict(incidents):
    """The delay of the first alarm at the right place and time, and how many others there were."""
    right = ((incidents["position_m"] - PLACE_M).abs() <= CELL_M) & incidents["detected_s"].between(
        START_S, END_S
    )
    words = f"{incidents['detected_s'][right].min() - START_S:.0f} s" if right.any() else "not seen"
    others = len(incidents) - right.any()
    return f"{words} (+{others})" if others else words


if __name__ == "__main__":
    print("| Inflow, veh/h |", " | ".join(METHODS), "|\n" + "|---" * (1 + len(METHODS)) + "|")
    seconds = dict.fromkeys(METHODS, 0.0)
    for inflow in range(1000, 7000, 1000):
        cells = []
        for method in METHODS:
            started = time.process_time()
            result, error = run(inflow, method=method, incidents=True)
            seconds[method] += (time.process_time() - started) / 6
            cells.append(f"{error:.1f}, {verdict(result.incidents)} |")
        print(f"| {inflow} |", *cells, flush=True)
    print("| CPU time per hour |", *(f"{spent:.1f} s |" for spent in seconds.values()))
