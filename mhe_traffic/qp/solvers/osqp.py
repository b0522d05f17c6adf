"""This adapts OSQP (Stellato et al. 2020), and keeps its workspace while the pattern stays the same."""

import time
from typing import Any

import numpy as np
import osqp
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.estimate import Status
from mhe_traffic.linalg.pattern import Pattern
from mhe_traffic.qp.correction import Correction
from mhe_traffic.qp.problem import Problem, Solution
from mhe_traffic.qp.solvers.settings import SCALED_SETTINGS, check_settings, library_settings

_STATUSES = {
    1: Status.SOLVED,
    2: Status.INACCURATE,
    3: Status.INFEASIBLE,
    4: Status.INFEASIBLE,
    5: Status.UNBOUNDED,
    6: Status.UNBOUNDED,
    7: Status.INACCURATE,  # at its iteration limit it is mostly near the optimum; our own check decides
    9: Status.NOT_CONVEX,
}
_INTERRUPTED = 10


class OsqpSolver:
    """The `settings` go to OSQP. Its own default tolerance leaves errors of 2 % of full scale."""

    name = "osqp"
    takes_constraints = True

    def __init__(
        self, tolerance: float | None = None, max_iterations: int | None = None, **settings: Any
    ) -> None:
        given = library_settings("osqp", tolerance, max_iterations, settings)
        self._settings = {**SCALED_SETTINGS["osqp"], "verbose": False, **given}
        self._pattern: Pattern | None = None
        self._workspace: Any = None
        check_settings(self, settings)

    def solve(self, problem: Problem, start: Array | None = None) -> Solution:
        # For the step from the start, with a unit diagonal, the tolerances mean the same for every variable.
        correction = Correction.at(problem, problem.clipped_start(start))
        return correction.undo(self._solve_scaled(correction.problem))

    def _solve_scaled(self, problem: Problem) -> Solution:
        pattern = problem.pattern
        rows = problem.constraints
        is_upper = pattern.indices <= pattern.columns()
        values = 2 * problem.H.data[is_upper]
        lower = np.r_[problem.lower, rows.lower] if rows else problem.lower
        upper = np.r_[problem.upper, rows.upper] if rows else problem.upper
        if self._pattern is not None and pattern.same_as(self._pattern) and not rows:
            self._workspace.update(Px=values, q=problem.q, l=lower, u=upper)
        else:
            self._pattern = None
            self._workspace = osqp.OSQP()
            P = sp.csc_matrix(
                (values, (pattern.indices[is_upper], pattern.columns()[is_upper])), problem.H.shape
            )
            A = sp.vstack([sp.identity(len(problem)), *([rows.A] if rows else [])], format="csc")
            try:
                self._workspace.setup(P=P, q=problem.q, A=A, l=lower, u=upper, **self._settings)
            except osqp.OSQPException:
                return Solution(None, Status.NOT_CONVEX)
        dual_start = np.concatenate(problem.dual_start) if problem.dual_start else np.zeros(len(lower))
        self._workspace.warm_start(x=np.zeros(len(problem)), y=dual_start)
        started = time.perf_counter()
        result = self._workspace.solve(raise_error=False)
        seconds = time.perf_counter() - started
        status = _STATUSES.get(result.info.status_val, Status.FAILED)
        has_point = status in (Status.SOLVED, Status.INACCURATE)
        self._pattern = pattern if has_point and not rows else None  # a failure spoils the workspace
        if result.info.status_val == _INTERRUPTED:  # OSQP catches Ctrl-C itself
            raise KeyboardInterrupt
        if not has_point:
            return Solution(None, status, result.info.iter, solve_seconds=seconds)
        of_bounds, of_rows = np.split(result.y.copy(), [len(problem)])
        return Solution(result.x.copy(), status, result.info.iter, of_rows, of_bounds, seconds)
