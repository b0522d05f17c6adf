"""Minimise a user's own cost, which is written in CVXPY, in place of the window's squares.

CVXPY solves each linearised window, for the standardised residuals e and the states x. Its duals are the
cost's subgradients ψ = ∂/∂e and s = ∂/∂x at the optimum, which count the user's constraints too. So

    ‖e + shift‖² + s · x,   with shift = ψ / 2 − e at the optimum,

has the same optimum, and the same multipliers for the model's bounds. These are the pseudo-observations of
robust regression (Huber 1981, section 7.8). The assembled QP is changed to that, and the usual iteration goes
on with it: the line search, the stop test and the record of past bounds. With squares, nothing changes.

The arrival cost and the covariance stay quadratic. In them a reading has the weight ψ / 2e, as in iteratively
reweighted least squares, but at most 1.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.horizon.assembled import compressed_rows, places_of_rows, places_per_stage
from mhe_traffic.horizon.damping import Linearisation, proximal_weights
from mhe_traffic.horizon.residuals import OF_ARRIVAL, OF_MODEL, OF_READING
from mhe_traffic.horizon.work import Work
from mhe_traffic.qp.export import within
from mhe_traffic.qp.optimality import ACCEPTED_ERROR_STD
from mhe_traffic.qp.solver import Solver
from mhe_traffic.qp.solvers.banded.solver import BandedSolver
from mhe_traffic.qp.solvers.cvxpy import CvxpySolver

# The cost counts squared standard deviations, so Clarabel's gap is absolute. A relative one would pass
# anything beside a gross outlier. Within the reduced tolerances it says "inaccurate", but is near enough.
_SETTINGS = {
    "tol_gap_abs": (ACCEPTED_ERROR_STD / 10) ** 2,
    "tol_gap_rel": 1e-14,
    "tol_infeas_rel": 1e-16,
    "reduced_tol_gap_abs": ACCEPTED_ERROR_STD**2,
    "reduced_tol_gap_rel": 1e-8,
    "reduced_tol_feas": 1e-6,
}


class Terms(NamedTuple):
    """An `objective` is written with these CVXPY expressions.

    The last three are vectors of linearised residuals over their standard deviations, in the order of time.
    Correlated errors are whitened. A residual without variance is a constraint, and is left out. A vector
    that would be empty holds one zero.

    Attributes:
        states: (rows, states) in the model's units. Row 0 is the state that the arrival cost describes.
        arrival: of x₀ − x̄.
        process: of xₖ − f(xₖ₋₁, uₖ), or of the disturbances.
        measurement: of yₖ − h(xₖ, uₖ), for the outputs that were read.
    """

    states: cp.Expression
    arrival: cp.Expression
    process: cp.Expression
    measurement: cp.Expression


class _Rows(NamedTuple):
    """These are the QP's rows that make up each of the `Terms`, and the `others` that have a variance."""

    arrival: Indices
    process: Indices
    measurement: Indices
    others: Indices


class OwnObjective:
    """`cost` takes `Terms`, and returns an expression or a `cvxpy.Problem`. `solver` may name a backend."""

    def __init__(self, cost: Callable[[Terms], Any], solver: Solver) -> None:
        if not callable(cost):
            raise InputError("the objective must be a function of the window's terms")
        if not isinstance(solver, BandedSolver | CvxpySolver):
            raise InputError("CVXPY solves an objective; leave out the solver, or name one as 'cvxpy:NAME'")
        self._cost = cost
        self._solver = solver if isinstance(solver, CvxpySolver) else _default_solver()
        self._accepted = [cp.OPTIMAL] if self._solver is solver else [cp.OPTIMAL, cp.OPTIMAL_INACCURATE]
        self._last: Linearisation | None = None

    def restate(self, work: Work) -> None:
        """Give the assembled QP the optimum of the user's cost, and each reading its weight."""
        qp = work.qp
        if (work.residuals.multiplier_limits[: qp.n_rows] < np.inf).any():
            raise InputError("an objective replaces the noise's huber; write cvxpy.huber in the objective")
        rows = _rows_of(work)
        weighted = np.concatenate(rows)
        factors = _factors(work, rows)
        unit = _units(work)
        columns = work.columns[: work.state.length + 1, : work.data.n_states]
        present = Linearisation.of(work)
        damping = proximal_weights(work, self._last, present, weighted)
        self._last = present
        jacobian = present.jacobian @ sp.diags(unit)
        start = factors * present.residuals[weighted]

        # The terms are variables of their own, so that the duals of their definitions are the subgradients.
        step = cp.Variable(qp.n_variables)
        residuals = cp.Variable(len(weighted))
        changes = cp.Variable(columns.size)
        linearised = sp.diags(factors) @ jacobian[weighted] @ step + start
        definitions = [linearised == residuals, step[columns.ravel()] == changes]
        *vectors, others = _split(residuals, rows)
        states = cp.multiply(unit[columns], cp.reshape(changes, columns.shape, order="C"))
        own = _as_problem(self._cost(Terms(work.current.point[columns] + states, *vectors)))

        scale = _cost_per_square(own.objective.expr, residuals, rows)
        point = work.current.point[: qp.n_variables] + cp.multiply(unit, step)
        cost = own.objective.expr / scale + cp.sum_squares(others) + 2 * qp.linear[: qp.n_variables] @ point
        auxiliary_cost, inequalities = _inequalities(work, cp.multiply(unit, step))
        limits = [*_bounds_and_equalities(work, jacobian, step, unit), *inequalities]
        if damping.any():
            auxiliary_cost += cp.sum_squares(cp.multiply(np.sqrt(damping), residuals - start))
        self._solve(cp.Problem(cp.Minimize(cost + auxiliary_cost), [*own.constraints, *definitions, *limits]))

        optimal = np.asarray(residuals.value)
        half_gradient = definitions[0].dual_value / 2
        work.residuals.shifts[weighted] = (half_gradient - optimal) / factors
        qp.residuals[weighted] += work.residuals.shifts[weighted]
        np.add.at(qp.linear, columns.ravel(), definitions[1].dual_value / 2 / unit[columns.ravel()])
        work.objective_value = scale * cost.value
        _reweight_readings(work, rows, optimal, half_gradient)

    def _solve(self, program: cp.Problem) -> None:
        try:
            self._solver.run(program)
        except cp.SolverError as error:
            raise SolveError(f"CVXPY failed on the objective: {error}") from None
        if program.status not in self._accepted:
            hint = "see that it grows in every direction, rescale it, or name another solver as 'cvxpy:NAME'"
            if program.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
                hint = "its constraints or the model's conflict, or an outlier is too large for the solver"
            raise SolveError(f"the objective's problem is {program.status}; {hint}")


@cache
def _default_solver() -> CvxpySolver:
    """Make it once, since its settings are checked by a trial solve. It keeps nothing between solves."""
    return CvxpySolver("CLARABEL", **_SETTINGS)


def _rows_of(work: Work) -> _Rows:
    count = work.qp.n_rows
    origins = work.residuals.origins[:count]
    places = places_of_rows(work)
    has_variance = work.residuals.variances[:count] > 0
    is_arrival = has_variance & (origins == OF_ARRIVAL)
    is_process = has_variance & (origins == OF_MODEL) & (places >= places_per_stage(work))
    is_measurement = has_variance & (origins == OF_READING)
    return _Rows(
        arrival=np.flatnonzero(is_arrival)[np.argsort(work.data.state_order)],
        process=np.flatnonzero(is_process)[np.argsort(places[is_process])],
        measurement=np.flatnonzero(is_measurement)[::-1],
        others=np.flatnonzero(has_variance & ~(is_arrival | is_process | is_measurement)),
    )


def _factors(work: Work, rows: _Rows) -> Array:
    """Return what turns each of the rows into its term: one over its standard deviation, and a sign."""
    signs = np.ones(work.qp.n_rows)
    signs[rows.measurement] = -1
    if not work.data.is_banded:
        diagonal = work.state.arrival_matrix.diagonal()[np.argsort(work.data.state_order)]
        signs[rows.arrival[diagonal < 0]] = -1
    weighted = np.concatenate(rows)
    return signs[weighted] / np.sqrt(work.qp.variances[weighted])


def _units(work: Work) -> Array:
    """Return the typical size of each column."""
    unit = np.ones(work.qp.n_variables)
    unit[work.columns[: work.state.length + 1]] = work.data.scale
    return unit


def _split(residuals: cp.Variable, rows: _Rows) -> list[cp.Expression]:
    ends = np.cumsum([len(part) for part in rows])
    return [
        residuals[end - len(part) : end] if len(part) else cp.Constant(np.zeros(1))
        for part, end in zip(rows, ends, strict=True)
    ]


def _as_problem(given: Any) -> cp.Problem:
    if isinstance(given, cp.Expression) and given.size == 1:
        given = cp.Minimize(cp.sum(given))
    if isinstance(given, cp.Minimize):
        given = cp.Problem(given)
    if not (isinstance(given, cp.Problem) and isinstance(given.objective, cp.Minimize)):
        raise InputError("the objective must return one CVXPY number, or a cvxpy.Problem that minimises one")
    if not given.is_dcp() or given.is_mixed_integer():
        raise InputError("the objective must be convex by CVXPY's rules (DCP), and have no integer variable")
    return given


def _cost_per_square(cost: Any, residuals: cp.Variable, rows: _Rows) -> float:
    """Return what one standard deviation costs, so that a factor on the whole cost does no harm.

    It is the median over the three terms, which a weight or another loss on one of them leaves alone.
    """
    for variable in cost.variables():
        variable.value = variable.project(np.zeros(variable.shape))

    def cost_at(values: Array) -> float:
        residuals.value = values
        with np.errstate(all="ignore"):
            return float(cost.value)

    at_zero = cost_at(np.zeros(residuals.size))
    weighted = np.concatenate(rows)
    # Without a median the arrival cost comes last, since users often discount it.
    first_rows = [term[0] for term in (rows.process, rows.measurement, rows.arrival) if len(term)]
    rises = [cost_at(1.0 * (weighted == row)) - at_zero for row in first_rows]
    rises = [rise for rise in rises if 0 < rise < np.inf] or [1.0]
    return float(np.median(rises)) if len(rises) == 3 else rises[0]


def _bounds_and_equalities(
    work: Work, jacobian: sp.csr_matrix, step: cp.Variable, unit: Array
) -> list[cp.Constraint]:
    """Return the QP's bounds and its rows without variance. `step` and `jacobian` count in `unit`."""
    qp = work.qp
    size = qp.n_variables
    limits = within(step, qp.lower[:size] / unit, qp.upper[:size] / unit)
    norms = np.sqrt(jacobian.power(2) @ np.ones(size))
    exact = np.flatnonzero((work.residuals.variances[: qp.n_rows] == 0) & (norms > 0))
    if len(exact):
        limits.append(sp.diags(1 / norms[exact]) @ (jacobian[exact] @ step + qp.residuals[exact]) == 0)
    return limits


def _inequalities(work: Work, step: cp.Expression) -> tuple[Any, list[cp.Constraint]]:
    """Return the cost and the constraints of past bounds and cutting planes, as `Inequalities` has them."""
    rows = work.qp.inequalities
    count = rows.count
    if not count:
        return 0.0, []
    auxiliary = cp.Variable(rows.n_auxiliary)
    variables = cp.hstack([step, auxiliary])
    values = (
        compressed_rows(rows.coefficients, rows.columns, rows.starts[: count + 1], variables.size) @ variables
    )
    is_elastic = np.isin(np.arange(count), rows.elastic[:count])
    return cp.sum_squares(auxiliary) + 2 * is_elastic @ values, [values >= rows.lower[:count]]


def _reweight_readings(work: Work, rows: _Rows, residuals: Array, half_gradient: Array) -> None:
    """Write the readings' variances for the arrival cost and the covariance."""
    part = slice(len(rows.arrival) + len(rows.process), len(residuals) - len(rows.others))
    negligible = ACCEPTED_ERROR_STD**2  # a residual that is nearly zero keeps the weight 1
    products = np.maximum(half_gradient[part] * residuals[part], 0)
    weights = np.minimum((products + negligible) / (residuals[part] ** 2 + negligible), 1)
    all_rows = np.flatnonzero(work.residuals.origins[: work.qp.n_rows] == OF_READING)[::-1]
    readings = np.flatnonzero(np.isin(all_rows, rows.measurement))
    work.state.readings["total_variance"][readings] = work.qp.variances[rows.measurement] / weights
