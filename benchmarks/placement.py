"""Detectors proposed by `sensors` against random ones, on the simulated corridor.

Ten spare loops are the candidates. A layout adds the readings of some, and is scored against the truth.
The proposal sees neither the truth nor the spare loops.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from timing import print_table

import mhe_traffic as mt

ROOT = Path(__file__).parent.parent
CORRIDOR = ROOT / "mhe_traffic" / "demo_data"
ROAD, DETECTORS, TRUTH = CORRIDOR / "road.toml", CORRIDOR / "detectors.csv", CORRIDOR / "truth.csv.gz"
SPARE = pd.read_csv(ROOT / "examples" / "data" / "corridor-extra-detectors.csv.gz")
ADDED, RANDOM_LAYOUTS = 3, 15


def errors(places_m: Sequence[float]) -> list[float]:
    readings = [DETECTORS, SPARE[SPARE["position_m"].isin(places_m)]] if len(places_m) else DETECTORS
    line = mt.compare(ROAD, readings, "mhe", truth=TRUTH).table.iloc[0]
    return [line["density_mae_veh_km"], line["speed_mae_km_h"]]


def lines() -> Iterator[tuple[object, ...]]:
    yield "none", *errors([])
    candidates_m, rng = SPARE["position_m"].unique().tolist(), np.random.default_rng(0)
    proposed_m = (
        mt.sensors(ROAD, DETECTORS, add=ADDED, candidates=candidates_m).proposed["position_m"].tolist()
    )
    yield f"proposed: {', '.join(f'{place_m:g}' for place_m in proposed_m)} m", *errors(proposed_m)
    random = [errors(rng.choice(candidates_m, ADDED, replace=False).tolist()) for _ in range(RANDOM_LAYOUTS)]
    yield f"median of {RANDOM_LAYOUTS} random layouts", *np.median(random, axis=0)
    yield "best of them", *np.min(random, axis=0)


if __name__ == "__main__":
    print_table(["Added detectors", "Density MAE, veh/km", "Speed MAE, km/h"], lines())
