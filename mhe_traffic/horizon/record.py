"""All that a moving-horizon estimator remembers: where its window starts, what was read, and its states."""

from dataclasses import dataclass, replace

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.qp.buffers import Buffers, inner
from mhe_traffic.qp.vectors import copy

# The header. From `CURVATURE` on, it has for each function the variance that linearising leaves out.
# It ends with the watch on the innovations.
FIRST_STEP, LENGTH, READINGS, CURVATURE = range(4)
# The fields of the table.
VALUES, POINTS, PUSHES = range(3)
# The columns of the arrival cost.
MEAN, MATRIX = 0, 1
# The columns of a reading. `WHOLE` is its variance with its share, and `EARLIER` starts the weights of the
# readings before it, nearest first, that make its error independent of theirs.
ROW, OUTPUT, SPAN, VALUE, VARIANCE, SHARE, HUBER, WHOLE, INNOVATION, EARLIER = range(10)


@dataclass(eq=False)
class Record(Buffers):
    """One window, as buffers for kernels or as a copy of the rows in use. Row 0 is the step `FIRST_STEP`.

    Attributes:
        arrival: all that came before, with a row for each state in the order of `Terms.line`. The matrix is
            a lower triangular root of the covariance. In a local one, a row holds its state's variance given
            the states before it, and then their weights in its error, nearest first.
        table: (rows, fields, variables). `VALUES` is the estimate, `POINTS` is where the model was last
            linearised, and `PUSHES` are the forces of the bounds.
        conditions: for the step into each row: its input, and its noise as `Terms` describes it.
        readings: each is the mean of an output over the `SPAN` rows that end with its `ROW`.
    """

    header: Array
    arrival: Array
    table: Array
    conditions: Array
    readings: Array

    @property
    def first_step(self) -> int:
        return int(self.header[FIRST_STEP])

    @property
    def length(self) -> int:
        return int(self.header[LENGTH])

    @property
    def last_step(self) -> int:
        return self.first_step + self.length

    def changed(self, first_step: int, **arrays: Array) -> "Record":
        """With other arrays, and a header to match."""
        record = replace(self, header=self.header.copy(), **arrays)
        record.header[[FIRST_STEP, LENGTH, READINGS]] = (
            first_step,
            len(record.table) - 1,
            len(record.readings),
        )
        return record


@inner(forceinline=True)
def stands_before(reading: Array, row: int) -> bool:
    """A reading that straddles a row goes to the side that holds its middle."""
    return 2 * reading[ROW] - reading[SPAN] <= 2 * row


@inner
def is_straddled(record: Record, row: int) -> bool:
    for i in range(int(record.header[READINGS])):
        if record.readings[i, ROW] - record.readings[i, SPAN] < row < record.readings[i, ROW]:
            return True
    return False


@inner
def cut_row(record: Record, horizon: int) -> int:
    """Where to start so as to be `horizon` steps long at most, if possible between readings' spans."""
    earliest = int(record.header[LENGTH]) - horizon
    if earliest <= 0:
        return 0
    for row in range(earliest, earliest + horizon):
        if not is_straddled(record, row):
            return row
    return earliest


@inner
def drop(record: Record, cut: int) -> None:
    """Make row `cut` the first. The arrival cost is not moved along."""
    header, table, conditions, readings = record.header, record.table, record.conditions, record.readings
    header[FIRST_STEP] += cut
    header[LENGTH] -= cut
    for row in range(int(header[LENGTH]) + 1):
        for field in range(table.shape[1]):
            copy(table[row + cut, field], table[row, field])
        copy(conditions[row + cut], conditions[row])
    kept = 0
    for i in range(int(header[READINGS])):
        if not stands_before(readings[i], cut):
            copy(readings[i], readings[kept])
            readings[kept, ROW] -= cut
            readings[kept, SPAN] = min(readings[kept, SPAN], readings[kept, ROW])
            kept += 1
    header[READINGS] = kept


@inner
def copy_rows(source: Array, target: Array, rows: int) -> None:
    """Of two tables."""
    for row in range(rows):
        for field in range(source.shape[1]):
            copy(source[row, field], target[row, field])


def joined(earlier: Array, later: Array) -> Array:
    """Two tables of readings as one."""
    both = np.zeros((len(earlier) + len(later), max(earlier.shape[1], later.shape[1])))
    both[: len(earlier), : earlier.shape[1]], both[len(earlier) :, : later.shape[1]] = earlier, later
    return both
