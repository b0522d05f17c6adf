"""Folds the steps that leave a window into a Gaussian for its first state: the arrival cost."""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.tape import run_tape_in
from mhe_traffic.horizon import record as r
from mhe_traffic.horizon import work as w
from mhe_traffic.horizon.assembly import assemble, evaluate, evaluate_steps, set_arguments
from mhe_traffic.horizon.cliques import regress
from mhe_traffic.horizon.costs import TO_LEAVE
from mhe_traffic.horizon.linear_step import factorise
from mhe_traffic.horizon.record import drop, is_straddled
from mhe_traffic.horizon.work import Work
from mhe_traffic.qp.buffers import buffered, inner
from mhe_traffic.qp.factor import colour, invert, roots_of, whiten
from mhe_traffic.qp.rows import RESOLUTION
from mhe_traffic.qp.vectors import add, dot, fill


@inner
def slide(work: Work, cut: int) -> int:
    """Start the window at row `cut`, with what a Kalman filter knows there. Returns any trouble.

    The filter is linearised where the window last was, so that it has the benefit of all later readings.
    """
    terms, record, vectors, notes = work.terms, work.record, work.vectors, work.notes
    is_factored = notes[w.FACTORED_STEP] == record.header[r.FIRST_STEP] + cut
    if is_factored and terms.is_local and not len(terms.rules) and not is_straddled(record, cut):
        evaluate_steps(work, terms.step, min(terms.states - terms.moving, 1), r.POINTS)
    else:
        evaluate(work, cut, r.POINTS)
        fit_draws(work, r.POINTS)
        trouble = assemble(work, cut, r.POINTS, TO_LEAVE, False)
        if trouble:
            return trouble
        factorise(work, False)
    size, last = notes[w.SIZE], work.places[cut]
    # A bound that holds something which is about to be dropped goes on pushing with the same force.
    fill(vectors.white, size, 0.0)
    for row in range(cut + 1):
        for j in range(len(last)):
            if j >= terms.states or work.places[row, j] != last[j]:
                vectors.white[work.places[row, j]] += record.table[row, r.PUSHES, j]
            vectors.white[work.places[row, j]] -= terms.penalty[j] / 2 if row else 0.0
    whiten(work.factor, size, vectors.white)
    colour(work.factor, size, vectors.white, 1.0, vectors.move)
    for rank, state in enumerate(terms.line):
        record.arrival[rank, r.MEAN] = record.table[cut, r.POINTS, state] + vectors.move[last[state]]
    if not terms.is_local:
        _set_root(work, cut)
    elif not _set_local(work, cut):
        return w.SINGULAR_ARRIVAL
    notes[w.FACTORED_STEP] = -1
    drop(record, cut)
    return w.CONVERGED


@inner
def _set_root(work: Work, row: int) -> None:
    """By modified Gram-Schmidt, which is as exact for a singular covariance as for any other."""
    line, roots, size, arrival = work.terms.line, work.covariances, work.notes[w.SIZE], work.record.arrival
    roots_of(work.factor, size, work.places[row, : len(line)], roots)
    for rank, state in enumerate(line):
        length = np.sqrt(dot(roots[state], roots[state], size))
        arrival[rank, r.MATRIX + rank] = length
        for later in range(rank + 1, len(line)):
            share = dot(roots[state], roots[line[later]], size) / length if length else 0.0
            arrival[later, r.MATRIX + rank] = share
            add(roots[line[later]], -share / length if length else 0.0, roots[state], size)


@inner
def _set_local(work: Work, cut: int) -> bool:
    """Parameters stand still within a window, so they make up for all its steps here."""
    terms, arrival, vectors = work.terms, work.record.arrival, work.vectors
    gather_covariance(work, cut, arrival)
    kept, drift = vectors.white, vectors.gradient
    for rank, state in enumerate(terms.line):
        kept[state], drift[state] = 1.0, 0.0
        if state >= terms.moving:
            slope, first = own_slope(work, state), work.record.table[0, r.POINTS, state]
            one_step, moved, squares = work.evaluated[w.STEPPED, 1, state] - first, 0.0, 0.0
            for _ in range(cut):
                kept[state], moved, squares = (
                    slope * kept[state],
                    slope * moved + one_step,
                    slope**2 * squares + 1,
                )
            arrival[rank, r.MEAN] = first + moved + kept[state] * (arrival[rank, r.MEAN] - first)
            # The step that leaves the last row has its noise from the latest estimate.
            drift[state] = np.sqrt(squares) * work.record.conditions[cut + 1, terms.inputs + state]
        for back in range(min(rank + 1, arrival.shape[1] - r.MATRIX)):
            other = terms.line[rank - back]
            arrival[rank, r.MATRIX + back] *= kept[state] * kept[other]
            arrival[rank, r.MATRIX + back] += drift[state] * drift[other] * terms.drift[rank, back]
    return regress(arrival, work.clique)


@buffered
def gather_covariance(work: Work, row: int, arrival: Array) -> None:
    """Each state's covariance with itself and those before it in line, as `regress` takes them."""
    line, places, middle = work.terms.line, work.places[row], work.notes[w.WIDTH] - 1
    if not work.notes[w.INVERTED]:
        invert(work.factor, work.notes[w.SIZE], work.notes[w.WIDTH], work.covariances)
        work.notes[w.INVERTED] = 1
    for rank in range(len(arrival)):
        place = places[line[rank]]
        for back in range(min(rank + 1, arrival.shape[1] - r.MATRIX)):
            arrival[rank, r.MATRIX + back] = work.covariances[
                place, middle + places[line[rank - back]] - place
            ]


@inner
def own_slope(work: Work, state: int) -> float:
    """Of a state's next value in itself, in the first step."""
    terms = work.terms
    for slope in range(terms.slope_starts[state], terms.slope_starts[state + 1]):
        if terms.slope_variables[slope] == state:
            return work.evaluated[w.STEPPED, 1, terms.slope_places[slope]]
    return 0.0


@buffered
def fit_draws(work: Work, field: int) -> None:
    """The draws that give the first state, as far as rounding lets them be told."""
    line, arrival, draws = work.terms.line, work.record.arrival, work.vectors.draws[field]
    for rank in range(0 if work.terms.is_local else len(line)):
        root, value = arrival[rank, r.MATRIX :], work.record.table[0, field, line[rank]]
        rest = value - arrival[rank, r.MEAN] - dot(root, draws, rank)
        blur = 1e3 * RESOLUTION * (abs(value) + np.sqrt(dot(root, root, rank)))
        draws[rank] = rest / root[rank] if abs(root[rank]) > blur else 0.0


@inner
def note_curvature(work: Work) -> None:
    """How far each function strays from its tangent, where the solved window's first state may still lie.

    With a Hessian H and that state's covariance P, the variance is ½ tr(HPHP). Those steps get it added when
    they leave, so a state that is still in doubt does not make the arrival cost sure of its own tangents.
    """
    terms, record, factor, evaluated = work.terms, work.record, work.factor, work.evaluated
    states, table, probes = terms.states, record.table, evaluated.shape[1] - terms.states
    root, draws, first = work.clique, work.vectors.gradient, work.notes[w.SIZE] - terms.states
    for probe in range(states):  # the draws come last, so their own rows of the factor give their root
        for i in range(probe, -1, -1):
            count = min(factor.reaches[first + i] - first, probe + 1) - i - 1
            draws[i] = -dot(factor.band[first + i, 1:], draws[i + 1 :], count)
            draws[i] += np.sqrt(factor.variances[first + i]) if i == probe else 0.0
        for rank, state in enumerate(terms.line):
            root[state, probe] = dot(record.arrival[rank, r.MATRIX :], draws, min(rank, probe) + 1)
    for kind in range(2):
        row = 1 if kind == w.STEPPED else 0
        for probe in range(states):
            arguments = work.arguments[probe]
            set_arguments(terms, arguments, table[0, r.POINTS], record.conditions[row], table[row, r.POINTS])
            _move_within(terms.limits, root[:states, probe], arguments)
        tape = terms.step if kind == w.STEPPED else terms.read
        run_tape_in(tape, work.registers, work.arguments[:states], evaluated[kind, probes:])
    for function in range(len(terms.slope_starts) - 1):
        results = evaluated[w.STEPPED if function < states else w.READ]
        tangent, variance = results[1 if function < states else 0], 0.0
        for probe in range(states):
            fill(draws, states, 0.0)
            for slope in range(terms.slope_starts[function], terms.slope_starts[function + 1]):
                variable, place = terms.slope_variables[slope], terms.slope_places[slope]
                change = results[probes + probe, place] - tangent[place]
                if variable < states and change != 0 and np.isfinite(change):
                    add(draws, change, root[variable], states)
            variance += dot(draws, draws, states) / 2
        record.header[r.CURVATURE + function] = variance


@inner
def _move_within(limits: Array, move: Array, state: Array) -> None:
    """Forwards or backwards, whichever the bounds cut off less."""
    cut_off = 0.0
    for j in range(len(move)):
        if move[j] != 0:
            above = min(limits[1, 1, j] - state[j], abs(move[j]))
            below = min(state[j] - limits[0, 1, j], abs(move[j]))
            cut_off += (below - above) / move[j]
    for j in range(len(move)):
        state[j] = min(
            max(state[j] + (-move[j] if cut_off > 0 else move[j]), limits[0, 1, j]), limits[1, 1, j]
        )
