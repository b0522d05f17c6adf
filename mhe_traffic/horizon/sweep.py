"""Smooths a run of windows from the last to the first."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, sums_at
from mhe_traffic.core.errors import SolveError
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.horizon import record as r
from mhe_traffic.horizon import work as w
from mhe_traffic.horizon.arrival import gather_covariance
from mhe_traffic.horizon.cliques import regress
from mhe_traffic.horizon.costs import INSTANT, MEANS, NEWEST
from mhe_traffic.horizon.linear_step import factorise
from mhe_traffic.horizon.posterior import OutputTerms, Posterior
from mhe_traffic.horizon.record import Record
from mhe_traffic.horizon.work import Work
from mhe_traffic.horizon.workspace import Workspace
from mhe_traffic.qp.factor import by_normal_equations, clear, rotate_in, whiten


class _Later(NamedTuple):
    """What later readings tell of a state: the cost (rows · x − targets)² / variances + 2 force · x.

    The columns of the rows are the states in line.
    """

    rows: sp.csr_matrix
    targets: Array
    variances: Array
    force: Array


def segment_of(record: Record, last_step: int) -> Record:
    """The steps of a window up to this one, with the readings that leave with them."""
    cut, readings = last_step - record.first_step, record.readings
    readings = readings[2 * readings[:, r.ROW] - readings[:, r.SPAN] <= 2 * cut]
    rows = {"table": record.table[: cut + 1].copy(), "conditions": record.conditions[: cut + 1].copy()}
    return record.changed(record.first_step, readings=readings, **rows)


def sweep_back(workspace: Workspace, outputs: OutputTerms, windows: Sequence[Record]) -> Iterator[Estimate]:
    """One estimate per window, from the last; each window starts where the one before it ends.

    Each is solved with what all later readings tell of its last state. On a linear model this is the
    Rauch-Tung-Striebel smoother.
    """
    size = workspace.statement.model.n_states
    later = _Later(sp.csr_matrix((0, size)), np.empty(0), np.empty(0), np.zeros(size))
    for window in reversed(windows):
        workspace.load(window)
        work = workspace.work
        if window is windows[-1]:
            work.record.table[:, r.POINTS] = work.record.table[:, r.VALUES]
        try:
            workspace.evaluate(r.POINTS)
            workspace.assemble(r.POINTS)
            states, later = (_solve_locally if work.terms.is_local else _solve_exactly)(workspace, later)
        except SolveError as error:
            raise SolveError(error.reason, window.last_step) from None
        yield Estimate(window.last_step, states, Posterior(outputs, work, window, states, slice(None)).spread)


def _solve_exactly(workspace: Workspace, later: _Later) -> tuple[Array, _Later]:
    """The backward information filter: without the arrival cost, the factor ends in the rows to pass on."""
    work = workspace.work
    factor, rows, size, count, line = (
        work.factor,
        work.rows,
        work.notes[w.SIZE],
        work.notes[w.COUNT],
        work.terms.line,
    )
    places, origins = work.places[0, line], work.losses.origins[:count]
    # The window before holds its own last row to the hard equalities.
    is_first = (origins >= 0) & ~rows.defines[:count] & (rows.columns[rows.starts[:count]] >= places[0])
    rows.turns[:count][is_first | (origins == w.OF_ARRIVAL)] = NEWEST
    work.vectors.linear[work.places[work.record.length, : len(line)]] += later.force
    work.notes[w.COUNT] = count = _add_to_last_row(work, later)
    clear(factor, size)
    for turn in INSTANT, MEANS:
        rotate_in(factor, rows, count, turn, False)
    known = np.flatnonzero(factor.variances[places] < np.inf)
    triangle = np.zeros((len(known), len(line)))
    for row, rank in zip(triangle, known, strict=True):
        row[rank:] = factor.band[places[rank], : len(line) - rank]
    targets, variances = (
        factor.targets[places[known]] + triangle @ work.vectors.point[places],
        factor.variances[places[known]],
    )
    rotate_in(factor, rows, count, NEWEST, False)
    states = workspace.solve()
    forces = work.vectors.linear - work.bounds.pushes
    whiten(factor, places[0], forces)  # which passes those on later variables to the first state
    return states, _Later(sp.csr_matrix(triangle), targets, variances, forces[work.places[0, : len(line)]])


def _solve_locally(workspace: Workspace, later: _Later) -> tuple[Array, _Later]:
    """Later readings move a window by a force alone: that with which the next pulls at its arrival cost.

    For the spread, they tell what the smoothed first state's information exceeds the arrival cost's by.
    """
    work = workspace.work
    terms, rows, arrival, length = work.terms, work.rows, work.record.arrival, work.record.length
    size, width, count = work.notes[[w.SIZE, w.WIDTH, w.COUNT]]
    slopes = workspace.statement.slopes.diagonal()[terms.moving : terms.states].astype(np.intp)
    kept = np.r_[np.ones(terms.moving), (work.evaluated[w.STEPPED, 1, slopes] * (slopes > 0)) ** length]
    work.vectors.linear[work.places[length, : terms.states]] += later.force * kept
    factorise(work, False)
    states = workspace.solve()
    first = count - terms.states
    entries = slice(rows.starts[first], rows.starts[count])
    pulls = rows.slopes[entries] * rows.forces[first:count].repeat(np.diff(rows.starts[first : count + 1]))
    force = -sums_at(rows.columns[entries], pulls, size)[work.places[0, : terms.states]]

    if not by_normal_equations(work.factor, size, width, rows, _add_to_last_row(work, later), NEWEST):
        factorise(work, False)  # a difference of local approximations can be indefinite; the spread errs wide
    smoothed = arrival.copy()
    gather_covariance(work, 0, smoothed)
    both = np.r_[smoothed if regress(smoothed, work.clique) else arrival, arrival][:, r.MATRIX :]
    variances = both[:, 0] * np.repeat([1, -1], terms.states)
    both[:, 0] = 1
    row, back = both.nonzero()
    parts = both[row, back], row % terms.states - back, np.r_[0, np.bincount(row).cumsum()]
    return states, _Later(sp.csr_matrix(parts, (len(both), terms.states)), 0 * variances, variances, force)


def _add_to_last_row(work: Work, later: _Later) -> int:
    """Returns how many rows there then are."""
    rows, count, places = (
        work.rows,
        int(work.notes[w.COUNT]),
        work.places[work.record.length, work.terms.line],
    )
    new, first = slice(count, count + len(later.variances)), rows.starts[count]
    entries = slice(first, first + later.rows.nnz)
    rows.starts[new.start : new.stop + 1] = first + later.rows.indptr
    rows.columns[entries], rows.slopes[entries] = places[later.rows.indices], later.rows.data
    rows.misses[new], rows.variances[new] = (
        later.rows @ work.vectors.point[places] - later.targets,
        later.variances,
    )
    rows.turns[new], rows.defines[new], rows.floors[new], work.losses.origins[new] = (
        INSTANT,
        False,
        0,
        w.OF_READING,
    )
    work.losses.variances[new] = later.variances
    return new.stop
