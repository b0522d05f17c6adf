"""Moving-horizon estimation and constrained state estimation, built around highway traffic."""

from importlib import import_module
from typing import Any

# Each name is imported when first used, so that a researcher's model does not wait for pandas.
_HOMES = {
    # Roads
    "estimate": "workflows.estimate",
    "simulate": "workflows.simulate",
    "read_road": "io.road_file",
    "write_road": "io.road_file",
    "Result": "workflows.result",
    "Road": "traffic.road",
    # Any model
    "Model": "core.model",
    "Noise": "core.noise",
    "Prior": "core.noise",
    "Observation": "core.observation",
    "Estimate": "core.estimate",
    # Estimators
    "Estimator": "estimators.estimator",
    "MHE": "estimators.mhe",
    "ClassicMHE": "estimators.classic",
    # Solvers
    "Problem": "qp.problem",
    "Solution": "qp.problem",
    "Status": "qp.problem",
    "Solver": "qp.solver",
    "get_solver": "qp.registry",
    # Errors
    "MheTrafficError": "core.errors",
    "InputError": "core.errors",
    "SolveError": "core.errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
