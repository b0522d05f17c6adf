"""Breaks detectors of a real road, and compares the error with that of a run that simply lacks them.

python benchmarks/faults.py CASE_FOLDER [PAIRS]
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import given_and_known
from timing import print_table

import mhe_traffic as mt
from mhe_traffic.results.metrics import mean_absolute_error
from mhe_traffic.traffic.readings import QUANTITIES

DENSITY, SPEED, FLOW = QUANTITIES
WILDEST = {DENSITY: 500, SPEED: 200, FLOW: 12_000}
OUTAGE_S = 1200


def errors(result: mt.Result, known: pd.DataFrame) -> np.ndarray:
    return np.array([mean_absolute_error(result.to_frame(), known, column) for column in (DENSITY, SPEED)])


def broken_pairs(road: Path, given: pd.DataFrame, known: pd.DataFrame, count: int) -> Iterator[list[object]]:
    """One detector is stuck at speed 0, one counts half, and 2 % of all values are drawn at random."""
    for seed in range(count):
        rng, faulty = np.random.default_rng(seed), given.copy()
        stuck, half = rng.choice(given.sensor.unique(), 2, replace=False)
        faulty.loc[faulty.sensor == stuck, SPEED] = 0.0
        faulty.loc[faulty.sensor == half, [DENSITY, FLOW]] /= 2
        for column, highest in WILDEST.items():
            wild = rng.random(len(faulty)) < 0.02
            faulty.loc[wild, column] = rng.uniform(0, highest, wild.sum())
        result, lacking = (
            mt.estimate(road, faulty),
            mt.estimate(road, given[~given.sensor.isin([stuck, half])]),
        )
        named = ", ".join(f"{row.sensor} {row.fault}" for row in result.health.itertuples() if row.fault)
        yield [f"{stuck}, {half}", named, *(errors(result, known) / errors(lacking, known))]


def outage(road: Path, given: pd.DataFrame, known: pd.DataFrame) -> Iterator[list[object]]:
    """All detectors fall silent in the middle of the record."""
    start_s = given.time_s.median()
    whole = mt.estimate(road, given)
    broken = mt.estimate(road, given[~given.time_s.between(start_s, start_s + OUTAGE_S)])
    for first_s, last_s in (-OUTAGE_S, 0), (0, 300), (300, 900):
        rows = known[(known.time_s - start_s - OUTAGE_S).between(first_s, last_s, inclusive="right")]
        times = np.isin(whole.time_s, rows.time_s)
        widening = broken.speed_std_km_h[times].mean() / whole.speed_std_km_h[times].mean()
        yield [f"{first_s} to {last_s} s", *(errors(broken, rows) / errors(whole, rows)), widening]


if __name__ == "__main__":
    case, count = Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 3
    inputs = case / "road.toml", *given_and_known(case, keep=2, probes=False)
    print_table(["Stuck, halved", "Named", "Density", "Speed"], broken_pairs(*inputs, count))
    print_table(["From the outage's end", "Density", "Speed", "Speed's std"], outage(*inputs))
