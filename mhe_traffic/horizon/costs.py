"""The terms of a window's cost, each added as rows of least squares after those that are there."""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.innovations import wrapped
from mhe_traffic.core.observation import reading_variances
from mhe_traffic.horizon import record as r
from mhe_traffic.horizon import work as w
from mhe_traffic.horizon.work import Work
from mhe_traffic.qp.buffers import inner

# The turns of the rows. A mean over steps would widen the factor for all rows that came after it.
INSTANT, MEANS, NEWEST = range(3)
# What the rows are for.
TO_START = 0  # a window that is not yet solved: slacks, and variances that grow with the value, are set anew
TO_SOLVE = 1
TO_JUDGE = 2  # only the misses, for a merit
TO_SPREAD = 3  # a covariance: noise has the variance that its bounds leave it, and the same force
TO_LEAVE = 4  # likewise, for an arrival cost; and the variances that linearising leaves out are added

_whole_variance = inner(reading_variances)


@inner(forceinline=True)
def add_reading(work: Work, i: int, length: int, purpose: int) -> None:
    """Less its regression on the readings before it, if their errors are correlated."""
    rows, readings, count = work.rows, work.record.readings, work.notes[w.COUNT]
    reading, entry, miss = readings[i], rows.starts[count], 0.0
    for back in range(min(readings.shape[1] - r.EARLIER, i) + 1):
        weight = reading[r.EARLIER + back - 1] if back else 1.0
        if weight != 0:
            entry, own = _add_mean(work, readings[i - back], length, entry, weight, purpose)
            miss += weight * own
            if purpose == TO_START and not back:
                value, variance, share = reading[r.VALUE], reading[r.VARIANCE], reading[r.SHARE]
                reading[r.WHOLE] = _whole_variance(value, variance, share, value + own)
                reading[r.INNOVATION] = -own if reading[r.ROW] == length else reading[r.INNOVATION]
    variance = reading[r.WHOLE] + _curvature(work, work.terms.states + int(reading[r.OUTPUT]), purpose)
    _close(work, entry, miss, variance, w.OF_READING, False)
    rows.floors[count], rows.turns[count] = abs(reading[r.VALUE]), MEANS if reading[r.SPAN] > 1 else INSTANT
    if reading[r.HUBER] < np.inf:
        work.losses.hubers[count] = reading[r.HUBER] / np.sqrt(variance)


@inner(forceinline=True)
def _add_mean(
    work: Work, reading: Array, length: int, entry: int, weight: float, purpose: int
) -> tuple[int, float]:
    """Adds the slopes of what a reading measures. Returns the next entry, and by how much that exceeds it."""
    output, last = int(reading[r.OUTPUT]), min(int(reading[r.ROW]), length)
    first = int(reading[r.ROW] - reading[r.SPAN]) + 1
    miss, share = 0.0, 1 / (last + 1 - first)
    for row in range(first, last + 1):
        entry = _add_slopes(work, entry, work.terms.states + output, row, weight * share, purpose)
        own = work.evaluated[w.READ, row, output] - reading[r.VALUE]
        miss += wrapped(own) if work.terms.is_angle[output] else own
    return entry, miss * share


@inner
def add_rules(work: Work, row: int, values: Array, is_last: bool, purpose: int) -> None:
    """Soft equalities count from row 1 on. The next window holds its own row 0 to the hard ones."""
    terms = work.terms
    for rule in range(len(terms.rules)):
        slack, variance = int(terms.rules[rule, w.SLACK]), terms.rules[rule, w.SOFTNESS]
        entry, target = work.rows.starts[work.notes[w.COUNT]], terms.rules[rule, w.TARGET]
        if slack >= 0:
            entry, target = _put(work, entry, work.places[row, slack], -1.0), values[slack]
        elif (row == 0) if variance else (is_last and purpose == TO_LEAVE):
            continue
        function = terms.states + terms.outputs + rule
        entry = _add_slopes(work, entry, function, row, 1.0, purpose)
        miss = work.evaluated[w.READ, row, terms.outputs + rule] - target
        _close(work, entry, miss, variance + _curvature(work, function, purpose), rule, slack >= 0)


@inner(forceinline=True)
def add_step(work: Work, row: int, values: Array, purpose: int) -> None:
    """The model's error in the step into a row. If its noise has variables, the model is exact in those."""
    terms, places, following = work.terms, work.places[row], work.evaluated[w.STEPPED, row]
    states, noises = terms.states, len(terms.mix_starts) - 1
    stds, mixes = (
        work.record.conditions[row, terms.inputs :],
        work.record.conditions[row, terms.inputs + noises :],
    )
    for rank in range(len(terms.order)):
        j = terms.order[rank]
        is_noise = states <= j < states + terms.noises
        if not (is_noise or (row and j < terms.moving)):
            continue
        entry = _put(work, work.rows.starts[work.notes[w.COUNT]], places[j], 1.0)
        miss, variance = values[j], 0.0 if row else 1.0  # no step leads to row 0, but it has the variables
        if not is_noise:
            entry = _add_slopes(work, entry, j, row, -1.0, purpose)
            miss, variance = miss - following[j], _curvature(work, j, purpose)
        if row and (is_noise or not terms.noises):
            own = j - states * is_noise
            first = terms.mix_starts[own]
            variance += stds[own] ** 2 * mixes[first]
            for mix in range(
                first + 1, terms.mix_starts[own + 1] if mixes[first] != 1 or terms.is_local else 0
            ):
                other = terms.mix_noises[mix]
                if mixes[mix] * stds[other] != 0:
                    weight, variable = mixes[mix] * stds[own] / stds[other], other + states * is_noise
                    entry = _put(work, entry, places[variable], weight)
                    miss += weight * (values[variable] if is_noise else values[other] - following[other])
                    entry = entry if is_noise else _add_slopes(work, entry, other, row, -weight, purpose)
            if is_noise and purpose >= TO_SPREAD:
                narrowing = mixes[len(terms.mix_noises) + own]
                miss, variance = narrowing * miss, narrowing * variance
        _close(work, entry, miss, variance, w.OF_MODEL, True)


@inner
def add_arrival(work: Work, values: Array, draws: Array) -> None:
    terms, arrival, places = work.terms, work.record.arrival, work.places[0]
    first_draw, entry = work.notes[w.SIZE] - terms.states, work.rows.starts[work.notes[w.COUNT]]
    for rank in range(terms.states):
        own = arrival[rank, r.MATRIX :]
        entry = _put(work, entry, places[terms.line[rank]], 1.0)
        miss = values[terms.line[rank]] - arrival[rank, r.MEAN]
        if terms.is_local:
            for back in range(1, min(rank + 1, len(own))):
                if own[back] != 0:
                    entry = _put(work, entry, places[terms.line[rank - back]], own[back])
                    miss += own[back] * (values[terms.line[rank - back]] - arrival[rank - back, r.MEAN])
        else:
            for j in range(rank + 1):
                entry, miss = _put(work, entry, first_draw + j, -own[j]), miss - own[j] * draws[j]
        _close(work, entry, miss, own[0] if terms.is_local else 0.0, w.OF_ARRIVAL, not terms.is_local)
    for j in range(0 if terms.is_local else terms.states):
        entry = _put(work, entry, first_draw + j, 1.0)
        _close(work, entry, draws[j], 1.0, w.OF_ARRIVAL, True)


@inner(forceinline=True)
def _curvature(work: Work, function: int, purpose: int) -> float:
    return work.record.header[r.CURVATURE + function] if purpose == TO_LEAVE else 0.0


@inner(forceinline=True)
def _put(work: Work, entry: int, column: int, slope: float) -> int:
    work.rows.columns[np.uintp(entry)], work.rows.slopes[np.uintp(entry)] = column, slope
    return entry + 1


@inner(forceinline=True)
def _add_slopes(work: Work, entry: int, function: int, row: int, weight: float, purpose: int) -> int:
    if purpose == TO_JUDGE:
        return entry
    terms, is_step = work.terms, function < work.terms.states
    first, last = terms.slope_starts[np.uintp(function)], terms.slope_starts[np.uintp(function + 1)]
    variables, sources, states = terms.slope_variables, terms.slope_places, np.uintp(terms.states)
    results, columns, slopes = (
        work.evaluated[w.STEPPED if is_step else w.READ, np.uintp(row)],
        work.rows.columns,
        work.rows.slopes,
    )
    of_states, of_noise, place = (
        work.places[np.uintp(row - is_step)],
        work.places[np.uintp(row)],
        np.uintp(entry),
    )
    for slope in range(np.uintp(first), np.uintp(last)):
        variable = np.uintp(variables[slope])
        columns[place] = of_states[variable] if variable < states else of_noise[variable]
        slopes[place] = weight * results[np.uintp(sources[slope])]
        place += np.uintp(1)
    return entry + last - first


@inner(forceinline=True)
def _close(work: Work, entry: int, miss: float, variance: float, origin: int, defines: bool) -> None:
    rows, losses, row = work.rows, work.losses, np.uintp(work.notes[w.COUNT])
    work.notes[w.COUNT] += 1
    rows.starts[row + np.uintp(1)], rows.misses[row], rows.floors[row] = entry, miss, 0.0
    rows.defines[row], rows.turns[row], losses.origins[row] = defines, INSTANT, origin
    rows.variances[row], losses.variances[row], losses.hubers[row] = variance, variance, np.inf
