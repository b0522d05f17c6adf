"""The memory of `stream` over a simulated week, and its speed beside `estimate`.

python benchmarks/stream.py
"""

import argparse
import time
from collections.abc import Iterator
from itertools import islice

import pandas as pd
import psutil

import mhe_traffic as mt

EVERY_S = 300
DRAFT = {"section": [{"length_m": 2000, "lanes": 3, "cells": 6}]}


def lines_of(hour: pd.DataFrame, hours: int) -> Iterator[str]:
    """The same hour again and again, with new probe vehicles, and a detector that is sometimes late."""
    yield ",".join(hour.columns)
    probes = hour["interval_s"] == 0
    late = (hour["sensor"] == "detector-1") & (hour["time_s"] % 900 == 300)
    hour = hour.iloc[(hour["time_s"] + 90 * late).argsort(kind="stable")]
    for number in range(hours):
        names = hour["sensor"].mask(probes, hour["sensor"] + f"-{number}")
        table = hour.assign(time_s=hour["time_s"] + 3600 * number, sensor=names)
        yield from table.to_csv(index=False, header=False).splitlines()


def main(days: int) -> None:
    hour = mt.simulate(DRAFT, duration_s=3600, every_s=60, probe_share=0.005).readings.round(2)
    road = mt.estimate(DRAFT, hour).road
    tables = mt.stream(road, lines_of(hour, 24 * days), every_s=EVERY_S)
    print(f"{'day':>3}{'memory (MB)':>13}{'ms per row':>12}")
    for day in range(1, days + 1):
        started_s = time.process_time()
        rows = sum(1 for _ in islice(tables, 86_400 // EVERY_S))
        stream_ms = 1000 * (time.process_time() - started_s) / rows
        print(f"{day:>3}{psutil.Process().memory_info().rss / 1e6:>13.1f}{stream_ms:>12.1f}", flush=True)
    print(tables.counter)

    record = pd.concat(hour.assign(time_s=hour["time_s"] + 3600 * number) for number in range(6))
    started_s = time.process_time()
    rows = len(mt.estimate(road, record, every_s=EVERY_S).time_s)
    estimate_ms = 1000 * (time.process_time() - started_s) / rows
    print(f"estimate takes {estimate_ms:.1f} ms per row; stream {stream_ms / estimate_ms:.1f} times that")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=7)
    main(**vars(parser.parse_args()))
