"""PIQP (Schwan et al. 2023), a proximal interior-point solver."""

from typing import Any

import numpy as np
import piqp
import scipy.sparse as sp
from numpy.typing import NDArray

from mhe_traffic import Problem, Solution, Status

_STATUSES = {
    piqp.PIQP_SOLVED: Status.SOLVED,
    piqp.PIQP_MAX_ITER_REACHED: Status.ITERATION_LIMIT,
    piqp.PIQP_PRIMAL_INFEASIBLE: Status.INFEASIBLE,
    piqp.PIQP_DUAL_INFEASIBLE: Status.UNBOUNDED,
}


class PiqpSolver:
    """`settings` go to PIQP. An interior-point method has no use for a start."""

    name = "piqp"
    takes_constraints = True

    def __init__(self, **settings: Any) -> None:
        tight = {
            "eps_abs": 1e-10,
            "eps_rel": 1e-11,
            "eps_duality_gap_abs": 1e-11,
            "eps_duality_gap_rel": 1e-13,
        }
        self._settings = tight | settings

    def solve(self, problem: Problem, start: NDArray[np.float64] | None = None) -> Solution:
        solver = piqp.SparseSolver()
        for name, value in self._settings.items():
            setattr(solver.settings, name, value)
        # PIQP minimises ½ zᵀPz + cᵀz. Its tolerances are absolute, so the objective is brought to size one.
        scale = 1 / np.abs(problem.diagonal).mean()
        P = sp.triu(2 * scale * problem.H, format="csc")
        # Half of a window's entries are zero in any one state of traffic. A new set-up without them pays.
        P.eliminate_zeros()
        rows = problem.constraints
        general = {"G": rows.A.tocsc(), "h_l": rows.lower, "h_u": rows.upper} if rows else {}
        solver.setup(P, scale * problem.q, x_l=problem.lower, x_u=problem.upper, **general)
        status, result = _STATUSES.get(solver.solve(), Status.FAILED), solver.result
        return Solution(result.x.copy(), status, result.info.iter, (result.z_u - result.z_l) / scale)
