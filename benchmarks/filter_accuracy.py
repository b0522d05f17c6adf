"""MHE against the Kalman filters, all with the same statistical model, on simulated roads.

    python benchmarks/filter_accuracy.py [CASE_FOLDER ...]

On cases, which `cases.py` describes, it sets MHE beside the EKF, without every second detector.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

from timing import print_table

import mhe_traffic as mt

ROOT = Path(__file__).parent.parent
RAMPS, CORRIDOR = ROOT / "examples" / "data", ROOT / "mhe_traffic" / "demo_data"
CASES = {
    "ramps, jam": [
        RAMPS / name for name in ("ramps.toml", "ramps-jam-detectors.csv.gz", "ramps-jam-truth.csv.gz")
    ],
    "corridor": [CORRIDOR / name for name in ("road.toml", "detectors.csv", "truth.csv.gz")],
}
COLUMNS = {
    "density_mae_veh_km": "Density MAE, veh/km",
    "speed_mae_km_h": "Speed MAE, km/h",
    "ms_per_step": "ms per step",
}


def lines() -> Iterator[tuple[object, ...]]:
    for name, (road, detectors, truth) in CASES.items():
        table = mt.compare(road, detectors, ["mhe", "ekf", "ukf", "enkf"], truth=truth).table
        yield from ((name, *line) for line in table[list(COLUMNS)].itertuples())


def lines_of_cases(cases: list[Path]) -> Iterator[tuple[object, ...]]:
    for case in cases:
        truth = case / "truth.csv" if (case / "truth.csv").exists() else None
        table = mt.compare(case / "road.toml", case / "measurements.csv", ["mhe", "ekf"], truth=truth).table
        yield from ((case.name, *line) for line in table[list(COLUMNS)].itertuples())


if __name__ == "__main__":
    cases = [Path(name) for name in sys.argv[1:]]
    print_table(["Road", "Method", *COLUMNS.values()], lines_of_cases(cases) if cases else lines())
