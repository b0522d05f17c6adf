"""A linearised window as a `Problem` for any solver, and that solver's answer as forces on the window."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.constraint import Constraint
from mhe_traffic.core.errors import SolveError
from mhe_traffic.horizon import record as r
from mhe_traffic.horizon import work as w
from mhe_traffic.horizon.statement import Statement
from mhe_traffic.horizon.step_noise import regression
from mhe_traffic.horizon.work import Work
from mhe_traffic.qp.pattern import Pattern
from mhe_traffic.qp.problem import Problem
from mhe_traffic.qp.solver import Solver, checked_solution
from mhe_traffic.qp.states import StateLayout

_EXACT_NAMES = {
    w.OF_ARRIVAL: "what is known exactly of the first state",
    w.OF_MODEL: "the model without noise",
    w.OF_READING: "an exact reading",
}


class Stated(NamedTuple):
    """A problem with its start, and how it stands to the window's own variables.

    Attributes:
        variables: for each of the window's, its place in z, or −1.
        scale: of each z.
        slacks: for each row of the constraints, the window's variable that it bounds, or −1.
    """

    problem: Problem
    start: Array
    variables: Indices
    scale: Array
    slacks: Indices


class _Rows(NamedTuple):
    """In z: each costs (A z − target)² / variance."""

    A: sp.csr_matrix
    targets: Array
    variances: Array
    origins: Indices
    slacks: Indices


class ProblemForm:
    """z holds the scaled states row by row, then the parameters, then noise and soft constraints' slacks.

    Hard constraints, and rows without variance, are the problem's `constraints`.
    """

    def __init__(self, statement: Statement) -> None:
        self._statement = statement
        self._pattern: Pattern | None = None

    def solve(self, work: Work, solver: Solver) -> None:
        """Set the move and the pushes that the solver claims."""
        problem, start, variables, scale, slacks = self.stated(work)
        z, multipliers = checked_solution(solver, problem, start)
        size, is_kept, gradient = len(variables), variables >= 0, problem.gradient(z)
        pushes = work.vectors.claimed_pushes[:size]
        pushes[:] = 0
        if rows := problem.constraints:
            gradient += rows.A.T @ multipliers
            free = rows.A @ z + multipliers * (rows.squares @ (0.5 / problem.diagonal))
            pushes[slacks[slacks >= 0]] = (multipliers / -2 * (rows.clip(free) != free))[slacks >= 0]
        free = z - gradient / problem.diagonal / 2
        places = np.zeros(len(z), dtype=np.intp)
        places[variables[is_kept]] = np.flatnonzero(is_kept)
        pushes[places] = gradient * (problem.clip(free) != free) / scale / 2
        work.vectors.claimed[:size] = np.where(
            is_kept, (z * scale)[variables] - work.vectors.point[:size], np.nan
        )

    def stated(self, work: Work) -> Stated:
        """Of the rows that `work` holds."""
        terms, size, length = work.terms, work.notes[w.SIZE], work.record.length
        places, point = work.places[: length + 1], work.vectors.point[:size]
        table = self._numbered(work)
        count, is_kept = int(table.max()) + 1, table >= 0
        variables, (scale, start, q) = np.full(size, -1), np.zeros((3, count))
        variables[places] = table
        scale[table[is_kept]] = np.broadcast_to(terms.scale, table.shape)[is_kept]
        start[table[is_kept]] = point[places[is_kept]]
        np.add.at(q, variables[variables >= 0], 2 * work.vectors.linear[:size][variables >= 0])
        limits = np.zeros((2, count))
        limits[:, table[is_kept]] = terms.limits[:, np.minimum(np.arange(length + 1), 1)][:, is_kept]

        rows = self._rows(work, variables, scale)
        is_exact = rows.variances == 0
        A, weights = rows.A[~is_exact], 1 / rows.variances[~is_exact]
        weighted = A.T @ sp.diags(weights)
        marks = sp.csr_matrix((np.ones(A.nnz), A.indices, A.indptr), A.shape)
        together, ranks = (marks.T @ marks).tocoo(), np.zeros(count)
        ranks[variables[variables >= 0]] = np.flatnonzero(variables >= 0)
        pattern = Pattern(count, together.row, together.col, [np.argsort(ranks)])
        if self._pattern is None or not pattern.same_as(self._pattern):
            self._pattern = pattern
        constraints, slacks = self._constraints(_Rows(*(part[is_exact] for part in rows)))
        problem = Problem.on_pattern(
            self._pattern,
            self._pattern.values_of(weighted @ A),
            q * scale - 2 * (weighted @ rows.targets[~is_exact]),
            limits[0] / scale,
            limits[1] / scale,
            constraints,
            StateLayout(table[:, : terms.states], terms.scale[: terms.states]),
        )
        problem.has_minimum = True
        return Stated(problem, problem.clip(start / scale), variables, scale, slacks)

    def _numbered(self, work: Work) -> Indices:
        """(rows, variables): each one's place in z, or −1."""
        terms, rows, states = work.terms, work.record.length + 1, work.terms.states
        is_shared = np.arange(states) >= terms.moving
        if self._may_share.any():
            stds = work.record.conditions[1:rows, terms.inputs : terms.inputs + states]
            is_shared |= self._may_share & ~stds.any(axis=0)
        table, moving = np.full((rows, len(terms.order)), -1), np.flatnonzero(~is_shared)
        table[:, moving] = np.arange(rows * len(moving)).reshape(rows, -1)
        table[:, np.flatnonzero(is_shared)] = rows * len(moving) + np.arange(is_shared.sum())
        slacks = terms.rules[terms.rules[:, w.SOFTNESS] > 0, w.SLACK].astype(np.intp)
        others = np.r_[states : states + terms.noises, slacks[slacks >= 0]].astype(np.intp)
        table[1:, others] = (
            table.max() + 1 + np.arange((rows - 1) * len(others)).reshape(rows - 1, len(others))
        )
        return table

    @cached_property
    def _may_share(self) -> Mask:
        """The parameters that the model leaves as they are. Without noise, each needs one variable only."""
        statement, model = self._statement, self._statement.model
        is_parameter = np.arange(model.n_states) >= model.n_states - model.n_parameters
        if statement.is_local or statement.n_noises or not model.n_parameters:
            return np.zeros_like(is_parameter)
        state = model.clip(statement.mean + 0.1 * statement.scale)
        return is_parameter & (model.step(state, np.ones(model.n_inputs)) == state)

    def _rows(self, work: Work, variables: Indices, scale: Array) -> _Rows:
        rows, count, size = work.rows, work.notes[w.COUNT], len(variables)
        starts, origins = rows.starts[: count + 1], work.losses.origins[:count]
        columns, slopes = rows.columns[: starts[-1]], rows.slopes[: starts[-1]]
        targets = sp.csr_matrix((slopes, columns, starts), (count, size)) @ work.vectors.point[:size]
        places, is_kept = variables[columns], variables[columns] >= 0
        entries = np.arange(count).repeat(np.diff(starts))[is_kept], places[is_kept]
        A = sp.csr_matrix((slopes[is_kept] * scale[places[is_kept]], entries), (count, len(scale)))
        variances = rows.variances[:count]
        variances = variances * (work.losses.variances[:count] > 0)
        defined = rows.columns[starts[:-1]]
        defines_other = rows.defines[:count] & (variables[defined] < 0)
        is_hard = defines_other & (origins >= 0) & (variances == 0)
        is_root = (origins == w.OF_ARRIVAL) & (not work.terms.is_local)
        all_rows = _Rows(A, targets - rows.misses[:count], variances, origins, np.where(is_hard, defined, -1))
        kept = _Rows(*(part[(is_hard | ~defines_other) & ~is_root] for part in all_rows))
        if work.terms.is_local:
            return kept
        arrival, first = work.record.arrival, variables[work.places[0, work.terms.line]]
        weights, variances = regression(arrival[:, r.MATRIX :])
        picks = sp.csr_matrix((scale[first], (np.arange(len(first)), first)), (len(first), len(scale)))
        own = (
            weights @ arrival[:, r.MEAN],
            variances,
            np.full(len(first), w.OF_ARRIVAL),
            np.full(len(first), -1),
        )
        both = sp.vstack([kept.A, sp.csr_matrix(weights) @ picks], "csr")
        columns_of_both: list[Any] = [
            np.r_[first, second] for first, second in zip(kept[1:], own, strict=True)
        ]
        return _Rows(both, *columns_of_both)

    def _constraints(self, exact: _Rows) -> tuple[Constraint | None, Indices]:
        rules, has_slack = self._statement.rules, exact.slacks >= 0
        lower, upper = exact.targets.copy(), exact.targets.copy()
        lower[has_slack] += rules.lower[exact.origins[has_slack]]
        upper[has_slack] += rules.upper[exact.origins[has_slack]]
        names = np.array(
            [_EXACT_NAMES.get(origin) or rules.names[origin] for origin in exact.origins.tolist()]
        )
        has_slope = abs(exact.A) @ np.ones(exact.A.shape[1]) > 0
        if (is_lost := ~has_slope & (exact.origins >= 0) & ((lower > 0) | (upper < 0))).any():
            raise SolveError(
                f"'{names[is_lost][0]}' fails and has no slope here; it cannot be met, or needs another prior"
            )
        kept = np.flatnonzero(has_slope)[::-1]
        kept = kept[np.argsort(exact.origins[kept], kind="stable")]
        if not len(kept):
            return None, kept
        return Constraint(exact.A[kept], lower[kept], upper[kept], name=names[kept].tolist()), exact.slacks[
            kept
        ]
