"""Solvers by name."""

from importlib import import_module

from mhe_traffic.core.errors import InputError
from mhe_traffic.qp.solver import Solver

# Imported on first use: CVXPY alone takes two seconds.
_BUILT_IN = {
    "banded": "mhe_traffic.qp.solvers.banded:BandedSolver",
    "osqp": "mhe_traffic.qp.solvers.osqp:OsqpSolver",
    "cvxpy": "mhe_traffic.qp.solvers.cvxpy:CvxpySolver",
}


def get_solver(solver: str | Solver) -> Solver:
    """A new solver of that name, such as 'banded' or 'cvxpy:SCS'. A solver object is passed through."""
    if not isinstance(solver, str):
        if not isinstance(solver, Solver):
            raise InputError("a solver is a name, or an object with `name` and `solve(problem, start)`")
        return solver
    name, _, backend = solver.partition(":")
    if name not in _BUILT_IN or (backend and name != "cvxpy"):
        raise InputError(f"there is no solver {solver!r}; choose from {', '.join(_BUILT_IN)}")
    module, _, attribute = _BUILT_IN[name].partition(":")
    factory = getattr(import_module(module), attribute)
    return factory(backend) if backend else factory()
