"""How well and how fast incidents are found.

python benchmarks/incidents.py speed      the filters on the paper's road size, beside the traffic's own pace
python benchmarks/incidents.py alarms     delay, place and error over five seeds
python benchmarks/incidents.py quiet      alarms on simulated roads without an incident; needs ../shared
python benchmarks/incidents.py field      the alarms on real roads; needs ../shared
python benchmarks/incidents.py log        the alarms of two weeks beside a patrol's log; needs ../shared
"""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import cpu_seconds, print_table

import mhe_traffic as mt
from mhe_traffic.incidents.alarms import Alarms, incident_table
from mhe_traffic.results.metrics import mean_absolute_error
from mhe_traffic.workflows.methods.incidents import FILTERS, incident_detector_of
from mhe_traffic.workflows.settings import Settings, Setup

ROOT = Path(__file__).resolve().parent.parent
DATA, CASES = ROOT / "examples" / "data" / "sim-incident", ROOT.parent / "shared" / "cases"
START_S, END_S, PLACE_M, CELL_M = 1200, 2400, 2078, 585
MOST_DELAY_S, MOST_CLEARING_ERROR_S = 300, 300
LOGGED_WITHIN_M, LOGGED_WITHIN_S = 2000, (-900, 2700)
# The paper's field test: 60 cells, four lanes, steps of 5 s, five ramps of each kind.
RAMPS = [{"name": f"r{n}", "kind": ("off", "on")[n % 2], "position_m": 900 * (n + 1)} for n in range(10)]
PAPER_ROAD = {
    "time_step_s": 5,
    "diagram": {"free_speed_km_h": 100, "capacity_veh_h": 1700, "jam_density_veh_km": 81},
    "section": [{"length_m": 9660, "lanes": 4, "cells": 60}],
}
# Method, members and seconds of traffic.
SPEED_RUNS = [
    ("emmpf", 100, 1800),
    ("emmpf", 500, 1800),
    ("mmpf", 2500, 300),
    ("imm-pf", 100, 150),
    ("imm-enkf", 100, 150),
]
PAPER_PACE = {"emmpf": 6 / (4 + 1 / 3), "imm-enkf": 1 / 14, "mmpf": 1 / 1460}


def speed() -> Iterator[list[object]]:
    roads = PAPER_ROAD, {**PAPER_ROAD, "ramp": RAMPS}
    records = [_paper_readings(road) for road in roads]
    for method, members, duration_s in SPEED_RUNS:
        paces = []
        for road, readings in zip(roads, records, strict=True):
            part = readings[readings["time_s"] <= duration_s]
            run = partial(mt.estimate, road, part, method=method, members=members)
            paces.append(duration_s / cpu_seconds(run))
        yield [method, members, *paces, PAPER_PACE.get(method, "")]


def _paper_readings(road: dict) -> pd.DataFrame:
    """17 detectors report every 30 s, and three probes at every step."""
    simulation, rng = mt.simulate(road, duration_s=1800, detector_spacing_m=620), np.random.default_rng(0)
    probes = simulation.truth.query("link == 'main'").groupby("time_s").sample(18, random_state=rng)
    probes = probes[["time_s", "link", "position_m", "speed_km_h"]].assign(interval_s=0)
    probes["time_s"] -= 5 * (np.arange(len(probes)) % 6)
    probes["sensor"] = [f"probe-{n}" for n in range(len(probes))]
    return pd.concat([simulation.readings, probes])


def alarms() -> Iterator[list[object]]:
    for inflow in (5000, 6000):
        for method in ("mhe", "emmpf", "imm-enkf", "mmpf"):
            seeds = range(5 if method in FILTERS else 1)
            runs = [_run(inflow, method=method, incidents=True, seed=seed) for seed in seeds]
            found = pd.concat([table for table, _ in runs])
            yield [
                inflow,
                method,
                f"{sum(_is_right(table) for table, _ in runs)} of {len(seeds)}",
                _range(found["detected_s"] - START_S),
                _range(found["position_m"] - PLACE_M),
                _range(found["end_s"] - END_S),
                np.mean([error for _, error in runs]),
                _run(inflow, method=method, between_incidents_s=np.inf)[1] if method in FILTERS else "",
            ]


def quiet() -> Iterator[list[object]]:
    for case, seeds in (("sim-no-incident-6000", 5), ("sim-corridor", 1)):
        files = [CASES / case / "measurements.csv", CASES / case / "probes.csv"]
        for name, data in (("with probes", files), ("detectors alone", files[:1])):
            run = partial(mt.estimate, CASES / case / "road.toml", data, method="mmpf")
            by_seed = [len(run(seed=seed).incidents) for seed in range(seeds)]
            yield [case, name, len(_watched(case, data)), ", ".join(map(str, by_seed))]


def field() -> Iterator[list[object]]:
    for case in sorted(path.name for path in CASES.iterdir() if not path.name.startswith(("sim", "ngsim"))):
        for name in ("measurements.csv", "history.csv.gz"):
            if (CASES / case / name).exists():
                found = _watched(case, CASES / case / name).itertuples()
                lines = [
                    f"{i.position_m / 1000:.1f} km, {i.detected_s:.0f} to {i.end_s:.0f} s" for i in found
                ]
                yield [case, name, "; ".join(lines) or "none"]


def log() -> Iterator[list[object]]:
    """A log that is a day late tells how often a report meets a queue by chance."""
    case = CASES / "sr57-orange-incident"
    days, entries = [case / "history.csv.gz", case / "measurements.csv"], pd.read_csv(case / "patrol_log.csv")
    stale = entries.assign(time_s=entries["time_s"] + 86_400)
    for name, given in (("none", None), ("the patrol's", entries), ("a day late", stale)):
        delays_min = []
        for alarm in (found := _watched(case.name, days, incident_log=given)).itertuples():
            near = entries[(entries["position_m"] - alarm.position_m).abs() <= LOGGED_WITHIN_M]
            delays_s = alarm.detected_s - near["time_s"]
            delays_min.append(delays_s[delays_s.between(*LOGGED_WITHIN_S)].max() / 60)
        logged = [f"{delay:.0f}" for delay in delays_min if np.isfinite(delay)]
        yield [name, len(found), len(logged), ", ".join(logged)]


def _watched(case: str, data: Any, **settings: Any) -> pd.DataFrame:
    """The alarms that `estimate` would give, without the wait for its estimate."""
    stated = mt.read_road(CASES / case / "road.toml")
    result = mt.estimate(stated, data, method="interpolate")
    setup = Setup(result.road, Settings(incidents=True, **settings))
    incident_detector = incident_detector_of(setup, None)
    incident_detector.take(result.screened)
    raised = Alarms(setup.grid, setup.settings.alarm_after_s)
    for time_s in result.time_s:
        raised.take(time_s, incident_detector.layers(time_s, {}))
    return incident_table(raised.incidents())


def _run(inflow: int, **settings: object) -> tuple[pd.DataFrame, float]:
    result = mt.estimate(DATA / "road.toml", pd.read_csv(DATA / f"readings-{inflow}.csv.gz"), **settings)
    truth = pd.read_csv(DATA / f"truth-{inflow}.csv.gz")
    return result.incidents, mean_absolute_error(result.to_frame(), truth, "density_veh_km")


def _is_right(table: pd.DataFrame) -> bool:
    """One alarm, within a cell of the place and in time, that was seen to clear."""
    return len(table) == 1 and all(
        abs(found.position_m - PLACE_M) <= CELL_M
        and 0 <= found.detected_s - START_S <= MOST_DELAY_S
        and abs(found.end_s - END_S) <= MOST_CLEARING_ERROR_S
        for found in table.itertuples()
    )


def _range(values: pd.Series) -> str:
    return " to ".join(dict.fromkeys(f"{value:.0f}" for value in (values.min(), values.max())))


TABLES = {
    "speed": (speed, ["Method", "Members", "Without ramps", "With ten ramps", "The paper"]),
    "alarms": (
        alarms,
        ["Inflow", "Method", "Right", "Delay, s", "Place off, m", "End off, s", "Error", "Without incidents"],
    ),
    "quiet": (quiet, ["Case", "Readings", "Alarms", "Of mmpf, by seed"]),
    "field": (field, ["Case", "Readings", "Alarms"]),
    "log": (log, ["Log given", "Alarms", "Of them in the log", "Minutes after the entry"]),
}

if __name__ == "__main__":
    rows, header = TABLES[sys.argv[1] if len(sys.argv) > 1 else "speed"]
    print_table(header, rows())
