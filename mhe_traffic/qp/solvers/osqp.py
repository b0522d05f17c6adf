"""OSQP (Stellato et al. 2020), keeping its workspace while the pattern stays the same."""

from typing import Any

import numpy as np
import osqp
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.qp.pattern import Pattern
from mhe_traffic.qp.problem import Problem, Solution, Status

_STATUSES = {
    1: Status.SOLVED,
    2: Status.INACCURATE,
    3: Status.INFEASIBLE,
    4: Status.INFEASIBLE,
    5: Status.UNBOUNDED,
    6: Status.UNBOUNDED,
    7: Status.ITERATION_LIMIT,
    9: Status.NOT_CONVEX,
}
_INTERRUPTED = 10


class OsqpSolver:
    """`settings` go to OSQP. Its own default tolerance leaves errors of 2 % of full scale."""

    name = "osqp"
    takes_constraints = True

    def __init__(self, **settings: Any) -> None:
        tight = {"eps_abs": 1e-11, "eps_rel": 1e-11, "eps_dual_inf": 1e-12, "max_iter": 200_000}
        self._settings = {**tight, "verbose": False, **settings}
        self._pattern: Pattern | None = None
        self._workspace: Any = None

    def solve(self, problem: Problem, start: Array | None = None) -> Solution:
        # With a unit diagonal, OSQP's tolerances mean the same for every variable.
        size = np.sqrt(np.abs(problem.diagonal) / np.abs(problem.diagonal).mean())
        pattern, cost_scale = problem.pattern, 1 / np.abs(problem.diagonal).mean()
        rows, columns = pattern.indices, pattern.columns()
        upper = rows <= columns
        values = (2 * cost_scale * problem.H.data / size[rows] / size[columns])[upper]
        A, ends, row_scale = _rows(problem, size)
        vectors = {"q": cost_scale * problem.q / size, "l": ends[0], "u": ends[1]}
        if self._pattern is not None and pattern.same_as(self._pattern) and A is None:
            self._workspace.update(Px=values, **vectors)
        else:
            self._pattern, self._workspace = None, osqp.OSQP()
            triangle = sp.csc_matrix((values, (rows[upper], columns[upper])), shape=problem.H.shape)
            bounded = sp.vstack([sp.identity(len(problem)), *([] if A is None else [A])], format="csc")
            try:
                self._workspace.setup(P=triangle, A=bounded, **vectors, **self._settings)
            except osqp.OSQPException:
                return Solution(None, Status.NOT_CONVEX)
        guess = np.zeros(len(problem)) if start is None else start * size
        self._workspace.warm_start(x=guess, y=np.zeros(ends.shape[1]))
        result = self._workspace.solve(raise_error=False)
        status = _STATUSES.get(result.info.status_val, Status.FAILED)
        # A failure spoils the workspace.
        self._pattern = pattern if status == Status.SOLVED and A is None else None
        if result.info.status_val == _INTERRUPTED:  # OSQP catches Ctrl-C itself
            raise KeyboardInterrupt
        if status != Status.SOLVED:
            return Solution(None, status, result.info.iter)
        multipliers = result.y[len(problem) :] * row_scale / cost_scale
        return Solution(result.x / size, status, result.info.iter, multipliers)


def _rows(problem: Problem, size: Array) -> tuple[sp.csr_matrix | None, Array, Array]:
    """For the scaled variables: the constraints, the ends of the bounds and of them, and their scale."""
    rows, ends = problem.constraints, np.array([problem.lower, problem.upper]) * size
    if rows is None:
        return None, ends, np.empty(0)
    scale = (rows.squares @ size**-2) ** -0.5
    A = sp.diags(scale) @ rows.A @ sp.diags(1 / size)
    return A, np.c_[ends, np.array([rows.lower, rows.upper]) * scale], scale
