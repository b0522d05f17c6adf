"""State a window's QP as a `Problem` for any solver."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.constraint import Constraint
from mhe_traffic.core.errors import SolveError
from mhe_traffic.horizon.assembled import NONE, defined_columns, jacobian_of, places_of_rows
from mhe_traffic.horizon.formulation import Formulation
from mhe_traffic.horizon.noise import regression
from mhe_traffic.horizon.residuals import OF_ARRIVAL, OF_FIXED_STATE, OF_MODEL, OF_READING
from mhe_traffic.horizon.work import DYNAMICS, Work
from mhe_traffic.linalg.least_squares import RESOLUTION
from mhe_traffic.linalg.pattern import Pattern
from mhe_traffic.qp.problem import Problem, StateLayout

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
        variables: (stages, variables) likewise.
        scale: of each z.
        slacks: for each row of the problem's constraints, the column of its slack, if it has one.
        places: of those rows, as `places_of_rows` gives them.
    """

    problem: Problem
    point: Array
    z_index: Indices
    variables: Indices
    scale: Array
    slacks: Indices
    places: Indices

    @property
    def start(self) -> Array:
        """Return the linearisation point, within the bounds."""
        return self.problem.clip(self.point)


class _Rows(NamedTuple):
    """Each of these rows costs (A z − target)² / variance. The last two are as in `WindowProblem`."""

    A: sp.csr_matrix
    targets: Array
    variances: Array
    origins: Indices
    slacks: Indices
    places: Indices

    def select(self, which: Mask) -> "_Rows":
        """Return some of the rows."""
        return _Rows._make(field[which] for field in self)  # type: ignore[index]


class ProblemBuilder:
    """z holds the scaled states stage by stage, then the parameters, then noise and soft constraints' slacks.

    Hard constraints, and rows without variance, are the problem's `constraints`.
    """

    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation
        self._pattern: Pattern | None = None

    def build(self, work: Work, inequality_gradient: Array) -> WindowProblem:
        """State the assembled QP. Its inequalities count by their multipliers: (columns,) as in `Optimum`."""
        data = work.data
        size = work.qp.n_variables
        linear = work.qp.linear[:size] - inequality_gradient
        table = self._number_variables(work)
        is_in_z = table != NONE
        count = int(table.max()) + 1
        z_index = np.full(size, NONE)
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
        exact = rows.select(rows.variances == 0)
        constraints, listed = self._constraints(exact)
        pattern = self._pattern_of(squares.A, z_index)
        kept = z_index != NONE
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
        problem.step = work.state.last_step
        # The cutting planes' linear term is zero where the window is linearised.
        planes = 2 * inequality_gradient[kept] @ work.current.point[:size][kept]
        problem.constant = float(
            np.sum(squares.targets**2 / squares.variances) + planes + _huber_excess(work)
        )
        point = in_z(work.current.point[work.columns[: len(table)]]) / scale
        return WindowProblem(
            problem, point, z_index, table, scale, exact.slacks[listed], exact.places[listed]
        )

    def _number_variables(self, work: Work) -> Indices:
        """Return each variable's index in z, as (stages, variables)."""
        data = work.data
        stages = work.state.length + 1
        is_shared = (np.arange(data.n_states) >= data.n_moving) | self._is_constant(work)
        moving = np.flatnonzero(~is_shared)
        table = np.full((stages, len(data.order)), NONE)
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
        columns[z_index[z_index != NONE]] = np.flatnonzero(z_index != NONE)
        pattern = Pattern(A.shape[1], together.row, together.col, [np.argsort(columns)])
        if self._pattern is None or not pattern.same_as(self._pattern):
            self._pattern = pattern
        return self._pattern

    def _constraints(self, exact: _Rows) -> tuple[Constraint | None, Indices]:
        """Return the rows without variance as constraints, and the number of each among `exact`."""
        constraints = self._formulation.constraints
        has_slack = exact.slacks != NONE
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
        return rows, kept


def _huber_excess(work: Work) -> float:
    """Return by how much the Huber loss exceeds the reweighted squares, where the window is linearised."""
    count = work.residuals.count
    limits = work.residuals.multiplier_limits[:count]
    is_robust = limits < np.inf
    added_variances = (work.qp.variances[:count] - work.residuals.variances[:count])[is_robust]
    return float(limits[is_robust] ** 2 @ added_variances)


def _rows_in_z(work: Work, z_index: Indices, scale: Array, linear: Array) -> _Rows:
    count = work.qp.n_rows
    jacobian = jacobian_of(work)
    entries = jacobian.tocoo()
    kept = z_index[entries.col] != NONE
    columns = z_index[entries.col[kept]]
    origins = work.residuals.origins[:count]
    variances = work.qp.variances[:count] * (work.residuals.variances[:count] > 0)
    defined = defined_columns(work)
    defines_eliminated = (defined != NONE) & (z_index[defined] == NONE)
    is_hard_inequality = defines_eliminated & (origins >= 0) & (variances == 0)
    rows = _Rows(
        sp.csr_matrix(
            (entries.data[kept] * scale[columns], (entries.row[kept], columns)), (count, len(scale))
        ),
        jacobian @ work.current.point[: len(z_index)] - work.qp.residuals[:count],
        variances,
        origins,
        np.where(is_hard_inequality, defined, NONE),
        places_of_rows(work),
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
    A = sp.csr_matrix(weights) @ picks
    return _Rows(A, weights @ mean, variances, origins, np.full(states, NONE), work.data.state_order)
