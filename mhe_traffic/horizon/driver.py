"""Takes steps, from the prediction to the solved window, without returning to Python in between."""

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.innovations import first_alarm
from mhe_traffic.core.tape import Tape, run_tape_in
from mhe_traffic.horizon import record as r
from mhe_traffic.horizon import work as w
from mhe_traffic.horizon.arrival import fit_draws, gather_covariance, note_curvature, slide
from mhe_traffic.horizon.assembly import assemble, evaluate, set_arguments
from mhe_traffic.horizon.costs import TO_SPREAD
from mhe_traffic.horizon.descent import FIRST_TRY, SMALL_STEP, converge
from mhe_traffic.horizon.linear_step import factorise, take_step
from mhe_traffic.horizon.record import copy_rows, cut_row
from mhe_traffic.horizon.work import Settings, Work
from mhe_traffic.qp.buffers import buffered, inner
from mhe_traffic.qp.factor import colour, roots_of, whiten
from mhe_traffic.qp.vectors import copy, dot, fill


@buffered
def advance(
    work: Work,
    settings: Settings,
    factors: Tape,
    conditions: Array,
    readings: Array,
    starts: Indices,
    results: Array,
) -> int:
    """Take a step for each row of `results`. Returns how many have an estimate.

    Args:
        factors: from (x, u) to factors on the process noise. A tape without rows stands for none.
        conditions: a row for each step, as the record has them.
        readings: those of step k start at `starts[k]`. One that is NaN is left out; the others get their
            innovations.
    """
    terms, record, header = work.terms, work.record, work.record.header
    for step in range(len(results)):
        result, new = results[step], readings[starts[step] : starts[step + 1]]
        fill(result, w.STATE, 0.0)
        known = int(header[r.READINGS])
        result[w.OUTCOME] = trouble = _extend(work, factors, conditions[step], new)
        if trouble:
            return step
        count = int(header[r.READINGS]) - known
        cut = cut_row(record, terms.horizon)
        if cut:
            result[w.OUTCOME] = trouble = slide(work, cut)
            if trouble:
                return step
        length = int(header[r.LENGTH])
        is_solved = count + len(terms.rules) > 0 or _is_on_a_bound(work, length)
        fit_draws(work, r.VALUES)
        is_factored = False
        if is_solved:
            is_factored = _solve(work, settings, result)
        if result[w.OUTCOME] >= w.NEEDS_ROOM:
            return step
        if not is_factored and (is_solved or len(result) > w.STATE):
            evaluate(work, length, r.POINTS)
            fit_draws(work, r.POINTS)
            assemble(work, length, r.POINTS, TO_SPREAD, settings.weighs_readings)
            result[w.SURPRISE] = factorise(work, settings.weighs_readings)
        if is_solved:
            work.notes[w.FACTORED_STEP] = -1 if settings.weighs_readings else header[r.FIRST_STEP] + length
            if (
                length == terms.horizon
                and settings.iterations > 1
                and not (terms.is_local or terms.is_affine)
            ):
                note_curvature(work)
        stored = int(header[r.READINGS]) - count
        for reading in new:
            reading[r.INNOVATION] = np.nan
            if not np.isnan(reading[r.VALUE]):
                reading[r.INNOVATION] = record.readings[stored, r.INNOVATION]
                stored += 1
        result[w.ALARM] = _watch(work, result[w.SQUARES], count)
        if len(result) > w.STATE:
            _report(work, length, result[w.STATE :])
    return len(results)


@inner
def _extend(work: Work, factors: Tape, conditions: Array, new: Array) -> int:
    """Add a row with the model's prediction, and its readings. Returns any trouble."""
    terms, record, header = work.terms, work.record, work.record.header
    row, count, states = int(header[r.LENGTH]) + 1, int(header[r.READINGS]), terms.states
    if row >= len(record.table) or count + len(new) > len(record.readings):
        return w.NEEDS_ROOM
    before, values, lower, upper = (
        record.table[row - 1, r.VALUES],
        record.table[row, r.VALUES],
        terms.limits[0, 1],
        terms.limits[1, 1],
    )
    for j in range(len(values)):
        values[j] = min(max(0.0, lower[j]), upper[j])
    for j in range(terms.inputs):
        if not np.isfinite(conditions[j]):
            return w.BAD_INPUT
    copy(conditions, record.conditions[row])
    if row == 1 and header[r.FIRST_STEP] == 0:  # functions of the input need one at step 0 too
        copy(conditions, record.conditions[0])
    set_arguments(terms, work.arguments[0], before, conditions, values)
    answers = work.evaluated[w.STEPPED, -1:]
    if len(factors):
        run_tape_in(factors, work.registers, work.arguments[:1], answers)
        for j in range(len(terms.mix_starts) - 1):
            record.conditions[row, terms.inputs + j] *= answers[0, j]
    run_tape_in(terms.predict, work.registers, work.arguments[:1], answers)
    for j in range(states):
        if not np.isfinite(answers[0, j]):
            return w.STEP_NOT_FINITE
        values[j] = min(max(answers[0, j], lower[j]), upper[j]) if j < terms.moving else before[j]
    copy(values, record.table[row, r.POINTS])
    fill(record.table[row, r.PUSHES], len(values), 0.0)
    for reading in new:
        if np.isinf(reading[r.VALUE]):
            return w.BAD_READING
        if not np.isnan(reading[r.VALUE]):
            stored = record.readings[count]
            fill(stored, len(stored), 0.0)
            copy(reading, stored)
            stored[r.ROW], stored[r.SPAN] = row, min(reading[r.SPAN], row, terms.horizon)
            count += 1
    header[r.LENGTH], header[r.READINGS] = row, count
    return w.CONVERGED


@inner
def _is_on_a_bound(work: Work, row: int) -> bool:
    """Whether a bound may have clipped the prediction, which is then not the window's optimum."""
    values, limits = work.record.table[row, r.VALUES], work.terms.limits
    is_on = False
    for j in range(work.terms.moving):
        is_on |= values[j] == limits[0, 1, j] or values[j] == limits[1, 1, j]
    return is_on


@inner
def _start_inside(work: Work) -> bool:
    """Move one standard deviation away from the bounds that hold the states. False if none does.

    A poor prior can press a state onto a bound where its slopes vanish, as a concentration's do at zero. That
    is a local optimum which later readings leave only slowly, so a second start is worth its cost.
    """
    table, white, size = work.record.table, work.vectors.white, work.notes[w.SIZE]
    rows = int(work.record.header[r.LENGTH]) + 1
    fill(white, size, 0.0)
    for row in range(rows):
        for j in range(work.terms.states):
            white[work.places[row, j]] = table[row, r.PUSHES, j]
    whiten(work.factor, size, white)
    length = np.sqrt(dot(white, white, size))
    if length:
        copy_rows(table, work.spares[FIRST_TRY], rows)
        colour(work.factor, size, white, 0.0, work.vectors.move)
        fill(work.bounds.pushes, size, 0.0)
        take_step(work, 1 / length)
    return length > 0


@inner(inline="always")
def _solve(work: Work, settings: Settings, results: Array) -> bool:
    """Converge; until the window slides, from a second start too. True if the factor is the result's."""
    terms, header = work.terms, work.record.header
    may_retry = not (terms.is_local or terms.is_affine or len(terms.rules) > 0 or header[r.FIRST_STEP] > 0)
    cost, squares, iterations, outcome = 0.0, 0.0, 0.0, w.CONVERGED
    for attempt in range(2):
        outcome = converge(work, settings, attempt == 0, results)
        if attempt == 0:
            results[w.OUTCOME] = outcome
            if not (may_retry and settings.iterations > 1 and outcome < w.NEEDS_ROOM and _start_inside(work)):
                return work.notes[w.KINKS] == 0 and not terms.has_bounded_noise
            cost, squares, iterations = results[w.COST], results[w.SQUARES], results[w.ITERATIONS]
    results[w.ITERATIONS] += iterations
    if outcome == w.CONVERGED and results[w.COST] < cost - SMALL_STEP:
        results[w.OUTCOME], results[w.SQUARES] = outcome, max(squares - cost + results[w.COST], 0.0)
    else:
        copy_rows(work.spares[FIRST_TRY], work.record.table, int(header[r.LENGTH]) + 1)
        results[w.COST], results[w.SQUARES] = cost, squares
    return False


@inner
def _watch(work: Work, squares: float, count: int) -> int:
    """Which output alarms, if any. Each is judged by its miss after the solve, which errs quietly."""
    record, rows = work.record, work.rows
    misses, outputs = rows.changes, work.losses.origins  # no longer needed, and so free to use
    for row in range(count):  # the newest readings' rows come first, and in reverse
        misses[row] = rows.forces[row] * np.sqrt(work.losses.variances[row])
        outputs[row] = record.readings[int(record.header[r.READINGS]) - 1 - row, r.OUTPUT]
    watch = record.header[r.CURVATURE + len(work.terms.slope_starts) - 1 :]
    return first_alarm(watch, squares, count, misses[:count], outputs)


@inner
def _report(work: Work, row: int, result: Array) -> None:
    """A row's state, then its standard deviations."""
    states, size, covariances = work.terms.states, work.notes[w.SIZE], work.covariances
    if work.terms.is_local:
        gather_covariance(work, row, work.record.arrival[:0])
    else:
        roots_of(work.factor, size, work.places[row, :states], covariances)
    for j in range(states):
        if work.terms.is_local:
            variance = covariances[work.places[row, j], work.notes[w.WIDTH] - 1]
        else:
            variance = dot(covariances[j], covariances[j], size)
        result[j], result[states + j] = work.record.table[row, r.VALUES, j], np.sqrt(max(variance, 0.0))
