"""This adapts any solver that CVXPY (Diamond and Boyd 2016) has."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import Status
from mhe_traffic.qp.problem import Problem, Solution
from mhe_traffic.qp.solvers.settings import check_settings

_STATUSES = {
    cp.OPTIMAL: Status.SOLVED,
    cp.OPTIMAL_INACCURATE: Status.SOLVED,  # our own check decides
    cp.USER_LIMIT: Status.ITERATION_LIMIT,
    cp.INFEASIBLE: Status.INFEASIBLE,
    cp.UNBOUNDED: Status.UNBOUNDED,
}
_MOST_ROUNDS = 6
_TARGET_RESIDUAL = 1e-11
_FAR = 1e6  # in units of the step that a round expects


class CvxpySolver:
    """`backend` is CVXPY's name for a solver, and `settings` go to it."""

    takes_constraints = True

    def __init__(self, backend: str = "CLARABEL", **settings: Any) -> None:
        self._backend = backend.upper()
        if self._backend not in cp.installed_solvers():
            raise InputError(f"CVXPY has no solver {backend!r}; it has {', '.join(cp.installed_solvers())}")
        self.name = f"cvxpy:{self._backend}"
        self._settings = settings
        check_settings(self, settings)

    def solve(self, problem: Problem, start: Array | None = None) -> Solution:
        """Solve in rounds, each for what the last one left, magnified, so any backend gets all digits."""
        z = problem.clipped_start(start)
        multipliers = None
        iterations = 0
        caution = 1.0
        for attempt in range(_MOST_ROUNDS):
            residual = problem.residual(z, multipliers)
            if residual <= _TARGET_RESIDUAL:
                break
            solution = self._solve_near(
                problem, z, multipliers, caution * residual * max(1.0, np.abs(z).max())
            )
            iterations += solution.iterations
            if solution.status == Status.SOLVED and solution.z is not None:
                z = solution.z
                multipliers = solution.multipliers
            elif attempt == 0:
                return solution
            else:
                caution *= 100  # too much magnification can make a backend see infeasibility
        return Solution(z, Status.SOLVED, iterations, multipliers)

    def _solve_near(
        self, problem: Problem, origin: Array, multipliers: Array | None, size: float
    ) -> Solution:
        """Solve for a step of about `size`. The value of each constraint is one more bounded variable."""
        count = len(problem)
        rows = problem.constraints
        diagonal = np.abs(problem.diagonal)
        unit = np.sqrt(np.median(diagonal) / diagonal)
        cost_scale = 1 / np.median(diagonal)
        curvature = cp.psd_wrap(sp.diags(unit) @ problem.H @ sp.diags(unit) * cost_scale)
        at = origin
        lower = problem.lower
        upper = problem.upper
        gradient = problem.gradient(origin)
        step = cp.Variable(count + len(rows or ()))
        links = []
        if rows:
            multipliers = np.zeros(len(rows)) if multipliers is None else multipliers
            row_unit = np.sqrt(rows.squares @ unit**2)
            scaled = sp.diags(1 / row_unit) @ rows.A @ sp.diags(unit)
            links = [scaled @ step[:count] + rows.misses(origin) / row_unit / size == step[count:]]
            at = np.r_[at, rows.clip(rows.A @ origin)]
            lower = np.r_[lower, rows.lower]
            upper = np.r_[upper, rows.upper]
            gradient = np.r_[gradient + rows.A.T @ multipliers, -multipliers]
            unit = np.r_[unit, row_unit]
        # A variable that is pressed hard against its bound stays there under a smaller multiplier too.
        linear = np.clip(unit * gradient * cost_scale / size, -_FAR, _FAR)
        bounds = []
        for sign, bound in ((1, lower), (-1, upper)):
            room = sign * (at - bound) / unit / size
            near = np.flatnonzero(room < _FAR)
            if len(near):
                bounds.append(sign * step[near] >= -room[near])
        program = cp.Problem(
            cp.Minimize(cp.quad_form(step[:count], curvature) + linear @ step), bounds + links
        )
        try:
            self.run(program)
        except cp.SolverError:
            return Solution(None, Status.FAILED)
        status = _STATUSES.get(program.status, Status.FAILED)
        iterations = program.solver_stats.num_iters or 0
        if step.value is None:
            return Solution(None, status, iterations)
        if links:
            multipliers = multipliers + links[0].dual_value * size / cost_scale / unit[count:]
        return Solution(
            problem.clip(origin + size * (unit * step.value)[:count]), status, iterations, multipliers
        )

    def run(self, program: cp.Problem) -> None:
        """Solve a CVXPY problem. OSQP and SCS catch Ctrl-C themselves, which its `solve` calls a failure."""
        with warnings.catch_warnings(action="ignore"):
            data, chain, inverse = program.get_problem_data(self._backend, solver_opts=dict(self._settings))
            raw = chain.solve_via_data(program, data, warm_start=False, solver_opts=dict(self._settings))
            info = raw.get("info") if isinstance(raw, dict) else getattr(raw, "info", None)
            status = info.get("status") if isinstance(info, dict) else getattr(info, "status", "")
            if "interrupted" in str(status).lower():
                raise KeyboardInterrupt
            program.unpack_results(raw, chain, inverse)
