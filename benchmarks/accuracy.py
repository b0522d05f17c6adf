"""Scores a method on a folder of cases, beside interpolation and adaptive smoothing at its best.

    python benchmarks/accuracy.py FOLDER [GROUP or CASE ...] [--keep 2] [--method mhe]

CASE@300 averages a case's readings over 300 s, and CASE+ adds its probes. `cases.py` describes the folders.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from cases import given_and_known

import mhe_traffic as mt
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.results.at_readings import at_readings
from mhe_traffic.results.metrics import at_known_places
from mhe_traffic.traffic.readings import QUANTITIES, SPEED, Readings
from mhe_traffic.workflows.methods.baselines import AdaptiveSmoothing, Interpolation, LinkBaseline

SIMULATED = ["sim-corridor", "sim-ramps-free", "sim-ramps-jam", "sim-no-incident-6000"]
SIMULATED += [f"sim-incident-{flow}" for flow in range(1000, 6001, 1000)]
GROUPS = {
    "agency": [
        *("i210-pasadena", "sr57-orange-incident", "i5-north-santa-ana", "a13-delft", "i57-work-zone"),
        *(f"{case}@{period_s}" for period_s in (300, 900) for case in ("i24-nashville", "a5-frankfurt")),
    ],
    "fine": ["ngsim-us101", "ngsim-i80", "a5-frankfurt", "i24-nashville", "i24-nashville-incident"],
    "simulated": SIMULATED,
    "probes": ["ngsim-probes", *(f"{case}+" for case in SIMULATED)],
}
SPEED_ONLY = ("i57-work-zone",)  # its radars miss most vehicles, so its counts are no truth
STDS = dict(zip(QUANTITIES, ("density_std_veh_km", "speed_std_km_h"), strict=False))
SMOOTHINGS = [
    type("Tuned", (AdaptiveSmoothing,), {"spacing_share": a, "time_factor": b, "jam_wave_km_h": c})
    for a, b, c in product((1 / 2, 1 / 6), (1, 3), (-15, -18, -21))
]


def baseline_errors(kind: type[LinkBaseline], result: mt.Result, known: pd.DataFrame) -> pd.Series:
    """Mean absolute errors, from the same screened readings, at the very places that are scored."""
    times, rows = np.unique(known.time_s, return_inverse=True)
    places, columns = np.unique(known.position_m, return_inverse=True)
    baseline = kind(
        result.screened[result.screened.link == "main"], places, result.every_s, result.settings.smooth
    )
    fields = np.array([baseline.at(time_s) for time_s in times])
    fields = pd.DataFrame(fields.reshape(len(times), -1)).ffill().to_numpy().reshape(fields.shape)
    return (known.reindex(columns=QUANTITIES) - fields[rows, :, columns]).abs().mean()


def jams_kept(result: mt.Result) -> float:
    """The share of the given speeds under 50 km/h that the estimate has within 15 km/h."""
    screened: Readings = result.screened
    slow = screened[
        (screened.link == "main") & (screened.interval_s == result.every_s) & (screened.values[:, SPEED] < 50)
    ]
    return np.mean(np.abs(at_readings(result, slow) - slow.values)[:, SPEED] <= 15) if len(slow) else np.nan


def score(folder: Path, name: str, keep: int, smooth: bool, method: str) -> dict[str, float]:
    case, _, interval_s = name.removesuffix("+").partition("@")
    given, known = given_and_known(folder / case, keep, name.endswith("+"), float(interval_s or 0))
    every_s = float(np.median(np.diff(np.unique(known.time_s))))
    result = mt.estimate(folder / case / "road.toml", given, method=method, smooth=smooth, every_s=every_s)
    estimate = result.to_frame()
    best = pd.DataFrame([baseline_errors(kind, result, known) for kind in (Interpolation, *SMOOTHINGS)]).min()
    scores, inside = {}, []
    for quantity in best.dropna().index.intersection(
        [QUANTITIES[SPEED]] if case in SPEED_ONLY else QUANTITIES
    ):
        scored = known.dropna(subset=quantity)
        errors = np.abs(at_known_places(estimate, scored, quantity) - scored[quantity].to_numpy())
        scores[quantity.split("_")[0]] = errors.mean() / best[quantity]
        if STDS.get(quantity) in estimate:
            inside.append(np.mean(errors <= 1.96 * at_known_places(estimate, scored, STDS[quantity])))
    return scores | {
        "coverage_least": min(inside, default=np.nan),
        "coverage_most": max(inside, default=np.nan),
        "jams_kept": jams_kept(result),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("groups", nargs="*", default=list(GROUPS), help=f"{', '.join(GROUPS)}, or cases")
    parser.add_argument("--keep", type=int, default=2)
    parser.add_argument("--method", default="mhe")
    chosen = parser.parse_args()
    for group, smooth in product(chosen.groups, (False, True)):
        with one_blas_thread():
            names = GROUPS.get(group, [group])
            table = pd.DataFrame(
                {name: score(chosen.folder, name, chosen.keep, smooth, chosen.method) for name in names}
            ).T
        mean = table.reindex(columns=["density", "speed"]).stack().mean()
        print(f"{group}, {'smoothed' if smooth else 'online'}: density and speed {mean:.3f}")
        print(
            pd.concat([table, table.mean().to_frame("mean").T]).round(2).to_string(), end="\n\n", flush=True
        )


if __name__ == "__main__":
    main()
