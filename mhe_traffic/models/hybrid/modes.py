"""Regions, modes and mode strings.

Across each boundary between two cells flows the least of three flows. Its region tells which:

    W  what the downstream cell can receive
    L  the capacity
    D  what the upstream cell can send

A mode of a road with n cells is the regions of its n + 1 boundaries: an array, or a string like "DDWL".
A cell's mode is the pair of regions on its two sides, numbered as in the paper.
"""

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Indices
from mhe_traffic.core.errors import InputError

LETTERS = "WLD"
W, L, D = range(3)
CELL_MODES = ("WW", "WL", "LW", "LD", "DW", "DL", "DD", "WD", "LL")  # modes 1 to 9
REGIMES = ("congested", "congested", "between", "free", "between", "between", "free", "between", "between")

_NUMBERS = np.array([[CELL_MODES.index(before + after) + 1 for after in LETTERS] for before in LETTERS])


def from_string(string: str) -> Indices:
    if not string or set(string) - set(LETTERS):
        raise InputError(f"a mode string is made of the letters W, L and D, unlike {string!r}")
    return np.array([LETTERS.index(letter) for letter in string], dtype=np.int8)


def to_string(mode: Indices) -> str:
    return "".join(LETTERS[region] for region in mode)


def to_cell_modes(mode: Indices) -> Indices:
    """The paper's mode vector, of one mode or of one per row."""
    return _NUMBERS[mode[..., :-1], mode[..., 1:]]


def from_cell_modes(cell_modes: ArrayLike) -> Indices:
    numbers = np.ravel(cell_modes)
    if not len(numbers) or not np.isin(numbers, _NUMBERS).all():
        raise InputError("a mode vector has a number from 1 to 9 for each cell")
    pairs = [CELL_MODES[int(number) - 1] for number in numbers]
    mode = from_string(pairs[0][0] + "".join(pair[1] for pair in pairs))
    if (clashing := np.flatnonzero(to_cell_modes(mode) != numbers)).size:
        raise InputError(f"cells {clashing[0]} and {clashing[0] + 1} disagree on the boundary between them")
    return mode
