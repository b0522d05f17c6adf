"""Least squares as a list of sparse rows, each with a variance that may be zero."""

from dataclasses import dataclass

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.qp.buffers import Buffers, buffered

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
def balance(rows: Rows, count: int, move: Array, sizes: Array, gradient: Array) -> bool:
    """Set the rows' changes and forces for `move`, and add the forces to half the cost's `gradient`.

    The floors rise to what the `sizes` of the variables allow. Returns whether the rows without any
    variance to speak of are met.
    """
    met, stiff = True, False
    for row in range(count):
        first, last = np.uintp(rows.starts[row]), np.uintp(rows.starts[row + 1])
        change = size = 0.0
        for entry in range(first, last):
            slope, column = rows.slopes[entry], np.uintp(rows.columns[entry])
            change, size = change + slope * move[column], size + abs(slope) * sizes[column]
        rows.changes[row] = change
        miss, variance = rows.misses[row] + change, rows.variances[row]
        rows.floors[row] = blur = max(rows.floors[row], RESOLUTION * size)
        if variance <= blur**2:
            met &= abs(miss) <= _SURELY_MORE * blur
        if rows.defines[row] and variance <= (_SURELY_MORE * blur) ** 2:
            rows.forces[row], stiff = np.nan, True
        else:
            rows.forces[row] = force = miss / variance if variance > 0 else 0.0
            for entry in range(first, last):
                gradient[np.uintp(rows.columns[entry])] += force * rows.slopes[entry]
    # The miss of a stiff row is lost in rounding, so its force is what holds the variable that it defines.
    for row in range(count if stiff else 0):
        if np.isnan(rows.forces[row]):
            start = rows.starts[row]
            rows.forces[row] = force = -gradient[rows.columns[start]] / rows.slopes[start]
            for entry in range(start, rows.starts[row + 1]):
                gradient[rows.columns[entry]] += force * rows.slopes[entry]
    return met
