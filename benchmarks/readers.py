"""Reads a district's day of PeMS data for one freeway, beside plain `pandas.read_csv` of the same file.

Run `python benchmarks/readers.py`. Each read has a process of its own, whose peak memory is all that it held.
"""

import gzip
import resource
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from timing import cpu_seconds, print_table

import mhe_traffic as mt

ROWS, FREEWAYS, LANES = 2_000_000, 20, 4
FIRST_STATION = 700_000


def five_minute_cells(station: int, random: np.random.Generator) -> str:
    counts, speeds = random.integers(20, 160, LANES), random.uniform(30, 75, LANES)
    lanes = "".join(f",10,{n},.{n * 6:04d},{v:.1f},1" for n, v in zip(counts, speeds, strict=True))
    totals = f"{counts.sum()},.{counts.sum() * 6 // LANES:04d},{speeds.mean():.1f}"
    return f"7,{station % FREEWAYS + 1},N,ML,.43,40,100,{totals}{lanes}" + ",,,,,0" * (8 - LANES)


def raw_cells(station: int, random: np.random.Generator) -> str:
    counts, speeds = random.integers(1, 16, LANES), random.integers(30, 75, LANES)
    return ",".join(f"{n},.{n * 60:04d},{v}" for n, v in zip(counts, speeds, strict=True)) + ",,," * (
        8 - LANES
    )


def write_day(path: Path, period_s: int, cells_of) -> dict:
    """Returns the road of the first freeway."""
    stamps = pd.date_range("2024-03-05", periods=86_400 // period_s, freq=f"{period_s}s")
    stations, random = range(-(-ROWS // len(stamps))), np.random.default_rng(0)
    # A few snapshots of the district take turns, or writing would take longer than all the reading.
    snapshots = [[f"{FIRST_STATION + s},{cells_of(s, random)}\n" for s in stations] for _ in range(4)]
    with gzip.open(path, "wt", compresslevel=1) if path.suffix == ".gz" else path.open("w") as out:
        for number, stamp in enumerate(stamps.strftime("%m/%d/%Y %H:%M:%S,")):
            out.write(stamp + stamp.join(snapshots[number % 4]))
    sensors = [{"name": FIRST_STATION + s, "position_m": 30 * s} for s in stations[::FREEWAYS]]
    return {"section": [{"length_m": 30 * len(stations), "lanes": LANES}], "sensor": sensors}


def read(path: Path, road: dict | None) -> tuple[float, float, int]:
    """CPU seconds, peak megabytes and rows. Without a road it is pandas that reads."""
    tables, read_readings = [], mt.read_readings
    seconds = cpu_seconds(
        lambda: tables.append(read_readings(path, road) if road else pd.read_csv(path, header=None))
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3), len(tables[0])


def rows(folder: Path) -> Iterator[tuple]:
    days = [
        ("5min.txt", 300, five_minute_cells),
        ("5min.txt.gz", 300, five_minute_cells),
        ("raw.txt", 30, raw_cells),
    ]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, period_s, cells_of in days:
            road = write_day(path := folder / name, period_s, cells_of)
            (plain_s, plain_mb, read_rows), (our_s, our_mb, kept) = pool.map(read, [path] * 2, [None, road])
            yield name, f"{read_rows:,}", f"{kept:,}", plain_s, our_s, our_s / plain_s, plain_mb, our_mb
            path.unlink()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        header = ["File", "Rows", "Kept", "pandas (s)", "Ours (s)", "Ratio", "pandas (MB)", "Ours (MB)"]
        print_table(header, rows(Path(folder)))
