"""Reads large files beside plain `pandas.read_csv`: one freeway of a district, and whole files in two sizes.

Run `python benchmarks/readers.py`. Each read has its own process, and its memory is the rise of the peak.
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
WHOLE_ROWS = 5_000_000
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


def write_day(path: Path, period_s: int, cells_of, count: int = ROWS) -> dict:
    """Returns the road of the first freeway."""
    stamps = pd.date_range("2024-03-05", periods=86_400 // period_s, freq=f"{period_s}s")
    stations, random = range(-(-count // len(stamps))), np.random.default_rng(0)
    # A few snapshots of the district take turns, or writing would take longer than all the reading.
    snapshots = [[f"{FIRST_STATION + s},{cells_of(s, random)}\n" for s in stations] for _ in range(4)]
    with gzip.open(path, "wt", compresslevel=1) if path.suffix == ".gz" else path.open("w") as out:
        for number, stamp in enumerate(stamps.strftime("%m/%d/%Y %H:%M:%S,")):
            out.write(stamp + stamp.join(snapshots[number % 4]))
    sensors = [{"name": FIRST_STATION + s, "position_m": 30 * s} for s in stations[::FREEWAYS]]
    return {"section": [{"length_m": 30 * len(stations), "lanes": LANES}], "sensor": sensors}


def write_table(path: Path, kind: str, count: int) -> dict | None:
    """Returns a road that has all the rows, or None where they are to be converted without one."""
    if kind == "PeMS, 5 minutes":
        write_day(path, 300, five_minute_cells, count)
        return None
    random = np.random.default_rng(0)
    for start in range(0, count, 100_000):
        step, sensor = np.divmod(np.arange(start, start + 100_000), 1000)
        speed, vehicles = random.uniform(80, 110, len(step)), random.integers(5, 15, len(step))
        stamp = pd.Timestamp("2024-03-13") + pd.to_timedelta(30 * step, unit="s")
        counted = {"start": stamp, "volume": vehicles, "speed_kmh": speed.round(1), "occupancy_pct": vehicles}
        columns = {
            "tidy": {"time_s": 30 * step, "sensor": sensor, "position_m": 50 * sensor, "interval_s": 30}
            | {"speed_km_h": speed, "flow_veh_h": 120 * vehicles},
            "stations": {"station": sensor, "position_m": 50 * sensor, **counted},
            "lanes": {"station": sensor // 4, "position_m": sensor // 4 * 50, "lane": sensor % 4, **counted},
            "probes": {
                "time_s": step + sensor,
                "vehicle": step,
                "position_m": sensor * 26.5,
                "speed_kmh": speed,
            },
        }[kind]
        pd.DataFrame(columns).to_csv(path, mode="a", header=not start, index=False)
    return {"section": [{"length_m": 50_000, "lanes": LANES}]}


def read(path: Path, road: dict | None, ours: bool = True) -> tuple[float, float, int]:
    """CPU seconds, megabytes and rows."""
    tables, read_readings, convert = [], mt.read_readings, mt.convert

    def peak_mb() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            1e6 if sys.platform == "darwin" else 976.6
        )

    def work() -> None:
        if not ours:
            tables.append(pd.read_csv(path, header=0 if path.suffix == ".csv" and road else None))
        else:
            tables.append(read_readings(path, road) if road else convert(path).table)

    before_mb = peak_mb()
    return cpu_seconds(work), peak_mb() - before_mb, len(tables[0])


def one_freeway(folder: Path, pool: ProcessPoolExecutor) -> Iterator[tuple]:
    days = [
        ("5min.txt", 300, five_minute_cells),
        ("5min.txt.gz", 300, five_minute_cells),
        ("raw.txt", 30, raw_cells),
    ]
    for name, period_s, cells_of in days:
        road = pool.submit(write_day, path := folder / name, period_s, cells_of).result()
        (plain_s, plain_mb, count), (our_s, our_mb, kept) = pool.map(
            read, [path] * 2, [road] * 2, [False, True]
        )
        yield name, f"{count:,}", f"{kept:,}", plain_s, our_s, our_s / plain_s, plain_mb, our_mb
        path.unlink()


def whole_files(folder: Path, pool: ProcessPoolExecutor) -> Iterator[tuple]:
    for kind in ("tidy", "stations", "lanes", "probes", "PeMS, 5 minutes"):
        found = []
        for count in (WHOLE_ROWS // 10, WHOLE_ROWS):
            road = pool.submit(write_table, path := folder / "whole.csv", kind, count).result()
            found += pool.map(read, [path] * 2, [road] * 2, [False, True])
            path.unlink()
        _, (small_s, _, _), (plain_s, plain_mb, _), (our_s, our_mb, _) = found
        yield (
            kind,
            our_s,
            our_s / small_s,
            our_s / plain_s,
            *(1e6 * mb / WHOLE_ROWS for mb in (our_mb, plain_mb)),
        )


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        header = ["File", "Rows", "Kept", "pandas (s)", "Ours (s)", "Ratio", "pandas (MB)", "Ours (MB)"]
        print_table(header, one_freeway(Path(folder), pool))
        header = [
            f"{WHOLE_ROWS:,} rows",
            "Ours (s)",
            "Over a tenth",
            "Over pandas",
            "Bytes a row",
            "pandas's",
        ]
        print_table(header, whole_files(Path(folder), pool))
