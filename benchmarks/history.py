"""Fills in every second detector of a case from its history.csv.gz, and times the learning.

    python benchmarks/history.py CASE_FOLDER ...

The peer is one ridge regression on the two nearest working stations on either side.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from cases import given_and_known

import mhe_traffic as mt
from mhe_traffic.results.fields import STDS
from mhe_traffic.results.metrics import mean_absolute_error
from mhe_traffic.traffic.readings import QUANTITIES, Readings


def ridge_error(table: pd.DataFrame, working: np.ndarray, known: pd.DataFrame, quantity: str) -> float:
    """`table` has a row per time and a column per place, without today's hidden values."""
    held, errors = table.ffill().bfill(), []
    for place_m, own in known.groupby("position_m"):
        after, wanted = working.searchsorted(place_m), table[place_m].dropna()
        near = held[working[max(after - 2, 0) : after + 2]]
        near = (near - near.loc[wanted.index].mean()) / near.loc[wanted.index].std()
        past = near.loc[wanted.index].to_numpy()
        weights = np.linalg.solve(past.T @ past + 0.003 * len(past) * np.eye(past.shape[1]), past.T @ wanted)
        errors += list(
            near.reindex(own.time_s, method="ffill") @ weights + wanted.mean() - own[quantity].to_numpy()
        )
    return float(np.nanmean(np.abs(errors)))


def accuracy(case: Path, history: pd.DataFrame) -> pd.DataFrame:
    given, known = given_and_known(case)
    known = known[known.sensor.isin(history.sensor)]
    result = mt.estimate(case / "road.toml", given, history=history)
    line = mt.estimate(case / "road.toml", given, method="interpolate").to_frame()
    filled = known[["sensor", "time_s"]].merge(result.filled(), how="left")
    both = Readings.from_frame(pd.concat([history, given]).query("link == 'main'"))
    both = both.to_frame().assign(**dict(zip(QUANTITIES, both.completed().T, strict=True)))
    lines = {}
    for quantity, std in zip(QUANTITIES, STDS, strict=True):
        table = both.pivot_table(index="time_s", columns="position_m", values=quantity)
        working = np.intersect1d(table.columns, given.position_m[given.link == "main"])
        errors = (filled[quantity] - known[quantity].to_numpy()).abs().dropna()
        field, straight = (mean_absolute_error(rows, known, quantity) for rows in (result.to_frame(), line))
        lines[quantity] = {
            "table / ridge": errors.mean() / ridge_error(table, working, known, quantity),
            "field / line": field / straight,
            "within 1.96 std": (errors <= 1.96 * filled[std][errors.index]).mean(),
        }
    return pd.DataFrame(lines).T


def seconds(work, *arguments) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def cost(road: Path, history: pd.DataFrame) -> str:
    days = np.ceil(np.ptp(history.time_s) / 86_400)
    longer = pd.concat([history.assign(time_s=history.time_s - k * days * 86_400) for k in range(10)])
    learning, tenfold = (seconds(mt.calibrate, road, table) for table in (history, longer))
    estimating = seconds(mt.estimate, road, history[history.time_s > history.time_s.max() - 3 * 86_400])
    return (
        f"calibrating on {days:.0f} days takes {learning / estimating:.2f} of estimating three at most, "
        f"and on ten times as many {tenfold / learning:.1f} times as long"
    )


if __name__ == "__main__":
    for folder in map(Path, sys.argv[1:]):
        earlier = pd.read_csv(folder / "history.csv.gz")
        print(folder.name, accuracy(folder, earlier).round(2), cost(folder / "road.toml", earlier), sep="\n")
