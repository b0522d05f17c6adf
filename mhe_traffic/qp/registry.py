"""Solvers are chosen by name: the built-in ones, and plug-ins that other packages register."""

from importlib.metadata import EntryPoint, entry_points

from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, as_finite_vector
from mhe_traffic.core.errors import InputError, MheTrafficError
from mhe_traffic.qp.checked import checked_solve
from mhe_traffic.qp.problem import Problem
from mhe_traffic.qp.solver import Solver

PLUG_IN_GROUP = "mhe_traffic.solvers"
# Imported on first use: CVXPY alone takes two seconds.
_BUILT_IN = {
    "banded": "mhe_traffic.qp.solvers.banded.solver:BandedSolver",
    "osqp": "mhe_traffic.qp.solvers.osqp:OsqpSolver",
    "cvxpy": "mhe_traffic.qp.solvers.cvxpy:CvxpySolver",
}
_WHAT_A_SOLVER_IS = "an object with `name` and `solve(problem, start)`"


class BrokenPlugIn(MheTrafficError):
    """A solver is installed, but cannot be loaded."""


def solver_names() -> list[str]:
    """Return the names of all solvers that are installed.

    None is loaded for this, so a broken one does no harm.
    """
    return list(dict.fromkeys([*_BUILT_IN, *sorted(entry_points(group=PLUG_IN_GROUP).names)]))


def get_solver(solver: str | Solver) -> Solver:
    """Return a new solver of that name, such as 'banded' or 'cvxpy:SCS'.

    A solver object is passed through.
    """
    if not isinstance(solver, str):
        if isinstance(solver, type) or not isinstance(solver, Solver):
            raise InputError(f"a solver is a name, or {_WHAT_A_SOLVER_IS}")
        return solver
    name, _, backend = solver.partition(":")
    if name in _BUILT_IN and (name == "cvxpy" or not backend):
        factory = EntryPoint(name, _BUILT_IN[name], PLUG_IN_GROUP).load()
        return factory(backend) if backend else factory()
    for entry in entry_points(group=PLUG_IN_GROUP, name=solver):
        return _plug_in(entry)
    raise InputError(f"there is no solver {solver!r}; choose from {', '.join(solver_names())}")


def solve(problem: Problem, solver: str | Solver = "banded", start: ArrayLike | None = None) -> Array:
    """Return the optimal z, checked by our own measure, or raise a `SolveError` that says what went wrong.

    Args:
        solver: a name from `solver_names`, or a solver object.
        start: (variables,) a guess near the solution.
    """
    guess = None if start is None else as_finite_vector(start, len(problem), "start")
    return checked_solve(get_solver(solver), problem, guess)


def _plug_in(entry: EntryPoint) -> Solver:
    try:
        solver = entry.load()()
    except (Exception, SystemExit) as error:
        raise BrokenPlugIn(f"the plug-in {entry.name!r} cannot be loaded: {error!r}; reinstall it") from error
    if not isinstance(solver, Solver):
        raise BrokenPlugIn(f"the plug-in {entry.name!r} must make {_WHAT_A_SOLVER_IS}")
    return solver
