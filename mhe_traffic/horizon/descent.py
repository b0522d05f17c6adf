"""Gauss-Newton on a window, until its step is small beside its own uncertainty."""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.horizon import record as r
from mhe_traffic.horizon import work as w
from mhe_traffic.horizon.assembly import assemble, evaluate_reads, evaluate_steps
from mhe_traffic.horizon.costs import TO_JUDGE, TO_SOLVE, TO_START
from mhe_traffic.horizon.kinks import add_kinks, find_kink
from mhe_traffic.horizon.linear_step import ACCEPTED_ERROR, factorise, solve_rows, take_step
from mhe_traffic.horizon.record import copy_rows
from mhe_traffic.horizon.work import Settings, Work
from mhe_traffic.qp.buffers import inner
from mhe_traffic.qp.rows import RESOLUTION
from mhe_traffic.qp.vectors import copy, dot

SMALL_STEP = 0.01  # in standard deviations: nothing that matters to an estimate
_BLOCKED_STEP = 0.3  # if a step this short cannot be taken, the window is as near its optimum as matters
_BOLD_DECREASE = 100.0  # the most that a step may promise, if it is to be taken on trust
_LEAST_SHARE = 1e-4
FIRST_TRY, _TRUSTED = range(2)  # of the spare tables
_ENOUGH_DECREASE = 0.25  # of the predicted one
# A row without variance has settled when it changes by a few of its floors: this many count as its deviation.
_FLOORS = 1e4


@inner
def _merit(work: Work, share: float) -> float:
    """The cost of the rows after this share of the move, where a row's force is limited by its cap.

    The model's rows are capped just above the force that they end with. Near the solution that is the true
    cost. Further off, a stiff row counts as the exact penalty of a constraint (Han 1977), and not by a square
    that only tiny steps could lower.
    """
    rows, losses, vectors, size = work.rows, work.losses, work.vectors, work.notes[w.SIZE]
    total = 2 * (dot(vectors.linear, vectors.point, size) + share * dot(vectors.linear, vectors.move, size))
    for row in range(work.notes[w.COUNT]):
        miss, variance = abs(rows.misses[row] + share * rows.changes[row]), losses.variances[row]
        cap = min(losses.caps[row], losses.hubers[row])
        if miss > cap * variance:
            total += cap * (2 * miss - cap * variance)
        elif variance > 0:
            total += miss * miss / variance
    return total


@inner
def _set_caps(work: Work, is_first: bool) -> None:
    """By Powell's (1978) rule, for the model's rows and the exact ones."""
    rows, losses = work.rows, work.losses
    for row in range(work.notes[w.COUNT]):
        cap = 2 * abs(rows.forces[row]) if rows.defines[row] or not losses.variances[row] else np.inf
        is_fresh = is_first or losses.caps[row] == np.inf
        losses.caps[row] = cap if is_fresh else max(cap, (losses.caps[row] + cap) / 2)


@inner
def _measure_step(work: Work) -> tuple[float, float, bool]:
    """Its length in standard deviations, the rounding of the merit, and whether no Huber loss is at work."""
    rows, losses = work.rows, work.losses
    squares, rounding, is_plain = 0.0, 0.0, True
    for row in range(work.notes[w.COUNT]):
        force, floor, huber = abs(rows.forces[row]), rows.floors[row], losses.hubers[row]
        if rows.changes[row]:
            squares += rows.changes[row] ** 2 / (rows.variances[row] + (_FLOORS * floor) ** 2)
        rounding += 10 * force * floor / _FLOORS
        is_plain &= huber == np.inf or (rows.variances[row] == losses.variances[row] and force <= huber)
    return np.sqrt(squares), rounding, is_plain


@inner
def converge(work: Work, settings: Settings, is_new: bool, results: Array) -> int:
    """Solve the record's window. Returns how that ended.

    A step must lower the merit, or it is shortened. But a good step along curved constraints can raise it. So
    a step is taken on trust, and undone only if the next does not make up for it (Chamberlain et al. 1982).
    """
    terms, header = work.terms, work.record.header
    length, newest_last = int(header[r.LENGTH]), settings.weighs_readings
    tolerance = settings.tolerance if header[r.FIRST_STEP] else settings.first_tolerance
    share, merit, decrease, rounding, size, iteration = 1.0, np.inf, 0.0, 0.0, np.inf, 0
    may_trust, on_trust, is_blocked = True, False, False
    work.notes[w.KINKS] = 0
    while True:
        goes_on = iteration < settings.iterations  # or else only the merit is wanted, which needs no slopes
        evaluate_steps(work, terms.step if goes_on else terms.predict, length, r.VALUES)
        evaluate_reads(work, terms.read if goes_on else terms.measure, length, r.VALUES)
        purpose = TO_START if is_new and not iteration else TO_SOLVE if goes_on else TO_JUDGE
        trouble = assemble(work, length, r.VALUES, purpose, newest_last)
        if is_blocked and not (goes_on and find_kink(work, size, decrease)):
            return w.STALLED
        is_blocked = False
        if merit < np.inf:
            results[w.COST] = reached = np.inf if trouble else _merit(work, 0.0)
            is_bold = decrease >= _BOLD_DECREASE or iteration + 2 >= settings.iterations
            if reached <= merit + rounding - _ENOUGH_DECREASE * share * decrease:
                on_trust = False
            elif on_trust:
                _go_back(work)
                merit, may_trust, on_trust = np.inf, False, False
                continue
            elif may_trust and not (trouble or is_bold):
                copy_rows(work.record.table, work.spares[_TRUSTED], length + 1)
                copy(work.vectors.draws[r.POINTS], work.vectors.draws[-1])
                on_trust = True
            elif share < _LEAST_SHARE or (share < _ENOUGH_DECREASE and share * size < SMALL_STEP):
                take_step(work, 0.0)
                results[w.COST], merit, is_blocked = merit, np.inf, True
                if size <= max(tolerance, _BLOCKED_STEP):
                    return w.CONVERGED
                copy(work.rows.slopes[: work.rows.starts[work.notes[w.COUNT]]], work.slopes_beyond)
                continue
            else:
                # The least of a parabola through both merits, with the slope that the rows predict.
                best = share * decrease / (reached - merit + 2 * share * decrease)
                share, may_trust = share * (min(max(best, 0.1), 0.5) if reached < np.inf else 0.1), False
                take_step(work, share)
                continue
        if trouble and size <= SMALL_STEP:  # the point before is as good, and its integration worked
            take_step(work, 0.0)
            return w.CONVERGED
        if trouble or not goes_on:
            return trouble if trouble else w.OUT_OF_ITERATIONS

        iteration += 1
        _settle(work)
        add_kinks(work)
        results[w.SURPRISE] = factorise(work, newest_last)
        error, before = solve_rows(work, settings.by_solver), size
        size, rounding, is_plain = _measure_step(work)
        if not error <= ACCEPTED_ERROR * max(size, 1.0):
            return w.INACCURATE
        for row in range(work.notes[w.NEWEST] if iteration == 1 else 0):
            results[w.SQUARES] += work.rows.misses[row] * work.rows.forces[row]
        if not on_trust:
            _set_caps(work, iteration == 1)
        results[w.ITERATIONS], results[w.COST] = iteration, _merit(work, 1.0)
        results[w.STEP_SIZE] = size = error if terms.is_affine and is_plain else max(size, error)
        take_step(work, 1.0)
        is_last, is_small = iteration == settings.iterations, size <= SMALL_STEP
        if size <= tolerance or (is_small and (is_last or work.notes[w.KINKS] > 0)):
            return w.CONVERGED
        if terms.is_affine and is_last:
            return w.OUT_OF_ITERATIONS
        rounding += RESOLUTION * abs(results[w.COST])
        if not on_trust:
            merit = _merit(work, 0.0)
            decrease = max(merit - results[w.COST], 0.0)
            if is_small and size >= before and decrease <= rounding:
                return w.CONVERGED
            # Reweighting alone always descends, and so do small steps that shrink fast.
            if terms.is_affine or (is_small and share == 1 and size < before / 2):
                merit = np.inf
        share = 1.0


@inner
def _settle(work: Work) -> None:
    """The values become the points, from which the next step starts."""
    for row in range(int(work.record.header[r.LENGTH]) + 1):
        copy(work.record.table[row, r.VALUES], work.record.table[row, r.POINTS])
    copy(work.vectors.draws[r.VALUES], work.vectors.draws[r.POINTS])


@inner
def _go_back(work: Work) -> None:
    """To where the step that was taken on trust began."""
    for row in range(int(work.record.header[r.LENGTH]) + 1):
        copy(work.spares[_TRUSTED, row, r.POINTS], work.record.table[row, r.VALUES])
    copy(work.vectors.draws[-1], work.vectors.draws[r.VALUES])
