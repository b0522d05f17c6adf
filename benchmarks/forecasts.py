"""Scores the forecasts of speed at a case's detectors, beside the best of several simple forecasts.

    python benchmarks/forecasts.py CASE_FOLDER ...

The simple ones are the last reading, its exponential averages and, with a history, the usual day plus a share
of today's deviation from it. The best is chosen on the scored values. `cases.py` describes the folders.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from timing import print_table

import mhe_traffic as mt
from mhe_traffic.history.profiles import HistoricalProfiles
from mhe_traffic.traffic.readings import SPEED

QUEUED_KM_H = 60


def usual_speeds(result: mt.Result, places_m: pd.Index, time_s: np.ndarray) -> np.ndarray:
    """Halfway between the mean and the median of the days of the same type, averaged over three intervals."""
    profiles = HistoricalProfiles(result.road.earlier_days, result.readings.clock)
    main = profiles.link == "main"
    days, slots = profiles.day_and_slot(time_s)
    usual = np.empty((len(time_s), len(places_m)))
    for day in np.unique(days):
        speeds = profiles.values[profiles.has_type_of(day)][:, :, main, SPEED]
        table = pd.DataFrame((np.nanmean(speeds, 0) + np.nanmedian(speeds, 0)) / 2)
        table = table.rolling(3, 1, center=True).mean().T.groupby(profiles.position_m[main]).mean().T
        usual[days == day] = table.reindex(columns=places_m).to_numpy()[slots[days == day]]
    return usual


def simple_forecasts(result: mt.Result, read: pd.DataFrame, ahead_s: float) -> Iterator[np.ndarray]:
    for weight in 1, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05:
        yield read.ewm(alpha=weight, ignore_na=True).mean().to_numpy()
    if result.road.earlier_days:
        now, then = (usual_speeds(result, read.columns, result.time_s + shift_s) for shift_s in (0, ahead_s))
        for share in np.arange(11) / 10:
            yield (then + share * (read - now)).fillna(read).to_numpy()


def scores(case: Path, history: Path | None) -> list[object]:
    table = pd.read_csv(case / "measurements.csv")
    every_s = table.interval_s.median()
    minutes = [1, 2, 5, 10] if every_s <= 60 else [5, 15, 30, 60]
    leads = np.unique(np.maximum(np.round(60 * np.array(minutes) / every_s), 1)).astype(int)
    result = mt.estimate(case / "road.toml", table, history=history, ahead_s=leads * every_s)
    faulty = (case / "faulty.txt").read_text().split() if (case / "faulty.txt").exists() else []
    table = table[(table.link == "main") & ~table.sensor.isin(faulty)]
    read = table.pivot_table(index="time_s", columns="position_m", values="speed_km_h").reindex(result.time_s)
    sites = result.grid.sites_at(np.full(read.shape[1], "main"), read.columns.to_numpy())
    ratios, in_queues, inside = [], [], []
    for number, lead in enumerate(leads):
        due = read.shift(-lead).to_numpy()
        scored = np.isfinite(due + read.to_numpy())
        queued = (np.minimum(due, read.to_numpy()) < QUEUED_KM_H)[scored]
        ours = np.abs(result.forecasts.fields[:, number, SPEED][:, sites] - due)[scored]
        theirs = np.abs([(simple - due)[scored] for simple in simple_forecasts(result, read, lead * every_s)])
        ratios.append(f"{ours.mean() / theirs.mean(axis=1).min():.2f}")
        in_queues.append(ours[queued].mean() / theirs[:, queued].mean(axis=1).min())
        inside.append(100 * np.mean(ours <= 1.96 * result.forecasts.stds[:, number, SPEED][:, sites][scored]))
    band = f"{min(inside):.0f} to {max(inside):.0f}"
    return [case.name, "yes" if history else "no", ", ".join(ratios), f"{np.mean(in_queues):.2f}", band]


def lines(cases: list[Path]) -> Iterator[list[object]]:
    for case in cases:
        for history in None, *case.glob("history.csv*"):
            yield scores(case, history)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # of means over no day
    header = ["Case", "History", "Error ratio by lead time", "In queues", "In the 95 % band, %"]
    print_table(header, lines([Path(name) for name in sys.argv[1:]]))
