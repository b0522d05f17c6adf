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
    "read_readings": "io.readings_file",
    "convert": "workflows.convert",
    "draft": "workflows.draft",
    "calibrate": "workflows.calibrate",
    "compare": "workflows.compare",
    "sensors": "workflows.sensors",
    "stream": "workflows.stream",
    "batch": "workflows.batch",
    # Any model
    "Model": "core.model",
    "Noise": "core.noise",
    "Prior": "core.noise",
    "Observation": "core.observation",
    "Estimate": "core.estimate",
    "Taylor": "analysis.approximations",
    "Carleman": "analysis.carleman",
    "gramian": "analysis.observability",
    # Estimators
    "Estimator": "estimators.estimator",
    "MHE": "estimators.mhe",
    "ClassicMHE": "estimators.classic",
    "Constraint": "core.constraint",
    "EKF": "estimators.ekf",
    "UKF": "estimators.ukf",
    "EnKF": "estimators.enkf",
    "IMM": "estimators.imm",
    "SwitchingModel": "estimators.switching",
    "MMPF": "estimators.mmpf",
    "IMMPF": "estimators.imm_pf",
    "IMMEnKF": "estimators.imm_enkf",
    "EMMPF": "estimators.emmpf",
    # Solvers
    "solve": "qp.registry",
    "solver_names": "qp.registry",
    "SavingSolver": "qp.saving",
    "SolverConformance": "qp.conformance",
    "load_window": "qp.window_file",
    "save_window": "qp.window_file",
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
