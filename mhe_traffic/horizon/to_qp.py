"""State a window's QP as a `Problem` for any solver, and turn that solver's answer into the step."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.constraint import Constraint
from mhe_traffic.core.errors import SolveError
from mhe_traffic.horizon.formulation import Formulation
from mhe_traffic.horizon.noise import regression
from mhe_traffic.horizon.residuals import OF_ARRIVAL, OF_FIXED_STATE, OF_MODEL, OF_READING
from mhe_traffic.horizon.work import DYNAMICS, Work
from mhe_traffic.linalg.least_squares import RESOLUTION
from mhe_traffic.linalg.pattern import Pattern
from mhe_traffic.qp.checked import checked_solution
from mhe_traffic.qp.problem import Problem, StateLayout
from mhe_traffic.qp.solver import Solver

_NONE = -1  # in place of an index
_EQUALITY_NAMES = {
    OF_ARRIVAL: "what is known exactly of the first state",
    OF_MODEL: "the model without noise",
    OF_READING: "an exact reading",
}


class WindowProblem(NamedTuple):
    """This is a problem, with how its variables z stand to the QP's columns.

    Attributes:
        point: z where the window is linearised.
        z_index: (columns,) each one's index in z. ξ and the slacks of hard constraints have none.
        scale: of each z.
        slacks: for each row of the problem's constraints, the column of its slack, if it has one.
    """

    problem: Problem
    point: Array
    z_index: Indices
    scale: Array
    slacks: Indices

    @property
    def start(self) -> Array:
        """Return the linearisation point, within the bounds."""
        return self.problem.clip(self.point)


class _Rows(NamedTuple):
    """Each of these rows costs (A z − target)² / variance. `slacks` is as in `WindowProblem`."""

    A: sp.csr_matrix
    targets: Array
    variances: Array
    origins: Indices
    slacks: Indices

    def select(self, which: Mask) -> "_Rows":
        """Return some of the rows."""
        return _Rows(
            self.A[which], self.targets[which], self.variances[which], self.origins[which], self.slacks[which]
        )


class ProblemBuilder:
    """z holds the scaled states stage by stage, then the parameters, then noise and soft constraints' slacks.

    Hard constraints, and rows without variance, are the problem's `constraints`.
    """

    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation
        self._pattern: Pattern | None = None

    def solve(self, work: Work, solver: Solver) -> None:
        """Have `solver` solve the QP, check its answer, and write it to `work.step`."""
        size = work.qp.n_variables
        built = self.build(work, work.qp.linear[:size] - work.optimum.inequality_gradient[:size])
        is_in_z = built.z_index != _NONE
        z_index = built.z_index[is_in_z]
        optimum = None
        if work.has_optimum:
            optimum = built.point.copy()
            optimum[z_index] += work.optimum.step[:size][is_in_z] / built.scale[z_index]
        z, multipliers = checked_solution(solver, built.problem, built.start, optimum)
        step = np.zeros(size)
        step[is_in_z] = ((z - built.point) * built.scale)[z_index]
        step[is_in_z & (z <= built.problem.lower)[built.z_index]] = -np.inf
        step[is_in_z & (z >= built.problem.upper)[built.z_index]] = np.inf
        step[work.columns[: work.state.length + 1, work.data.fixed_states]] = 0.0
        step = np.clip(step, work.qp.lower[:size], work.qp.upper[:size])  # onto its bounds exactly
        work.step[:size] = _completed(work, step, is_in_z)
        if not work.has_optimum:
            work.optimum.bound_multipliers[:size] = _bound_multipliers(built, z, multipliers)

    def build(self, work: Work, linear: Array) -> WindowProblem:
        """State the assembled QP, with `linear`: (columns,) in place of its own linear term."""
        data = work.data
        size = work.qp.n_variables
        table = self._number_variables(work)
        is_in_z = table != _NONE
        count = int(table.max()) + 1
        z_index = np.full(size, _NONE)
        z_index[work.columns[: len(table)]] = table

        def in_z(by_stage: Array) -> Array:
            vector = np.zeros(count)
            vector[table[is_in_z]] = np.broadcast_to(by_stage, table.shape)[is_in_z]
            return vector

        scale = in_z(data.scale)
        first_or_later = np.minimum(np.arange(len(table)), 1)
        rows = _rows_in_z(work, z_index, scale, linear)
        squares = rows.select(rows.variances > 0)
        weighted = squares.A.T @ sp.diags(1 / squares.variances)
        constraints, slacks = self._constraints(rows.select(rows.variances == 0))
        pattern = self._pattern_of(squares.A, z_index)
        kept = z_index != _NONE
        problem = Problem.on_pattern(
            pattern,
            pattern.values_of(weighted @ squares.A),
            2 * (np.bincount(z_index[kept], linear[kept], count) * scale - weighted @ squares.targets),
            in_z(data.lower[first_or_later]) / scale,
            in_z(data.upper[first_or_later]) / scale,
            constraints,
            StateLayout(table[:, : data.n_states], data.scale[: data.n_states]),
        )
        problem.has_minimum = True
        point = in_z(work.current.point[work.columns[: len(table)]]) / scale
        return WindowProblem(problem, point, z_index, scale, slacks)

    def _number_variables(self, work: Work) -> Indices:
        """Return each variable's index in z, as (stages, variables)."""
        data = work.data
        stages = work.state.length + 1
        is_shared = (np.arange(data.n_states) >= data.n_moving) | self._is_constant(work)
        moving = np.flatnonzero(~is_shared)
        table = np.full((stages, len(data.order)), _NONE)
        table[:, moving] = np.arange(stages * len(moving)).reshape(stages, -1)
        table[:, np.flatnonzero(is_shared)] = stages * len(moving) + np.arange(is_shared.sum())
        soft_slacks = data.slacks[(data.constraint_variances > 0) & (data.slacks >= 0)]
        others = np.r_[data.n_states + np.arange(data.n_noises), soft_slacks]
        numbers = np.arange((stages - 1) * len(others)).reshape(stages - 1, len(others))
        table[1:, others] = table.max() + 1 + numbers
        return table

    def _is_constant(self, work: Work) -> Mask:
        """Mark the parameters that this window leaves as they are, which need one variable only."""
        data = work.data
        length = work.state.length
        jacobian_index = self._formulation.functions.jacobian_index
        results = work.current.results[DYNAMICS, :length]
        is_constant = np.zeros(data.n_states, bool)
        if data.n_noises or data.is_banded:
            return is_constant
        for j in range(data.n_states - self._formulation.model.n_parameters, data.n_states):
            entries = slice(jacobian_index.indptr[j], jacobian_index.indptr[j + 1])
            is_own = jacobian_index.indices[entries] == j
            is_constant[j] = (
                is_own.any()
                and not work.state.noise_std[1 : length + 1, j].any()
                and np.allclose(results[:, jacobian_index.data[entries]], is_own, rtol=0, atol=RESOLUTION)
                and np.allclose(results[:, j], work.current.point[work.columns[:length, j]], RESOLUTION, 0)
            )
        return is_constant

    def _pattern_of(self, A: sp.csr_matrix, z_index: Indices) -> Pattern:
        """Return the pattern of AᵀA, and the same object for as long as it stays the same."""
        marks = sp.csr_matrix((np.ones(A.nnz), A.indices, A.indptr), A.shape)
        together = (marks.T @ marks).tocoo()
        columns = np.zeros(A.shape[1])
        columns[z_index[z_index != _NONE]] = np.flatnonzero(z_index != _NONE)
        pattern = Pattern(A.shape[1], together.row, together.col, [np.argsort(columns)])
        if self._pattern is None or not pattern.same_as(self._pattern):
            self._pattern = pattern
        return self._pattern

    def _constraints(self, exact: _Rows) -> tuple[Constraint | None, Indices]:
        constraints = self._formulation.constraints
        has_slack = exact.slacks != _NONE
        lower = exact.targets.copy()
        upper = exact.targets.copy()
        lower[has_slack] += constraints.lower[exact.origins[has_slack]]
        upper[has_slack] += constraints.upper[exact.origins[has_slack]]
        names = np.array([_EQUALITY_NAMES.get(i) or constraints.names[i] for i in exact.origins.tolist()])
        has_gradient = abs(exact.A) @ np.ones(exact.A.shape[1]) > 0
        if (is_lost := ~has_gradient & (exact.origins >= 0) & ((lower > 0) | (upper < 0))).any():
            raise SolveError(
                f"'{names[is_lost][0]}' fails and has no gradient here; "
                "it cannot be met, or needs another prior"
            )
        kept = np.flatnonzero(has_gradient)[::-1]
        kept = kept[np.argsort(exact.origins[kept], kind="stable")]
        if not len(kept):
            return None, kept
        rows = Constraint(exact.A[kept], lower[kept], upper[kept], name=names[kept].tolist())
        return rows, exact.slacks[kept]


def _jacobian(work: Work) -> sp.csr_matrix:
    qp = work.qp
    starts = qp.starts[: qp.n_rows + 1]
    entries = qp.jacobian[: starts[-1]], qp.columns[: starts[-1]], starts
    return sp.csr_matrix(entries, (qp.n_rows, qp.n_variables), copy=True)


def _defined_columns(work: Work) -> Indices:
    """Return for each row, the column that it defines, or else `_NONE`."""
    qp = work.qp
    return np.where(qp.defines[: qp.n_rows], qp.columns[qp.starts[: qp.n_rows]], _NONE)


def _rows_in_z(work: Work, z_index: Indices, scale: Array, linear: Array) -> _Rows:
    count = work.qp.n_rows
    jacobian = _jacobian(work)
    entries = jacobian.tocoo()
    kept = z_index[entries.col] != _NONE
    columns = z_index[entries.col[kept]]
    origins = work.residuals.origins[:count]
    variances = work.qp.variances[:count] * (work.residuals.variances[:count] > 0)
    defined = _defined_columns(work)
    defines_eliminated = (defined != _NONE) & (z_index[defined] == _NONE)
    is_hard_inequality = defines_eliminated & (origins >= 0) & (variances == 0)
    rows = _Rows(
        sp.csr_matrix(
            (entries.data[kept] * scale[columns], (entries.row[kept], columns)), (count, len(scale))
        ),
        jacobian @ work.current.point[: len(z_index)] - work.qp.residuals[:count],
        variances,
        origins,
        np.where(is_hard_inequality, defined, _NONE),
    )
    is_needed = (is_hard_inequality | ~defines_eliminated) & (origins != OF_FIXED_STATE)
    if work.data.is_banded:
        return rows.select(is_needed)
    rows = rows.select(is_needed & (origins != OF_ARRIVAL))
    arrival = _dense_arrival_in_z(work, z_index, scale, linear)
    vectors = (np.concatenate(pair) for pair in zip(rows[1:], arrival[1:], strict=True))
    return _Rows._make([sp.vstack([rows.A, arrival.A], "csr"), *vectors])


def _dense_arrival_in_z(work: Work, z_index: Indices, scale: Array, linear: Array) -> _Rows:
    """State the dense arrival cost without ξ. A linear term in ξ moves the mean."""
    states = work.data.n_states
    root = work.state.arrival_matrix
    mean = work.state.arrival_mean - root @ linear[-states:]
    first = z_index[work.columns[0, work.data.state_order]]
    picks = sp.csr_matrix((scale[first], (np.arange(states), first)), (states, len(scale)))
    weights, variances = regression(root)
    origins = np.full(states, OF_ARRIVAL)
    return _Rows(sp.csr_matrix(weights) @ picks, weights @ mean, variances, origins, np.full(states, _NONE))


def _completed(work: Work, step: Array, is_in_z: Mask) -> Array:
    """Return `step` with the columns that z leaves out, which follow from the others."""
    defined = _defined_columns(work)
    origins = work.residuals.origins[: len(defined)]
    residuals = work.qp.residuals[: len(defined)] + _jacobian(work) @ step
    is_slack = (origins >= 0) & (defined != _NONE) & ~is_in_z[defined]
    step[defined[is_slack]] = residuals[is_slack]
    if not work.data.is_banded:
        states = work.data.n_states
        root = work.state.arrival_matrix
        # Where the first state is known exactly, it says nothing of ξ.
        is_uncertain = regression(root)[1] > 0
        whitened = np.where(
            is_uncertain, 0.0, work.optimum.step[len(step) - states : len(step)] * work.has_optimum
        )
        rest = residuals[origins == OF_ARRIVAL][:states] - root @ whitened
        whitened[is_uncertain] = solve_triangular(
            root[np.ix_(is_uncertain, is_uncertain)], rest[is_uncertain], lower=True
        )
        step[-states:] = whitened
    return step


def _bound_multipliers(built: WindowProblem, z: Array, multipliers: Array) -> Array:
    """Return the (columns,) multipliers of the bounds, as `Optimum` has them."""
    problem = built.problem
    by_column = np.zeros(len(built.z_index))
    gradient = problem.gradient(z)
    if rows := problem.constraints:
        gradient += rows.A.T @ multipliers
        released = rows.A @ z + multipliers * (rows.squares @ (0.5 / problem.diagonal))
        has_slack = built.slacks != _NONE
        by_column[built.slacks[has_slack]] = (multipliers / -2 * (rows.clip(released) != released))[has_slack]
    released = z - gradient / problem.diagonal / 2
    is_active = (problem.clip(released) != released) & (problem.lower < problem.upper)
    columns = np.zeros(len(z), dtype=np.intp)
    columns[built.z_index[built.z_index != _NONE]] = np.flatnonzero(built.z_index != _NONE)
    by_column[columns] = gradient * is_active / built.scale / 2
    return by_column
