"""Scores a method on a folder of cases, beside interpolation and adaptive smoothing at its best.

    python benchmarks/accuracy.py FOLDER [CASE ...] [--keep 2] [--probes] [--method mhe]

A case is a folder with road.toml and measurements.csv. With a truth.csv it is scored on the whole main line.
Otherwise every `--keep`-th detector and the last are given, and the rest, less those in faulty.txt, score it.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import mhe_traffic as mt
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.results.metrics import at_known_places
from mhe_traffic.traffic.readings import QUANTITIES, Readings
from mhe_traffic.workflows.methods.baselines import AdaptiveSmoothing, Interpolation, LinkBaseline

STDS = ("density_std_veh_km", "speed_std_km_h")
SMOOTHINGS = [
    type("Tuned", (AdaptiveSmoothing,), {"spacing_share": a, "time_factor": b, "jam_wave_km_h": c})
    for a, b, c in product((1 / 2, 1 / 6), (1, 3), (-15, -18, -21))
]


def given_and_known(case: Path, keep: int, probes: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    given = pd.read_csv(case / "measurements.csv")
    if (case / "truth.csv").exists():
        known = pd.read_csv(case / "truth.csv")
    else:
        places = np.unique(given.position_m)
        shown = given.position_m.isin([*places[::keep], places[-1]])
        faulty = (case / "faulty.txt").read_text().split() if (case / "faulty.txt").exists() else []
        given, hidden = given[shown], Readings.from_frame(given[~shown & ~given.sensor.isin(faulty)])
        known = hidden.to_frame().assign(**dict(zip(QUANTITIES, hidden.completed().T, strict=True)))
    if probes and (case / "probes.csv").exists():
        given = pd.concat([given, pd.read_csv(case / "probes.csv")], ignore_index=True)
    return given, known[(known.link == "main") & (known.time_s >= given.time_s.min())]


def baseline_errors(
    kind: type[LinkBaseline], given: pd.DataFrame, known: pd.DataFrame, every_s: float, smooth: bool
) -> pd.Series:
    """Mean absolute errors, with the baseline worked out at the very places that are scored."""
    times, rows = np.unique(known.time_s, return_inverse=True)
    places, columns = np.unique(known.position_m, return_inverse=True)
    baseline = kind(Readings.from_frame(given[given.link == "main"]), places, every_s, smooth)
    fields = np.array([baseline.at(time_s) for time_s in times])
    fields = pd.DataFrame(fields.reshape(len(times), -1)).ffill().to_numpy().reshape(fields.shape)
    return (known[list(QUANTITIES)] - fields[rows, :, columns]).abs().mean()


def score(case: Path, keep: int, probes: bool, smooth: bool, method: str) -> list[dict[str, object]]:
    given, known = given_and_known(case, keep, probes)
    every_s = float(np.median(np.diff(np.unique(known.time_s))))
    estimate = mt.estimate(
        case / "road.toml", given, method=method, smooth=smooth, every_s=every_s
    ).to_frame()
    line, *smoothings = (
        baseline_errors(k, given, known, every_s, smooth) for k in (Interpolation, *SMOOTHINGS)
    )
    lines = []
    for quantity, std in zip(QUANTITIES, STDS, strict=False):
        scored = known.dropna(subset=quantity)
        if len(scored):
            misses = np.abs(at_known_places(estimate, scored, quantity) - scored[quantity].to_numpy())
            smoothed = min(errors[quantity] for errors in smoothings)
            inside = misses <= 1.96 * at_known_places(estimate, scored, std) if std in estimate else np.nan
            lines.append(
                {
                    "case": case.name,
                    "mode": "smooth" if smooth else "online",
                    "quantity": quantity,
                    "error": misses.mean(),
                    "rmse": np.sqrt(np.mean(misses**2)),
                    "interpolate": line[quantity],
                    "asm": smoothed,
                    "ratio": misses.mean() / min(line[quantity], smoothed),
                    "in_95_band": np.mean(inside),
                }
            )
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--keep", type=int, default=2)
    parser.add_argument("--probes", action="store_true", help="also give each case's probes.csv")
    parser.add_argument("--method", default="mhe")
    chosen = parser.parse_args()
    names = chosen.cases or sorted(path.parent.name for path in chosen.folder.glob("*/road.toml"))
    with one_blas_thread():
        table = pd.DataFrame(
            line
            for name, smooth in product(names, (False, True))
            for line in score(chosen.folder / name, chosen.keep, chosen.probes, smooth, chosen.method)
        )
    print(table.round(3).to_string(index=False))
    print(table.groupby("mode")["ratio"].agg(["mean", "max"]).round(3))


if __name__ == "__main__":
    main()
