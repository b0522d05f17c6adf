"""Hand a window's QP to a `Solver`, with primal and dual starts, and turn its answer into the step."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.core.estimate import Status
from mhe_traffic.horizon.assembled import NONE, defined_columns, jacobian_of, places_per_stage
from mhe_traffic.horizon.noise import regression
from mhe_traffic.horizon.residuals import OF_ARRIVAL
from mhe_traffic.horizon.to_qp import ProblemBuilder, WindowProblem
from mhe_traffic.horizon.work import Work
from mhe_traffic.qp.checked import Verdict, checked_solution
from mhe_traffic.qp.problem import Multipliers, Problem
from mhe_traffic.qp.solver import Solver


@dataclass
class Calls:
    """This sums up the QPs of one step. The `error_std` is that of the last."""

    count: int = 0
    iterations: int = 0
    seconds: float = 0.0
    error_std: float = np.nan


class PlugIn:
    """This calls one solver for one workspace.

    Attributes:
        calls: of the present step. It is None outside a step, as in the smoother.
    """

    def __init__(self, problems: ProblemBuilder, solver: Solver, inexact: bool) -> None:
        self._problems = problems
        self._solver = solver
        self._inexact = inexact
        self._dual_start = _DualStart()
        self.calls: Calls | None = None

    def solve(self, work: Work) -> None:
        """Have the solver solve the assembled QP, check its answer, and write it to `work.step`."""
        size = work.qp.n_variables
        built = self._problems.build(work, work.optimum.inequality_gradient[:size])
        is_in_z = built.z_index != NONE
        z_index = built.z_index[is_in_z]
        optimum = None
        if work.has_optimum:
            optimum = built.point.copy()
            optimum[z_index] += work.optimum.step[:size][is_in_z] / built.scale[z_index]
        built.problem.dual_start = self._dual_start.shifted(work, built)

        z, verdict = self.answer(work, built.problem, built.start, optimum)
        multipliers = _multipliers(built.problem, z, verdict)
        self._dual_start.keep(work, built, multipliers)

        step = np.zeros(size)
        step[is_in_z] = ((z - built.point) * built.scale)[z_index]
        step[is_in_z & (z <= built.problem.lower)[built.z_index]] = -np.inf
        step[is_in_z & (z >= built.problem.upper)[built.z_index]] = np.inf
        step[work.columns[: work.state.length + 1, work.data.fixed_states]] = 0.0
        step = np.clip(step, work.qp.lower[:size], work.qp.upper[:size])  # onto its bounds exactly
        work.step[:size] = _completed(work, step, is_in_z)
        if not work.has_optimum:
            work.optimum.bound_multipliers[:size] = _by_column(built, z, multipliers.constraints)

    def answer(
        self, work: Work, problem: Problem, start: Array, optimum: Array | None = None
    ) -> tuple[Array, Verdict]:
        """Return `checked_solution` of one of the step's QPs. Count it, and tell `work` how it ended."""
        calls = self.calls
        problem.inexact = self._inexact
        problem.step = work.state.last_step
        problem.iteration = calls.count + 1 if calls else 0
        z, verdict = checked_solution(self._solver, problem, start, optimum)
        work.is_unfinished = self._inexact and verdict.status != Status.SOLVED
        work.answer_error_std = verdict.error_std
        if calls:
            calls.count += 1
            calls.iterations += verdict.iterations
            calls.seconds += verdict.seconds
            calls.error_std = verdict.error_std
        return z, verdict


class _DualStart:
    """This keeps the solver's last multipliers by step, so that they slide with the window."""

    def __init__(self) -> None:
        self._first_step = 0
        self._table: Array | None = None  # (bounds or constraints, stages, places)

    def keep(self, work: Work, built: WindowProblem, multipliers: Multipliers) -> None:
        """Remember the multipliers of this problem."""
        table = self._zeros(work)
        stages, variables = np.nonzero(built.variables != NONE)
        table[0, stages, variables] = multipliers.bounds[built.variables[stages, variables]]
        has_place = built.places != NONE
        table[1].flat[built.places[has_place]] = multipliers.constraints[has_place]
        self._first_step = work.state.first_step
        self._table = table

    def shifted(self, work: Work, built: WindowProblem) -> Multipliers:
        """Return those that this problem shares with the last, and zeros for its new steps."""
        table = self._zeros(work)
        shift = work.state.first_step - self._first_step
        if self._table is not None and shift >= 0:
            shared = self._table[:, shift : shift + table.shape[1]]
            table[:, : shared.shape[1]] = shared
        # A parameter has one variable for all stages, and the first of them is no new one.
        variables, first = np.unique(built.variables, return_index=True)
        of_bounds = table[0, :, : built.variables.shape[1]].flat[first[variables != NONE]]
        return Multipliers(of_bounds, np.where(built.places != NONE, table[1].flat[built.places], 0.0))

    def _zeros(self, work: Work) -> Array:
        return np.zeros((2, work.state.length + 1, places_per_stage(work)))


def _multipliers(problem: Problem, z: Array, verdict: Verdict) -> Multipliers:
    """Return the solver's multipliers. Those of the bounds follow from the gradient, if it gives none."""
    rows = problem.constraints
    of_rows = np.zeros(len(rows or ())) if verdict.multipliers is None else verdict.multipliers
    of_bounds = verdict.bound_multipliers
    if of_bounds is None:
        of_bounds = -_active_gradient(problem, z, of_rows)
    return Multipliers(*(np.where(np.isfinite(part), part, 0.0) for part in (of_bounds, of_rows)))


def _active_gradient(problem: Problem, z: Array, multipliers: Array) -> Array:
    """Return the Lagrangian's gradient where it presses a variable against a bound, and zero elsewhere."""
    gradient = problem.gradient(z)
    if rows := problem.constraints:
        gradient += rows.A.T @ multipliers
    released = z - gradient / problem.diagonal / 2
    return gradient * (problem.clip(released) != released)


def _by_column(built: WindowProblem, z: Array, multipliers: Array) -> Array:
    """Return the (columns,) multipliers of the bounds, as `Optimum` has them."""
    problem = built.problem
    by_column = np.zeros(len(built.z_index))
    if rows := problem.constraints:
        released = rows.A @ z + multipliers * (rows.squares @ (0.5 / problem.diagonal))
        has_slack = built.slacks != NONE
        by_column[built.slacks[has_slack]] = (multipliers / -2 * (rows.clip(released) != released))[has_slack]
    columns = np.zeros(len(z), dtype=np.intp)
    columns[built.z_index[built.z_index != NONE]] = np.flatnonzero(built.z_index != NONE)
    gradient = _active_gradient(problem, z, multipliers) * (problem.lower < problem.upper)
    by_column[columns] = gradient / built.scale / 2
    return by_column


def _completed(work: Work, step: Array, is_in_z: Mask) -> Array:
    """Return `step` with the columns that z leaves out, which follow from the others."""
    defined = defined_columns(work)
    origins = work.residuals.origins[: len(defined)]
    residuals = work.qp.residuals[: len(defined)] + jacobian_of(work) @ step
    is_slack = (origins >= 0) & (defined != NONE) & ~is_in_z[defined]
    step[defined[is_slack]] = residuals[is_slack]
    first_noise = work.columns[0, work.data.n_states : work.data.n_states + work.data.n_noises]
    step[first_noise] = -work.current.point[first_noise]  # no step leads to stage 0, so its noise is zero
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
