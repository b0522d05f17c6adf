"""The worst bottleneck of each corridor of a PeMS district, beside PeMS's own method on the raw readings.

python benchmarks/bottlenecks.py [FOLDER]      needs ../shared, or a folder like its raw/pems-district

The method is that of Chen, Skabardonis and Varaiya (2004), and shares no code with ours. A station stands for
the road up to halfway to each neighbour. Its queue is slower than 40 mph, and ours has the default
threshold. Both count delay below 60 mph.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from timing import print_table

import mhe_traffic as mt

MILE_KM = 1.609344
FEWEST_STATIONS = 10
RAW_COLUMNS = {0: "time", 1: "station", 8: "observed", 9: "count", 11: "mph"}


def active_heads(mph: np.ndarray, miles: np.ndarray) -> np.ndarray:
    """Mark the last slow station of each rise by 20 mph that ends at the next station, or within 2 miles."""
    heads = np.zeros(mph.shape, dtype=bool)
    for row, speeds in enumerate(mph):
        for i in np.flatnonzero(speeds < 40):
            j = i
            while (
                j + 1 < len(miles) and speeds[j + 1] > speeds[j] and (j == i or miles[j + 1] - miles[i] < 2)
            ):
                j += 1
            if speeds[j] - speeds[i] > 20:
                heads[row, i + np.flatnonzero(speeds[i:j] < 40)[-1]] = True
    heads[:, -1] = mph[:, -1] < 40  # the cause lies beyond the end
    in_seven = pd.DataFrame(heads).rolling(7, min_periods=1).sum()
    return (in_seven[::-1].rolling(7, min_periods=1).max()[::-1] >= 5).to_numpy() & (mph < 40)


def delay_by_station(readings: pd.DataFrame) -> pd.Series:
    """Charge the delay in queues to the nearest active head downstream, and return it by the head's miles."""
    mph, counts = (
        readings.pivot(index="time", columns="miles", values=name).interpolate(
            "index", axis=1, limit_direction="both"
        )
        for name in ("mph", "count")
    )
    miles = mph.columns.to_numpy()
    lengths = np.diff(np.r_[miles[0], (miles[1:] + miles[:-1]) / 2, miles[-1]])
    mph = mph.to_numpy()
    delay = counts.to_numpy() * lengths * np.maximum(1 / mph - 1 / 60, 0)
    charged = np.zeros(len(miles))
    for speeds, heads, delays in zip(mph, active_heads(mph, miles), delay, strict=True):
        head = None
        for i in reversed(range(len(miles))):
            head = i if heads[i] else head if speeds[i] < 40 else None
            if head is not None:
                charged[head] += delays[i]
    return pd.Series(charged, miles)


def corridors(folder: Path) -> Iterator[list[object]]:
    stations = pd.read_csv(next(folder.glob("*meta*")), sep="\t").query("Type == 'ML'")
    raw = pd.read_csv(next(folder.glob("*5min*")), header=None, usecols=RAW_COLUMNS).rename(
        columns=RAW_COLUMNS
    )
    raw = raw[raw["observed"] >= 50].merge(stations, left_on="station", right_on="ID")
    for (freeway, direction), own in raw.groupby(["Fwy", "Dir"]):
        if own["station"].nunique() < FEWEST_STATIONS:
            continue
        sign = 1 if direction in "NE" else -1
        theirs = delay_by_station(own.assign(miles=sign * own["Abs_PM"]))
        # Stations within a kilometre are one place.
        places = pd.Series(
            {at: theirs[abs(theirs.index - at) * MILE_KM <= 1].sum() for at in theirs[theirs > 0].index}
        )
        at = theirs[places.index[places >= places.max()]].idxmax()
        following = theirs.index[min(theirs.index.get_loc(at) + 1, len(theirs) - 1)]
        road = mt.draft(folder, freeway=str(freeway), direction=direction).road
        result = mt.estimate(road, folder)
        ours = result.bottlenecks(below_km_h=60 * MILE_KM).iloc[0]
        is_there = at - 1 / MILE_KM <= sign * ours.head_postmile <= following + 1 / MILE_KM
        yield [
            f"{freeway} {direction}",
            f"{abs(at):.1f} to {abs(following):.1f}",
            f"{ours.head_postmile:.1f}",
            "yes" if is_there else "no",
            round(places[at]),
            round(ours.delay_veh_h),
            ours.delay_veh_h / places[at],
        ]


if __name__ == "__main__":
    usual = Path(__file__).resolve().parents[2] / "shared" / "raw" / "pems-district"
    header = ["Corridor", "Their postmile", "Ours", "Same place", "Their delay", "Ours", "Ratio"]
    print_table(header, corridors(Path(sys.argv[1]) if len(sys.argv) > 1 else usual))
