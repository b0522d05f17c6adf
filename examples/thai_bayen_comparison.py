"""Thai and Bayen (2015), figures 8 and 11: error and time of their filters against the number of cells.

Their I-880 readings are not public, so a rush hour is simulated on cells of 198 m with a detector at about
every fifth, as there. The traffic follows ARZ, and every method here uses the first-order model.

    python examples/thai_bayen_comparison.py [CELLS ...]
"""

import sys
import time

import mhe_traffic as mt
from mhe_traffic.results.metrics import mean_absolute_error

METHODS = ["hybrid-ekf", "rimm1", "rimm2", "rimm3", "enkf", "mhe", "interpolate"]
DURATION_S = 1200
DIAGRAM = {"kind": "triangular", "free_speed_km_h": 100, "capacity_veh_h": 2000, "jam_density_veh_km": 125}

print(
    "| Cells | Method | Density error, veh/km | CPU time, s | Faster than the traffic |\n" + "|---" * 5 + "|"
)
for cells in [int(argument) for argument in sys.argv[1:]] or [20, 60, 148]:
    road = {"section": [{"length_m": 198 * cells, "lanes": 4, "cells": cells}], "diagram": DIAGRAM}
    today, yesterday = (mt.simulate(road, duration_s=DURATION_S, noise_share=0.05, seed=s) for s in (1, 2))
    for method in METHODS:
        history = yesterday.readings if method == "rimm3" else None
        started = time.process_time()
        result = mt.estimate(road, today.readings, method=method, model="ctm", history=history)
        seconds = time.process_time() - started
        error = mean_absolute_error(result.to_frame(), today.truth, "density_veh_km")
        print(
            f"| {cells} | {method} | {error:.2f} | {seconds:.2f} | {DURATION_S / seconds:,.0f} |", flush=True
        )
