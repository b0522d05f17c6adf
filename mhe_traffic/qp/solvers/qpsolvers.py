"""This adapts every solver of the package qpsolvers (Caron et al. 2024), each through its own interface."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import qpsolvers
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.constraint import Constraint
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import Status
from mhe_traffic.qp.correction import Correction
from mhe_traffic.qp.problem import Problem, Solution
from mhe_traffic.qp.solvers.settings import SCALED_SETTINGS, check_settings, library_settings

_NO_INFINITE_BOUNDS = ("ecos", "quadprog")


class QpsolversSolver:
    """`backend` is the solver's name in qpsolvers, and the `settings` go to it.

    Args:
        scaled: hand it the step from the start, with a unit diagonal. Otherwise it gets the problem as it is.
            By default all but HiGHS are scaled, whose fixed regularisation would swamp a stiff window.
    """

    takes_constraints = True

    def __init__(
        self,
        backend: str = "",
        tolerance: float | None = None,
        max_iterations: int | None = None,
        scaled: bool | None = None,
        **settings: Any,
    ) -> None:
        self._backend = backend.lower()
        if self._backend not in qpsolvers.available_solvers:
            installed = ", ".join(qpsolvers.available_solvers)
            raise InputError(f"qpsolvers has no solver {backend!r} installed; it has {installed}")
        self.name = f"qpsolvers:{self._backend}"
        self._is_scaled = self._backend != "highs" if scaled is None else scaled
        defaults = SCALED_SETTINGS.get(self._backend, {}) if self._is_scaled else {}
        self._settings = defaults | library_settings(self._backend, tolerance, max_iterations, settings)
        for option in settings.keys() - {"verbose", "backend"}:
            if _is_ignored(self._backend, option):
                raise InputError(f"the solver {self.name!r} has no option {option!r}")
        check_settings(self, settings)

    def solve(self, problem: Problem, start: Array | None = None) -> Solution:
        if not self._is_scaled:
            return self._solve(problem, start)
        correction = Correction.at(problem, problem.clipped_start(start))
        return correction.undo(self._solve(correction.problem, None))

    def _solve(self, problem: Problem, start: Array | None) -> Solution:
        """Solve ½ zᵀPz + qᵀz with G z ≤ h and A z = b, which is the form that qpsolvers takes."""
        matrices = {"P": problem.hessian()}
        vectors = {"q": problem.q.copy()}
        rows = problem.constraints
        if self._backend in _NO_INFINITE_BOUNDS:
            bounds = Constraint(sp.identity(len(problem)), problem.lower, problem.upper)
            rows = Constraint.stack([rows, bounds] if rows else bounds, len(problem))
        else:
            vectors |= {"lb": problem.lower.copy(), "ub": problem.upper.copy()}
        if rows:
            is_equal = rows.lower == rows.upper
            above, below = (np.flatnonzero(np.isfinite(end) & ~is_equal) for end in (rows.upper, rows.lower))
            if is_equal.any():
                matrices["A"] = rows.A[is_equal].tocsc()
                vectors["b"] = rows.upper[is_equal]
            if len(above) + len(below):
                matrices["G"] = sp.vstack([rows.A[above], -rows.A[below]], "csc")
                vectors["h"] = np.r_[rows.upper[above], -rows.lower[below]]
        if self._backend not in qpsolvers.sparse_solvers:
            matrices = {name: matrix.toarray() for name, matrix in matrices.items()}

        answer = self._run(qpsolvers.Problem(**matrices, **vectors), start)
        if answer.x is None or _has_no_point(answer.extras):
            return Solution(None, Status.FAILED, solve_seconds=answer.solve_time)
        multipliers = None
        if rows and problem.constraints:
            multipliers = np.zeros(len(rows))
            if "A" in matrices and answer.y is not None:
                multipliers[is_equal] = answer.y
            if "G" in matrices and answer.z is not None:
                multipliers[above] = answer.z[: len(above)]
                multipliers[below] -= answer.z[len(above) :]
            multipliers = multipliers[: len(problem.constraints)]
        status = Status.SOLVED if answer.found else Status.INACCURATE  # it gives no reason; our check decides
        return Solution(answer.x, status, _iterations(answer.extras), multipliers, None, answer.solve_time)

    def _run(self, problem: qpsolvers.Problem, start: Array | None) -> qpsolvers.Solution:
        with warnings.catch_warnings(record=True, action="always") as notices:
            answer = qpsolvers.solve_problem(problem, self._backend, initvals=start, **self._settings)
        if any("interrupted" in str(notice.message).lower() for notice in notices):
            raise KeyboardInterrupt  # OSQP and SCS catch Ctrl-C themselves
        return answer


def _is_ignored(backend: str, option: str) -> bool:
    """Return whether qpsolvers would drop this option without a word. The other solvers raise an error."""
    if backend == "piqp":
        import piqp

        return not hasattr(piqp.SparseSolver().settings, option)
    if backend == "highs":
        import highspy

        return not hasattr(highspy.HighsOptions(), option)
    return False


def _has_no_point(extras: Mapping[str, Any]) -> bool:
    """Return whether the solver claims infeasibility. Its x is then a placeholder or a certificate."""
    status = str(extras.get("status", getattr(extras.get("info"), "status", ""))).lower()
    return "infeasible" in status


def _iterations(extras: Mapping[str, Any]) -> int:
    """Return the count, or 0 if qpsolvers does not pass it on."""
    count = extras.get("iter", extras.get("iterations", getattr(extras.get("info"), "iter", 0)))
    return int(np.ravel(count)[0])  # quadprog counts the constraints that it drops too
