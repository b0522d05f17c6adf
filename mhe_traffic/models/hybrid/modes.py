"""A mode says which flow passes each boundary.

Across each boundary between two cells flows the least of three flows. Its region says which:

    W  what the downstream cell can receive
    L  the capacity
    D  what the upstream cell can send

A mode of a road with n cells is the regions of its n + 1 boundaries.
A cell's mode is the pair of regions on its two sides, numbered as in the paper.
"""

import numpy as np

from mhe_traffic.core.arrays import Indices

W, L, D = range(3)
CELL_MODES = ("WW", "WL", "LW", "LD", "DW", "DL", "DD", "WD", "LL")  # modes 1 to 9
REGIMES = ("congested", "congested", "between", "free", "between", "between", "free", "between", "between")

_NUMBERS = np.array([[CELL_MODES.index(before + after) + 1 for after in "WLD"] for before in "WLD"])


def to_cell_modes(mode: Indices) -> Indices:
    """Return the paper's mode vector, of one mode or of one per row."""
    return _NUMBERS[mode[..., :-1], mode[..., 1:]]
