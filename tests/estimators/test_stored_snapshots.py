"""`stored/filters-1.npz` holds snapshots of version 0.1 after six steps, and its estimates after nine."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe_traffic as mt

MODEL = mt.Model(lambda x, u: [x[0] + 0.1 * x[1], 0.9 * x[1] + u], lambda x: x[0], states=2, inputs=1)
BOTH = mt.SwitchingModel([MODEL, MODEL], [[0.9, 0.1], [0.2, 0.8]])
PARTS = mt.Noise([0.01, 0.1], 0.1), mt.Prior([0, 1], 1.0)
RECORD = [([0.1 * step], [np.sin(step) / 5]) for step in range(9)]
FILTERS = {
    "ekf": lambda: mt.EKF(MODEL, *PARTS),
    "ukf": lambda: mt.UKF(MODEL, *PARTS),
    "windowed": lambda: mt.EKF(MODEL, *PARTS, window=3),
    "enkf": lambda: mt.EnKF(MODEL, *PARTS, members=10),
    "imm": lambda: mt.IMM(BOTH, *PARTS),
    "mmpf": lambda: mt.MMPF(BOTH, *PARTS, members=10),
    "immenkf": lambda: mt.IMMEnKF(BOTH, *PARTS, members=10),
}


@pytest.mark.parametrize("name", FILTERS)
def test_a_released_snapshot_goes_on_as_it_did(name):
    with np.load(Path(__file__).parent.parent / "stored" / "filters-1.npz", allow_pickle=False) as stored:
        arrays = {key.partition(" ")[2]: stored[key] for key in stored if key.startswith(f"{name} ")}
    running = FILTERS[name]()
    running.restore(arrays)
    last = [running.step(y, u) for y, u in RECORD[6:]][-1]
    assert last.step == 9
    assert_allclose([*last.trajectory, last.std], arrays["at the end"], atol=1e-10)
