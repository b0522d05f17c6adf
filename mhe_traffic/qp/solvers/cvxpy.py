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
_MOST_ROUNDS = 5
_TARGET_RESIDUAL = 1e-11
_FAR = 1e6  # in units of the move that a round expects


class CvxpySolver:
    """`backend` is CVXPY's name for a solver, and `settings` go to it."""

    def __init__(self, backend: str = "CLARABEL", **settings: Any) -> None:
        self._backend = backend.upper()
        if self._backend not in cp.installed_solvers():
            raise InputError(f"CVXPY has no solver {backend!r}; it has {', '.join(cp.installed_solvers())}")
        self.name = f"cvxpy:{self._backend}"
        self._settings = settings

    def solve(self, problem: Problem, start: Array | None = None) -> Solution:
        """Each round solves for what the last one left, magnified, so that any backend gets all digits."""
        z, iterations = problem.clip(np.zeros(len(problem)) if start is None else start), 0
        for attempt in range(_MOST_ROUNDS):
            residual = problem.residual(z)
            if residual <= _TARGET_RESIDUAL:
                break
            solution = self._solve_near(problem, z, residual * max(1.0, np.abs(z).max()))
            iterations += solution.iterations
            if solution.status != Status.SOLVED or solution.z is None:
                if attempt == 0:
                    return solution
                break
            z = problem.clip(solution.z)
        return Solution(z, Status.SOLVED, iterations)

    def _solve_near(self, problem: Problem, origin: Array, expected_move: float) -> Solution:
        move, diagonal = cp.Variable(len(problem)), np.abs(problem.diagonal)
        unit = sp.diags(np.sqrt(np.median(diagonal) / diagonal))
        # A variable that is pressed hard against its bound stays there under a gentler force too.
        slope = np.clip(unit @ problem.gradient(origin) / np.median(diagonal) / expected_move, -_FAR, _FAR)
        cost = cp.quad_form(move, cp.psd_wrap(unit @ problem.H @ unit / np.median(diagonal))) + slope @ move
        bounds = []
        for sign, bound in ((1, problem.lower), (-1, problem.upper)):
            room = sign * (origin - bound) / unit.diagonal() / expected_move
            near = np.flatnonzero(room < _FAR)
            if len(near):
                bounds.append(sign * move[near] >= -room[near])
        program = cp.Problem(cp.Minimize(cost), bounds)
        try:
            with warnings.catch_warnings(action="ignore"):
                program.solve(solver=self._backend, warm_start=False, **self._settings)
        except cp.SolverError:
            return Solution(None, Status.FAILED)
        z = None if move.value is None else origin + expected_move * (unit @ move.value)
        return Solution(z, _STATUSES.get(program.status, Status.FAILED), program.solver_stats.num_iters or 0)
