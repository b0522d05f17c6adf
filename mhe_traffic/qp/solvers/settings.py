"""These are the settings that adapters hand on to their libraries, and the check of a user's own."""

from typing import Any

from mhe_traffic.core.errors import InputError
from mhe_traffic.qp.problem import Problem
from mhe_traffic.qp.solver import Solver

_TOLERANCE = 1e-9
# What each solver calls its tolerances, and its limit on iterations.
_OPTION_NAMES = {
    "clarabel": {"tolerance": ["tol_feas", "tol_gap_abs", "tol_gap_rel"], "max_iterations": ["max_iter"]},
    "cvxopt": {"tolerance": ["feastol", "abstol", "reltol"], "max_iterations": ["maxiters"]},
    "daqp": {"tolerance": ["primal_tol", "dual_tol"], "max_iterations": ["iter_limit"]},
    "highs": {"tolerance": ["dual_feasibility_tolerance"], "max_iterations": ["qp_iteration_limit"]},
    "osqp": {"tolerance": ["eps_abs", "eps_rel"], "max_iterations": ["max_iter"]},
    "piqp": {
        "tolerance": ["eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"],
        "max_iterations": ["max_iter"],
    },
    "proxqp": {"tolerance": ["eps_abs", "eps_rel"], "max_iterations": ["max_iter"]},
    "qpalm": {"tolerance": ["eps_abs", "eps_rel"], "max_iterations": ["max_iter"]},
    "scs": {"tolerance": ["eps_abs", "eps_rel"], "max_iterations": ["max_iters"]},
}
# For a problem that comes with a unit diagonal.
SCALED_SETTINGS: dict[str, dict[str, Any]] = {
    "clarabel": {"static_regularization_constant": 1e-12},  # its default exceeds a stiff window's curvature
    "osqp": {
        "scaling": 0,
        "adaptive_rho_interval": 200,  # adapted more often, the step size swings on degenerate bounds
        "check_dualgap": False,
        "eps_dual_inf": 1e-12,
        "max_iter": 50_000,
    },
}


def common_settings(library: str, tolerance: float | None, max_iterations: int | None) -> dict[str, Any]:
    """Return the two common options under a library's own names. The default tolerance is 10⁻⁹."""
    if library not in _OPTION_NAMES:
        if tolerance is None and max_iterations is None:
            return {}
        raise InputError(f"what {library} calls its tolerance and its limit is not known; use its own names")
    names = _OPTION_NAMES[library]
    settings = dict.fromkeys(names["tolerance"], _TOLERANCE if tolerance is None else tolerance)
    if max_iterations is not None:
        settings |= dict.fromkeys(names["max_iterations"], max_iterations)
    return settings


def check_settings(solver: Solver, /, **given: Any) -> None:
    """Solve a problem of one variable, because libraries look at their settings only then."""
    settings = {name: value for name, value in given.items() if value is not None}
    if not settings:
        return
    try:
        solver.solve(Problem([[1.0]], [-1.0], 0.0, 1.0))
    except (AttributeError, TypeError, ValueError, OverflowError) as error:
        written = ", ".join(f"{name}={value!r}" for name, value in settings.items())
        reason = str(error).partition("\n")[0]
        raise InputError(f"the solver {solver.name!r} does not take {written}: {reason}") from None
