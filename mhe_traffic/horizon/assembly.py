"""Linearises a window into rows of least squares: problem (18) of Vishnoi et al. (2022), with covariances.

The rows run from the last step to the first, and so do the variables of a short model. The model's rows then
define each state from earlier ones, which is stable even without any process noise.
"""

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.innovations import wrapped
from mhe_traffic.core.observation import reading_variances
from mhe_traffic.core.tape import Tape, run_tape_in
from mhe_traffic.horizon import record as r
from mhe_traffic.horizon import work as w
from mhe_traffic.horizon.record import stands_before
from mhe_traffic.horizon.work import Terms, Work
from mhe_traffic.qp.buffers import buffered, inner
from mhe_traffic.qp.rows import RESOLUTION, Rows

# The turns of the rows. A mean over steps would widen the factor for all rows that came after it.
INSTANT, MEANS, NEWEST = range(3)
# A variable counts as this share of its scale at least, when it comes to rounding.
_LEAST_SIZE = 1e-6
_HIDDEN = 1e-3  # of its floor: a row with a smaller standard deviation is exact

_whole_variance = inner(reading_variances)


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
    evaluate_reads(work, length, field)


@inner
def evaluate_steps(work: Work, tape: Tape, length: int, field: int) -> None:
    table, conditions = work.record.table, work.record.conditions
    for row in range(1, length + 1):
        set_arguments(
            work.terms, work.arguments[row], table[row - 1, field], conditions[row], table[row, field]
        )
    run_tape_in(tape, work.registers, work.arguments[1 : length + 1], work.evaluated[w.STEPPED, 1:])


@inner
def evaluate_reads(work: Work, length: int, field: int) -> None:
    table, conditions = work.record.table, work.record.conditions
    for row in range(length + 1):
        set_arguments(work.terms, work.arguments[row], table[row, field], conditions[row], table[row, field])
    run_tape_in(work.terms.read, work.registers, work.arguments[: length + 1], work.evaluated[w.READ])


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
def assemble(work: Work, length: int, field: int, is_new: bool, is_leaving: bool, newest_last: bool) -> int:
    """The rows, bounds and linear cost of the first `length` steps, once they are evaluated.

    Args:
        is_new: the window is not yet solved. Slacks, and variances that grow with the value, are set anew.
        is_leaving: the steps are to become an arrival cost. The next window holds its own first row to the
            hard equalities, and has the variances that linearising leaves out added.

    Returns:
        `CONVERGED`, or what is not finite.
    """
    terms, record, notes = work.terms, work.record, work.notes
    count, span = int(record.header[r.READINGS]), 1
    for i in range(count):
        if stands_before(record.readings[i], length):
            span = max(span, int(record.readings[i, r.SPAN]))
    notes[w.SIZE], notes[w.WIDTH] = lay_out(terms, length, span, work.places)
    notes[w.COUNT] = notes[w.NEWEST] = notes[w.INVERTED] = 0
    notes[w.FACTORED_STEP] = -1
    _set_variables(work, length, field, is_new)
    _add_steps(work, length, field, is_new, is_leaving, newest_last)
    _add_arrival(work, field)
    return _weigh(work)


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
            place, value = work.places[row, j], table[row, field, j]
            vectors.point[place], bounds.sizes[place] = value, max(abs(value), _LEAST_SIZE * terms.scale[j])
            bounds.lower[place], bounds.upper[place] = lower[j] - value, upper[j] - value
            vectors.linear[place] += terms.penalty[j] / 2 if row else 0.0


@inner
def _add_steps(
    work: Work, length: int, field: int, is_new: bool, is_leaving: bool, newest_last: bool
) -> None:
    terms, record, rows, places, evaluated = work.terms, work.record, work.rows, work.places, work.evaluated
    states, readings, header = terms.states, record.readings, record.header
    noises, curved = len(terms.mix_starts) - 1, is_leaving and not terms.is_local
    count, entry, i = 0, 0, int(header[r.READINGS]) - 1
    for row in range(length, -1, -1):
        values = record.table[row, field]
        while i >= 0 and readings[i, r.ROW] >= row:
            reading = readings[i]
            if stands_before(reading, length):
                miss = 0.0
                for back in range(min(readings.shape[1] - r.EARLIER, i) + 1):
                    weight = reading[r.EARLIER + back - 1] if back else 1.0
                    if weight != 0:
                        entry, own = _add_mean(
                            terms, rows, places, evaluated, readings[i - back], length, entry, weight
                        )
                        miss += weight * own
                        if is_new and not back:
                            value = reading[r.VALUE]
                            reading[r.WHOLE] = _whole_variance(
                                value, reading[r.VARIANCE], reading[r.SHARE], value + own
                            )
                            if reading[r.ROW] == length:
                                reading[r.INNOVATION] = -own
                variance = reading[r.WHOLE]
                variance += header[r.CURVATURE + states + int(reading[r.OUTPUT])] if curved else 0.0
                count = _close(rows, work.losses, count, entry, miss, variance, w.OF_READING, False)
                rows.floors[count - 1] = abs(reading[r.VALUE])
                rows.turns[count - 1] = MEANS if reading[r.SPAN] > 1 else INSTANT
                work.losses.hubers[count - 1] = reading[r.HUBER] / np.sqrt(variance)
                if reading[r.ROW] == length:
                    work.notes[w.NEWEST] = count
                    if newest_last:
                        rows.turns[count - 1] = NEWEST
            i -= 1

        for rule in range(len(terms.rules)):
            slack, variance = int(terms.rules[rule, w.SLACK]), terms.rules[rule, w.SOFTNESS]
            function, target = terms.outputs + rule, terms.rules[rule, w.TARGET]
            if slack >= 0:
                entry, target = _put(rows, entry, places[row, slack], -1.0), values[slack]
            elif (row == 0) if variance else (row == length and is_leaving):
                continue
            entry = _add_slopes(
                terms, rows, entry, states + function, evaluated[w.READ, row], places, row, 1.0
            )
            variance += header[r.CURVATURE + states + function] if curved else 0.0
            miss = evaluated[w.READ, row, function] - target
            count = _close(rows, work.losses, count, entry, miss, variance, rule, slack >= 0)

        stepped, conditions = evaluated[w.STEPPED, row], record.conditions[row, terms.inputs :]
        for j in terms.order:
            is_noise = states <= j < states + terms.noises
            if not (is_noise or (row and j < terms.moving)):
                continue
            miss, variance = 0.0, 1.0
            if row == 0:  # no step leads here, but the row has the variable
                entry, miss = _put(rows, entry, places[0, j], 1.0), values[j]
            elif terms.noises and not is_noise:
                entry = _put(rows, entry, places[row, j], 1.0)
                entry = _add_slopes(terms, rows, entry, j, stepped, places, row, -1.0)
                miss, variance = values[j] - stepped[j], 0.0
            else:
                own = j - states * is_noise
                first, std = terms.mix_starts[own], conditions[own]
                variance = std * std * conditions[noises + first]
                is_alone = conditions[noises + first] == 1 and not terms.is_local
                for mix in range(first, first + 1 if is_alone else terms.mix_starts[own + 1]):
                    other, weight = terms.mix_noises[mix], conditions[noises + mix]
                    if mix > first and weight * conditions[other] == 0:
                        continue
                    weight = weight * std / conditions[other] if mix > first else 1.0
                    variable = other + states * is_noise
                    entry = _put(rows, entry, places[row, variable], weight)
                    miss += weight * (values[variable] if is_noise else values[other] - stepped[other])
                    if not is_noise:
                        entry = _add_slopes(terms, rows, entry, other, stepped, places, row, -weight)
            variance += header[r.CURVATURE + j] if curved and not is_noise else 0.0
            count = _close(rows, work.losses, count, entry, miss, variance, w.OF_MODEL, True)
    work.notes[w.COUNT] = count


@inner(forceinline=True)
def _add_mean(
    terms: Terms,
    rows: Rows,
    places: Indices,
    evaluated: Array,
    reading: Array,
    length: int,
    entry: int,
    weight: float,
) -> tuple[int, float]:
    """Adds the slopes of what a reading measures. Returns the next entry, and by how much that exceeds it."""
    output, last = int(reading[r.OUTPUT]), min(int(reading[r.ROW]), length)
    first = int(reading[r.ROW] - reading[r.SPAN]) + 1
    miss, share = 0.0, 1 / (last + 1 - first)
    for row in range(first, last + 1):
        read = evaluated[w.READ, row]
        entry = _add_slopes(terms, rows, entry, terms.states + output, read, places, row, weight * share)
        own = read[output] - reading[r.VALUE]
        miss += wrapped(own) if terms.is_angle[output] else own
    return entry, miss * share


@inner
def _add_arrival(work: Work, field: int) -> None:
    terms, rows, arrival, places = work.terms, work.rows, work.record.arrival, work.places[0]
    values, draws, states = work.record.table[0, field], work.vectors.draws[field], terms.states
    count, first_draw = work.notes[w.COUNT], work.notes[w.SIZE] - states
    entry = rows.starts[count]
    for rank in range(states):
        entry = _put(rows, entry, places[terms.line[rank]], 1.0)
        miss, variance = values[terms.line[rank]] - arrival[rank, r.MEAN], 0.0
        if terms.is_local:
            variance = arrival[rank, r.MATRIX]
            for back in range(1, min(rank + 1, arrival.shape[1] - r.MATRIX)):
                weight, other = arrival[rank, r.MATRIX + back], terms.line[rank - back]
                if weight != 0:
                    entry = _put(rows, entry, places[other], weight)
                    miss += weight * (values[other] - arrival[rank - back, r.MEAN])
        else:
            for j in range(rank + 1):
                entry = _put(rows, entry, first_draw + j, -arrival[rank, r.MATRIX + j])
                miss -= arrival[rank, r.MATRIX + j] * draws[j]
        count = _close(rows, work.losses, count, entry, miss, variance, w.OF_ARRIVAL, not terms.is_local)
    for j in range(0 if terms.is_local else states):
        place, bounds = first_draw + j, work.bounds
        work.vectors.point[place], bounds.sizes[place] = draws[j], max(abs(draws[j]), 1.0)
        bounds.lower[place], bounds.upper[place] = -np.inf, np.inf
        entry = _put(rows, entry, place, 1.0)
        count = _close(rows, work.losses, count, entry, draws[j], 1.0, w.OF_ARRIVAL, True)
    work.notes[w.COUNT] = count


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


@inner(forceinline=True)
def _put(rows: Rows, entry: int, column: int, slope: float) -> int:
    rows.columns[entry], rows.slopes[entry] = column, slope
    return entry + 1


@inner(forceinline=True)
def _add_slopes(
    terms: Terms,
    rows: Rows,
    entry: int,
    function: int,
    results: Array,
    places: Indices,
    row: int,
    weight: float,
) -> int:
    for slope in range(terms.slope_starts[function], terms.slope_starts[function + 1]):
        variable = terms.slope_variables[slope]
        is_earlier = function < terms.states and variable < terms.states
        rows.columns[entry] = places[row - is_earlier, variable]
        rows.slopes[entry] = weight * results[terms.slope_places[slope]]
        entry += 1
    return entry


@inner(forceinline=True)
def _close(
    rows: Rows,
    losses: w.Losses,
    row: int,
    entry: int,
    miss: float,
    variance: float,
    origin: int,
    defines: bool,
) -> int:
    rows.starts[row + 1], rows.misses[row], rows.floors[row] = entry, miss, 0.0
    rows.defines[row], rows.turns[row], losses.origins[row] = defines, INSTANT, origin
    rows.variances[row], losses.variances[row], losses.hubers[row] = variance, variance, np.inf
    return row + 1
