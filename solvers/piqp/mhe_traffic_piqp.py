"""PIQP (Schwan et al. 2023), a proximal interior-point solver."""

import time
from typing import Any

import numpy as np
import piqp
import scipy.sparse as sp
from numpy.typing import NDArray

from mhe_traffic import Problem, Solution, Status

_STATUSES = {
    piqp.PIQP_SOLVED: Status.SOLVED,
    # Far bounds keep it from closing the duality gap at the optimum itself, so the toolkit's check decides.
    piqp.PIQP_MAX_ITER_REACHED: Status.INACCURATE,
    piqp.PIQP_PRIMAL_INFEASIBLE: Status.INFEASIBLE,
    piqp.PIQP_DUAL_INFEASIBLE: Status.UNBOUNDED,
}


class PiqpSolver:
    """`settings` go to PIQP. It starts anew each time, as an interior-point method must."""

    name = "piqp"
    takes_constraints = True

    def __init__(self, tolerance: float = 1e-9, max_iterations: int = 250, **settings: Any) -> None:
        tight = {
            "eps_abs": tolerance,
            "eps_rel": 1e-2 * tolerance,
            "eps_duality_gap_abs": 1e-2 * tolerance,
            "eps_duality_gap_rel": 1e-4 * tolerance,
            "max_iter": max_iterations,
        }
        self._settings = tight | settings

    def solve(self, problem: Problem, start: NDArray[np.float64] | None = None) -> Solution:
        solver = piqp.SparseSolver()
        for name, value in self._settings.items():
            setattr(solver.settings, name, value)
        # Its tolerances are absolute. So it solves for the step from the start, in standard deviations.
        origin = problem.clip(np.zeros(len(problem)) if start is None else start)
        unit = np.abs(problem.diagonal) ** -0.5
        # PIQP minimises ½ zᵀPz + cᵀz.
        P = sp.triu(2 * sp.diags(unit) @ problem.H @ sp.diags(unit), format="csc")
        # Half of a window's entries are zero in any one state of traffic. A new set-up without them pays.
        P.eliminate_zeros()
        # Equal bounds leave no interior, so they go as equalities.
        is_fixed = problem.lower == problem.upper
        limits = {
            "A": sp.identity(len(problem), format="csr")[is_fixed].tocsc(),
            "b": np.zeros(is_fixed.sum()),
            "x_l": np.where(is_fixed, -np.inf, (problem.lower - origin) / unit),
            "x_u": np.where(is_fixed, np.inf, (problem.upper - origin) / unit),
        }
        rows = problem.constraints
        if rows:
            # PIQP prints a complaint about a row that is open at both ends.
            is_bounded = np.isfinite(rows.lower) | np.isfinite(rows.upper)
            weights = sp.diags((rows.A.power(2) @ unit**2) ** -0.5, format="csr")[is_bounded]
            limits["G"] = (weights @ rows.A @ sp.diags(unit)).tocsc()
            limits["h_l"] = weights @ (rows.lower - rows.A @ origin)
            limits["h_u"] = weights @ (rows.upper - rows.A @ origin)
        solver.setup(P, unit * problem.gradient(origin), **limits)
        started = time.perf_counter()
        status = _STATUSES.get(solver.solve(), Status.FAILED)
        seconds = time.perf_counter() - started
        result = solver.result
        multipliers = weights.T @ (result.z_u - result.z_l) if rows else None
        return Solution(
            origin + unit * result.x, status, result.info.iter, multipliers, solve_seconds=seconds
        )
