"""These are the settings that adapters hand on to their libraries, and the check of a user's own."""

from numbers import Real
from typing import Any

from mhe_traffic.core.arrays import checked_count
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import Status
from mhe_traffic.qp.problem import Problem
from mhe_traffic.qp.solver import Solver

_TOLERANCE = 1e-9
_MOST_CHARACTERS = 120  # of a library's message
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


def library_settings(
    library: str, tolerance: float | None, max_iterations: int | None, own: dict[str, Any]
) -> dict[str, Any]:
    """Return a library's `own` settings, and the common options under its names. The default is tight."""
    names = _OPTION_NAMES.get(library, {})
    given: dict[str, float] = {}
    if tolerance is not None:
        if not (isinstance(tolerance, Real) and tolerance > 0):
            raise InputError(f"the tolerance must be a positive number, not {tolerance!r}")
        given["tolerance"] = float(tolerance)
    if max_iterations is not None:
        given["max_iterations"] = checked_count(max_iterations, "max_iterations")
    settings = dict.fromkeys(names.get("tolerance", []), _TOLERANCE)
    for option, value in given.items():
        if option not in names:
            raise InputError(f"what {library} calls its {option} is not known; use its own option's name")
        if own.keys() >= set(names[option]):
            raise InputError(f"{option} stands for {library}'s {' and '.join(names[option])}; give only one")
        settings |= dict.fromkeys(names[option], value)
    return settings | own


def check_settings(solver: Solver, settings: dict[str, Any]) -> None:
    """Solve a problem of one variable, because libraries look at their settings only then."""
    if not settings:
        return
    written = ", ".join(f"{name}={value!r}" for name, value in settings.items())
    refusal = f"the solver {solver.name!r} does not take {written}"
    try:
        solution = solver.solve(Problem([[1.0]], [-1.0], 0.0, 1.0))
    except Exception as error:  # each library has errors of its own
        raise InputError(f"{refusal}: {repr(error)[:_MOST_CHARACTERS]}") from None
    if solution.status in (Status.FAILED, Status.NOT_CONVEX):
        raise InputError(f"{refusal}: it then fails on the simplest problem")
