"""Any solver that CVXPY (Diamond and Boyd 2016) has."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.qp.problem import Problem, Solution, Status

_STATUSES = {
    cp.OPTIMAL: Status.SOLVED,
    cp.OPTIMAL_INACCURATE: Status.SOLVED,  # our own check decides
    cp.USER_LIMIT: Status.ITERATION_LIMIT,
    cp.INFEASIBLE: Status.INFEASIBLE,
    cp.UNBOUNDED: Status.UNBOUNDED,
}
_MOST_ROUNDS = 6
_TARGET_RESIDUAL = 1e-11
_FAR = 1e6  # in units of the move that a round expects


class CvxpySolver:
    """`backend` is CVXPY's name for a solver, and `settings` go to it."""

    takes_constraints = True

    def __init__(self, backend: str = "CLARABEL", **settings: Any) -> None:
        self._backend = backend.upper()
        if self._backend not in cp.installed_solvers():
            raise InputError(f"CVXPY has no solver {backend!r}; it has {', '.join(cp.installed_solvers())}")
        self.name = f"cvxpy:{self._backend}"
        self._settings = settings

    def solve(self, problem: Problem, start: Array | None = None) -> Solution:
        """Each round solves for what the last one left, magnified, so that any backend gets all digits."""
        z, forces = problem.clip(np.zeros(len(problem)) if start is None else start), None
        iterations, caution = 0, 1.0
        for attempt in range(_MOST_ROUNDS):
            residual = problem.residual(z, forces)
            if residual <= _TARGET_RESIDUAL:
                break
            solution = self._solve_near(problem, z, forces, caution * residual * max(1.0, np.abs(z).max()))
            iterations += solution.iterations
            if solution.status == Status.SOLVED and solution.z is not None:
                z, forces = solution.z, solution.multipliers
            elif attempt == 0:
                return solution
            else:
                caution *= 100  # too much magnification can make a backend see infeasibility
        return Solution(z, Status.SOLVED, iterations, forces)

    def _solve_near(self, problem: Problem, origin: Array, forces: Array | None, reach: float) -> Solution:
        """For a move of about `reach`. The value of each constraint moves as one more bounded variable."""
        size, rows, diagonal = len(problem), problem.constraints, np.abs(problem.diagonal)
        unit, cost_scale = np.sqrt(np.median(diagonal) / diagonal), 1 / np.median(diagonal)
        curvature = cp.psd_wrap(sp.diags(unit) @ problem.H @ sp.diags(unit) * cost_scale)
        at, lower, upper, gradient = origin, problem.lower, problem.upper, problem.gradient(origin)
        move, links = cp.Variable(size + len(rows or ())), []
        if rows:
            forces, row_unit = (
                np.zeros(len(rows)) if forces is None else forces,
                np.sqrt(rows.squares @ unit**2),
            )
            values = rows.A @ origin
            scaled, misses = sp.diags(1 / row_unit) @ rows.A @ sp.diags(unit), rows.misses(origin)
            links = [scaled @ move[:size] + misses / row_unit / reach == move[size:]]
            at, lower, upper = (
                np.r_[at, rows.clip(values)],
                np.r_[lower, rows.lower],
                np.r_[upper, rows.upper],
            )
            gradient, unit = np.r_[gradient + rows.A.T @ forces, -forces], np.r_[unit, row_unit]
        # A variable that is pressed hard against its bound stays there under a gentler force too.
        slope = np.clip(unit * gradient * cost_scale / reach, -_FAR, _FAR)
        bounds = []
        for sign, bound in ((1, lower), (-1, upper)):
            room = sign * (at - bound) / unit / reach
            near = np.flatnonzero(room < _FAR)
            if len(near):
                bounds.append(sign * move[near] >= -room[near])
        program = cp.Problem(cp.Minimize(cp.quad_form(move[:size], curvature) + slope @ move), bounds + links)
        try:
            with warnings.catch_warnings(action="ignore"):
                self._run(program)
        except cp.SolverError:
            return Solution(None, Status.FAILED)
        status, iterations = _STATUSES.get(program.status, Status.FAILED), program.solver_stats.num_iters or 0
        if move.value is None:
            return Solution(None, status, iterations)
        if links:
            forces = forces + links[0].dual_value * reach / cost_scale / unit[size:]
        return Solution(problem.clip(origin + reach * (unit * move.value)[:size]), status, iterations, forces)

    def _run(self, program: cp.Problem) -> None:
        """OSQP and SCS catch Ctrl-C themselves, which CVXPY's own `solve` would call a failure."""
        data, chain, inverse = program.get_problem_data(self._backend, solver_opts=dict(self._settings))
        raw = chain.solve_via_data(program, data, warm_start=False, solver_opts=dict(self._settings))
        info = raw.get("info") if isinstance(raw, dict) else getattr(raw, "info", None)
        status = info.get("status") if isinstance(info, dict) else getattr(info, "status", "")
        if "interrupted" in str(status).lower():
            raise KeyboardInterrupt
        program.unpack_results(raw, chain, inverse)
