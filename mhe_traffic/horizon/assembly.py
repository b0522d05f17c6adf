"""Linearises a window into rows of least squares: problem (18) of Vishnoi et al. (2022), with covariances.

The rows run from the last step to the first, and so do the variables of a short model. The model's rows then
define each state from earlier ones, which is stable even without any process noise.
"""

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.tape import Tape, run_tape_in
from mhe_traffic.horizon import record as r
from mhe_traffic.horizon import work as w
from mhe_traffic.horizon.costs import NEWEST, TO_START, add_arrival, add_reading, add_rules, add_step
from mhe_traffic.horizon.record import stands_before
from mhe_traffic.horizon.work import Terms, Work
from mhe_traffic.qp.buffers import buffered, inner
from mhe_traffic.qp.rows import RESOLUTION

# A variable counts as this share of its scale at least, when it comes to rounding.
_LEAST_SIZE = 1e-6
_HIDDEN = 1e-3  # of its floor: a row with a smaller standard deviation is exact


@buffered
def lay_out(terms: Terms, length: int, span: int, places: Indices) -> tuple[int, int]:
    """Give the variables their places. Returns how many there are, and the width of their band."""
    count, size = len(terms.order), 0
    if terms.is_local:  # each variable with all its rows together, which suits a long model
        for variable in terms.order:
            moves = not terms.moving <= variable < terms.states
            for row in range(length + 1):
                places[row, variable] = size + (length - row) * moves
            size += 1 + length * moves
        width = 1
        for variable in range(count):
            width = max(width, places[0, terms.farthest[variable]] - places[length, variable] + 1)
        if terms.moving < terms.states or width <= max(span - 1, 1) * count + width // (length + 1):
            return size, width
        width = max(span - 1, 1) * count + width // (length + 1)
    else:
        size, width = (length + 1) * count + terms.states, max(span, 2) * count
    for rank in range(count):
        for row in range(length + 1):
            places[row, terms.order[rank]] = (length - row) * count + rank
    return size, width


@buffered
def evaluate(work: Work, length: int, field: int) -> None:
    """Run the model's functions and their slopes along one field of the table."""
    evaluate_steps(work, work.terms.step, length, field)
    evaluate_reads(work, work.terms.read, length, field)


@inner
def evaluate_steps(work: Work, tape: Tape, length: int, field: int) -> None:
    table, conditions = work.record.table, work.record.conditions
    for row in range(1, length + 1):
        set_arguments(
            work.terms, work.arguments[row], table[row - 1, field], conditions[row], table[row, field]
        )
    run_tape_in(tape, work.registers, work.arguments[1 : length + 1], work.evaluated[w.STEPPED, 1:])


@inner
def evaluate_reads(work: Work, tape: Tape, length: int, field: int) -> None:
    table, conditions = work.record.table, work.record.conditions
    for row in range(length + 1):
        set_arguments(work.terms, work.arguments[row], table[row, field], conditions[row], table[row, field])
    run_tape_in(tape, work.registers, work.arguments[: length + 1], work.evaluated[w.READ])


@inner(forceinline=True)
def set_arguments(terms: Terms, arguments: Array, state: Array, conditions: Array, noise: Array) -> None:
    states, inputs = terms.states, terms.inputs
    for j in range(states):
        arguments[j] = state[j]
    for j in range(inputs):
        arguments[states + j] = conditions[j]
    for j in range(terms.noises):
        arguments[states + inputs + j] = noise[states + j]


@buffered
def assemble(work: Work, length: int, field: int, purpose: int, newest_last: bool) -> int:
    """The rows, bounds and linear cost of the first `length` steps, once they are evaluated.

    Returns `CONVERGED`, or what is not finite.
    """
    terms, record, notes = work.terms, work.record, work.notes
    count, span = int(record.header[r.READINGS]), 1
    for i in range(count):
        if stands_before(record.readings[i], length):
            span = max(span, int(record.readings[i, r.SPAN]))
    notes[w.SIZE], notes[w.WIDTH] = lay_out(terms, length, span, work.places)
    notes[w.COUNT] = notes[w.NEWEST] = notes[w.INVERTED] = 0
    notes[w.FACTORED_STEP] = -1
    if terms.is_local:
        _set_envelope(work, length)
    _set_variables(work, length, field, purpose == TO_START)
    for row in range(length, -1, -1):
        while count and record.readings[count - 1, r.ROW] >= row:
            count -= 1
            if stands_before(record.readings[count], length):
                add_reading(work, count, length, purpose)
                if record.readings[count, r.ROW] == length:
                    notes[w.NEWEST] = notes[w.COUNT]
                    if newest_last:
                        work.rows.turns[notes[w.COUNT] - 1] = NEWEST
        if len(terms.rules):
            add_rules(work, row, record.table[row, field], row == length, purpose)
        add_step(work, row, record.table[row, field], purpose)
    add_arrival(work, record.table[0, field], work.vectors.draws[field])
    return _weigh(work)


@inner
def _set_envelope(work: Work, length: int) -> None:
    """A road's band bulges at its ramps, and the rest need not pay for that."""
    envelope, places = work.factor.envelope, work.places
    for j in range(len(work.terms.order)):
        for row in range(length + 1):
            envelope[places[row, j]] = places[0, work.terms.farthest[j]] + 1
    for i in range(1, work.notes[w.SIZE]):
        envelope[i] = max(envelope[i], envelope[i - 1])


@inner
def _set_variables(work: Work, length: int, field: int, is_new: bool) -> None:
    terms, table, bounds, vectors = work.terms, work.record.table, work.bounds, work.vectors
    for i in range(work.notes[w.SIZE]):
        vectors.linear[i] = 0.0
    for row in range(length + 1):
        lower, upper = terms.limits[0, min(row, 1)], terms.limits[1, min(row, 1)]
        for rule in range(len(terms.rules) if is_new else 0):
            slack, value = int(terms.rules[rule, w.SLACK]), work.evaluated[w.READ, row, terms.outputs + rule]
            if slack >= 0:
                table[row, field, slack] = min(max(value, lower[slack]), upper[slack])
        for j in range(len(terms.order)):
            place, value = np.uintp(work.places[row, j]), table[row, field, j]
            vectors.point[place], bounds.sizes[place] = value, max(abs(value), _LEAST_SIZE * terms.scale[j])
            bounds.lower[place], bounds.upper[place] = lower[j] - value, upper[j] - value
            vectors.linear[place] += terms.penalty[j] / 2 if row else 0.0
    for j in range(0 if terms.is_local else terms.states):
        place, draw = np.uintp(work.notes[w.SIZE] - terms.states + j), vectors.draws[field, j]
        vectors.point[place], bounds.sizes[place] = draw, max(abs(draw), 1.0)
        bounds.lower[place], bounds.upper[place] = -np.inf, np.inf


@inner
def _weigh(work: Work) -> int:
    """An exact reading gets its floor for a deviation, and the Huber loss is reweighted least squares."""
    rows, losses, sizes = work.rows, work.losses, work.bounds.sizes
    for row in range(work.notes[w.COUNT]):
        size = rows.floors[row]
        for entry in range(np.uintp(rows.starts[row]), np.uintp(rows.starts[row + 1])):
            size += abs(rows.slopes[entry]) * sizes[np.uintp(rows.columns[entry])]
        if not np.isfinite(size + rows.misses[row]):
            return w.STEP_NOT_FINITE if losses.origins[row] == w.OF_MODEL else w.OUTPUT_NOT_FINITE
        rows.floors[row] = floor = RESOLUTION * size
        if losses.variances[row] <= (_HIDDEN * floor) ** 2:
            losses.variances[row], losses.hubers[row] = 0.0, np.inf
            rows.variances[row] = rows.variances[row] if rows.defines[row] else floor * floor
        elif losses.hubers[row] < np.inf:
            rows.variances[row] = max(losses.variances[row], abs(rows.misses[row]) / losses.hubers[row])
    return w.CONVERGED
