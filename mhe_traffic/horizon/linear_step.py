"""Solves a linearised window within its bounds, checks the answer, and moves the record along it."""

import numpy as np

from mhe_traffic.core.tape import run_tape_in
from mhe_traffic.horizon import record as r
from mhe_traffic.horizon import work as w
from mhe_traffic.horizon.costs import INSTANT, MEANS, NEWEST
from mhe_traffic.horizon.work import Work
from mhe_traffic.qp.bounds import hold_within
from mhe_traffic.qp.buffers import buffered, inner
from mhe_traffic.qp.factor import by_normal_equations, clear, colour, rotate_in, whiten
from mhe_traffic.qp.rows import balance, is_stiff, set_forces
from mhe_traffic.qp.vectors import add, dot, fill

ACCEPTED_ERROR = 0.1  # of a solve, in standard deviations; later iterations and windows refine it


@buffered
def factorise(work: Work, newest_last: bool) -> float:
    """Returns −2 log likelihood of the newest readings, if they go in last."""
    size, width, count = work.notes[w.SIZE], work.notes[w.WIDTH], work.notes[w.COUNT]
    done = work.terms.is_local and by_normal_equations(work.factor, size, width, work.rows, count, NEWEST)
    if not done:
        clear(work.factor, size)
    surprise = 0.0
    for turn in range(NEWEST if done else INSTANT, (NEWEST if newest_last else MEANS) + 1):
        surprise = rotate_in(work.factor, work.rows, count, turn, turn == NEWEST)
    return surprise


@buffered
def solve_rows(work: Work, by_solver: bool) -> float:
    """Set the move that solves the factored rows within the bounds, and check it against the rows themselves.

    A solver's move is checked against that of the factor, which has more digits and is the one that is kept.
    Returns how many standard deviations either may be off, which is infinite if an exact row is missed.
    """
    vectors, factor, bounds = work.vectors, work.factor, work.bounds
    size, count = work.notes[w.SIZE], work.notes[w.COUNT]
    fill(vectors.white, size, 0.0)
    add(vectors.white, -1.0, vectors.linear, size)
    whiten(factor, size, vectors.white)
    is_held = hold_within(factor, size, bounds, vectors.white, vectors.move)
    are_met, is_blurred = set_forces(work.rows, count, vectors.move, bounds.sizes)
    asks_solver = by_solver or not (is_held and are_met)  # which also tells what is in conflict
    if asks_solver:
        run_tape_in(work.outside, work.registers, work.arguments[:1], work.arguments[:1])
    if not is_held:  # the solver's forces stand in for ours
        for i in range(size):
            bounds.pushes[i] = vectors.claimed_pushes[i]
            vectors.white[i] = bounds.pushes[i] - vectors.linear[i]
        whiten(factor, size, vectors.white)
        colour(factor, size, vectors.white, 1.0, vectors.move)
        are_met, is_blurred = set_forces(work.rows, count, vectors.move, bounds.sizes)
    if not are_met:
        return np.inf
    error, gap = _unbalanced(work), _disagreement(work) if asks_solver else 0.0
    if is_blurred:
        _sharpen_forces(work)
    return np.sqrt(error + gap if gap > ACCEPTED_ERROR**2 else error)


@inner
def _unbalanced(work: Work) -> float:
    """The squared length of what is left of the gradient, which stays there in white coordinates."""
    gradient, size = work.vectors.gradient, work.notes[w.SIZE]
    for i in range(size):
        gradient[i] = work.vectors.linear[i] - work.bounds.pushes[i]
    balance(work.rows, work.notes[w.COUNT], gradient)
    whiten(work.factor, size, gradient)
    return dot(gradient, gradient, size)


@inner
def _sharpen_forces(work: Work) -> None:
    """The move cannot hold the digits that tell an exact reading's force, but a correction to it can."""
    rows, excess = work.rows, work.vectors.white
    colour(work.factor, work.notes[w.SIZE], work.vectors.gradient, 0.0, excess)
    for row in range(work.notes[w.COUNT]):
        if is_stiff(rows, row) and rows.variances[row] and not rows.defines[row]:
            for entry in range(rows.starts[row], rows.starts[row + 1]):
                rows.forces[row] -= rows.slopes[entry] * excess[rows.columns[entry]] / rows.variances[row]
    _unbalanced(work)


@inner
def _disagreement(work: Work) -> float:
    """The squared distance from the solver's move to ours, in standard deviations or its own resolution."""
    rows, vectors, total = work.rows, work.vectors, 0.0
    for row in range(work.notes[w.COUNT]):
        gap = blur = 0.0
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            column, slope = rows.columns[entry], rows.slopes[entry]
            if not np.isnan(vectors.claimed[column]):
                gap += slope * (vectors.claimed[column] - vectors.move[column])
            blur += 1e-4 * abs(slope) * work.bounds.sizes[column]
        total += gap**2 / (rows.variances[row] + blur**2) if gap and rows.variances[row] else 0.0
    return total


@buffered
def take_step(work: Work, share: float) -> None:
    """Go this share of the move from the points. A whole step ends on its bounds exactly."""
    terms, table, vectors = work.terms, work.record.table, work.vectors
    for row in range(int(work.record.header[r.LENGTH]) + 1):
        lower, upper = terms.limits[0, min(row, 1)], terms.limits[1, min(row, 1)]
        for j in range(len(terms.order)):
            place = work.places[row, j]
            value, push = table[row, r.POINTS, j] + share * vectors.move[place], work.bounds.pushes[place]
            if push != 0 and share == 1:
                # The multiplier's sign may be mere rounding, so it cannot tell which bound holds.
                value = lower[j] if value - lower[j] <= upper[j] - value else upper[j]
            table[row, r.VALUES, j], table[row, r.PUSHES, j] = min(max(value, lower[j]), upper[j]), push
    first = work.notes[w.SIZE] - terms.states
    for j in range(0 if terms.is_local else terms.states):
        vectors.draws[r.VALUES, j] = vectors.draws[r.POINTS, j] + share * vectors.move[first + j]
