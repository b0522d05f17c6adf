"""The second-order model against the first-order one, under the same estimator, noise and readings.

The demo's traffic comes from a microscopic simulation, so neither model made it.

    python examples/arz_against_ctm.py [METHOD]
"""

import sys
from importlib.resources import files

import pandas as pd

import mhe_traffic as mt
from mhe_traffic.results.metrics import mean_absolute_error

method = sys.argv[1] if len(sys.argv) > 1 else "mhe"
demo = files("mhe_traffic") / "demo_data"
truth = pd.read_csv(demo / "truth.csv.gz").query("link == 'main'")
runs = {f"{method} on {model}": {"method": method, "model": model} for model in ("arz", "ctm")}

print("| | Density error, veh/km | Speed error, km/h |\n|---|---|---|")
for name, settings in {**runs, "interpolate": {"method": "interpolate"}}.items():
    table = mt.estimate(demo / "road.toml", demo / "detectors.csv", **settings).to_frame()
    density, speed = (
        mean_absolute_error(table, truth, column) for column in ("density_veh_km", "speed_km_h")
    )
    print(f"| {name} | {density:.1f} | {speed:.1f} |")
