"""`batch` on two workers beside a serial run, as whole commands, and what a year of freeways would take.

Run it on a quiet machine: python benchmarks/batch.py
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import mhe_traffic as mt

ROAD_KM, STATE_KM = 20, 10_000
MANIFEST = "out = '{}'\nformat = 'parquet'\n[[job]]\nroad = 'road.toml'\neach = 'days/*.csv'\n"


def timed_batch(folder: Path, workers: int) -> float:
    manifest = folder / f"{workers}.toml"
    manifest.write_text(MANIFEST.format(workers))
    started_s = time.perf_counter()
    command = [sys.executable, "-m", "mhe_traffic", "batch", manifest, "--workers", str(workers)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started_s


def results(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in folder.glob("road/*.parquet")}


def main(jobs: int, hours: float) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "days").mkdir()
        (folder / "road.toml").write_text(f"[[section]]\nlength_m = {1000 * ROAD_KM}\nlanes = 3\n")
        readings = mt.simulate(folder / "road.toml", duration_s=3600 * hours, detector_spacing_m=800).readings
        for day in range(jobs):
            shifted = readings.assign(time_s=readings["time_s"] + 86_400 * day)
            shifted.round(2).to_csv(folder / f"days/{day}.csv", index=False)
        serial_s, cluster_s, rerun_s = (timed_batch(folder, workers) for workers in (1, 2, 2))
        serial, job_s = results(folder / "1"), pd.read_csv(folder / "1/summary.csv")["seconds"].median()
        same = len(serial) == jobs and serial == results(folder / "2")

    print(
        f"{jobs} jobs, each {hours:g} h of a {ROAD_KM} km road with a detector every 800 m, rows every 30 s"
    )
    print(f"{'serial':<28}{serial_s:8.1f} s")
    print(f"{'two workers':<28}{cluster_s:8.1f} s, {serial_s / cluster_s:.2f} times faster")
    print(f"{'two workers, nothing to do':<28}{rerun_s:8.1f} s")
    print(f"{'same bytes':<28}{'yes' if same else 'NO':>8}")
    per_km_day = 24 / hours / ROAD_KM
    core_s, size_mb = job_s * per_km_day, sum(map(len, serial.values())) / jobs / 1e6 * per_km_day
    print(f"{'a kilometre for a day':<28}{core_s:8.2f} core-seconds, {size_mb:.2f} MB of Parquet")
    core_h, size_tb = core_s * 365 * STATE_KM / 3600, size_mb * 365 * STATE_KM / 1e6
    print(f"{f'{STATE_KM:,} km for a year':<28}{core_h:8,.0f} core-hours, {size_tb:.1f} TB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=8)
    parser.add_argument("--hours", type=float, default=2.0)
    main(**vars(parser.parse_args()))
