"""Which sensors make the model observable in free traffic (section 5.4)."""

import numpy as np
from vishnoi_setup import ALWAYS, MODEL, OFF_1, OFF_2, OUTLETS, ROAD, show, traffic

import mhe_traffic as mt

CELLS = range(1, 13)
LAYOUTS = {
    "all but the last cell": set(CELLS) - {9},
    "all but off-ramp 1": set(CELLS) - {OFF_1},
    "all but off-ramp 2": set(CELLS) - {OFF_2},
    "last cell and off-ramps": OUTLETS,
    "those and the on-ramp": ALWAYS,
    "all": CELLS,
}

case = traffic("free")
usual_input = np.median([u for _, u in case.record([])], axis=0)
states = np.tile(case.states.mean(axis=0), (300, 1))
lines = {}
for name, cells in LAYOUTS.items():
    weights = np.outer([1, 1, 0], np.isin(CELLS, list(cells))).ravel() / ROAD.output_scale**2
    scaled = mt.gramian(MODEL, states, usual_input, weights) * np.outer(MODEL.upper, MODEL.upper)
    sizes = np.linalg.eigvalsh(scaled)
    lines[name] = {
        "rank of 24": np.linalg.matrix_rank(scaled, hermitian=True),
        "smallest / largest eigenvalue": max(sizes[0], 0) / sizes[-1],
        "cells without effect": [cell for cell in CELLS if scaled[cell - 1, cell - 1] == 0],
    }
show("The Gramian at the mean state", lines, "{:.0e}")
