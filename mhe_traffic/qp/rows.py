"""Least squares as a list of sparse rows, each with a variance that may be zero."""

from dataclasses import dataclass

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.qp.buffers import Buffers, buffered, inner

# Rounding blurs a sum by far less than this share of its terms' sizes.
RESOLUTION = 1e-12
_SURELY_MORE = 1e4


@dataclass(eq=False)
class Rows(Buffers):
    """Row i costs (misses[i] + slopes · move)² / variances[i]. Its entries start at `starts[i]`.

    The arrays are buffers, of which the first rows are in use. Entries in one column add up.

    Attributes:
        defines: whether the row gives the variable of its first entry in terms of others. Only later rows
            may define those. Any other row needs a variance above zero.
        turns: rows are taken into a factor turn by turn, from turn 0.
        floors: the least standard deviation that rounding lets a row have.
        changes: by how much each miss changes with the latest move.
        forces: the multiplier of each row after that move: its miss over its variance.
    """

    starts: Indices
    columns: Indices
    slopes: Array
    misses: Array
    variances: Array
    defines: Mask
    turns: Indices
    floors: Array
    changes: Array
    forces: Array

    @classmethod
    def empty(cls, rows: int, entries: int) -> "Rows":
        starts, columns, turns = (np.zeros(count, dtype=np.intp) for count in (rows + 1, entries, rows))
        misses, variances, *results = np.zeros((5, rows))
        return cls(starts, columns, np.zeros(entries), misses, variances, turns > 0, turns, *results)


@buffered
def set_forces(rows: Rows, count: int, move: Array, sizes: Array) -> tuple[bool, bool]:
    """Set the rows' changes and forces for `move`, and raise their floors to the `sizes` of the variables.

    Returns whether the exact rows are met, and whether a row that measures is stiff.
    """
    are_met, is_blurred = True, False
    for row in range(count):
        change = size = 0.0
        for entry in range(np.uintp(rows.starts[row]), np.uintp(rows.starts[row + 1])):
            slope, column = rows.slopes[entry], np.uintp(rows.columns[entry])
            change, size = change + slope * move[column], size + abs(slope) * sizes[column]
        miss, variance, floor = (
            rows.misses[row] + change,
            rows.variances[row],
            max(rows.floors[row], RESOLUTION * size),
        )
        rows.changes[row], rows.floors[row], rows.forces[row] = (
            change,
            floor,
            miss / variance if variance else 0.0,
        )
        if is_stiff(rows, row):
            are_met &= variance > floor**2 or abs(miss) <= _SURELY_MORE * floor
            is_blurred |= not rows.defines[row]
    return are_met, is_blurred


@inner(forceinline=True)
def is_stiff(rows: Rows, row: int) -> bool:
    """Whether its miss, and so its force, may be lost in rounding."""
    return rows.variances[row] <= (_SURELY_MORE * rows.floors[row]) ** 2


@buffered
def balance(rows: Rows, count: int, gradient: Array) -> None:
    """Add the forces to half the cost's `gradient`. A stiff row's is what holds the variable it defines."""
    for stiff_turn in range(2):
        for row in range(count):
            if (rows.defines[row] and is_stiff(rows, row)) == stiff_turn:
                first = np.uintp(rows.starts[row])
                if stiff_turn:
                    rows.forces[row] = -gradient[rows.columns[first]] / rows.slopes[first]
                force = rows.forces[row]
                for entry in range(first, np.uintp(rows.starts[row + 1])):
                    gradient[np.uintp(rows.columns[entry])] += force * rows.slopes[entry]
