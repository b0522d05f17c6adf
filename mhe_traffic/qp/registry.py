"""Solvers are chosen by name: the built-in ones, and plug-ins that other packages register."""

import ast
import inspect
from collections.abc import Callable
from functools import partial
from importlib.metadata import EntryPoint, entry_points
from importlib.util import find_spec
from typing import Any

from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, as_finite_vector
from mhe_traffic.core.errors import InputError, MheTrafficError, install_hint
from mhe_traffic.qp.checked import checked_solve
from mhe_traffic.qp.problem import Problem
from mhe_traffic.qp.solver import Solver

PLUG_IN_GROUP = "mhe_traffic.solvers"
# Imported on first use: CVXPY alone takes two seconds.
_BUILT_IN = {
    "banded": "mhe_traffic.qp.solvers.banded.solver:BandedSolver",
    "osqp": "mhe_traffic.qp.solvers.osqp:OsqpSolver",
    "cvxpy": "mhe_traffic.qp.solvers.cvxpy:CvxpySolver",
    "qpsolvers": "mhe_traffic.qp.solvers.qpsolvers:QpsolversSolver",
}
_WITH_BACKEND = ("cvxpy", "qpsolvers")
# Every solver that has such a setting takes it under this name, whatever its library calls it.
COMMON_OPTIONS = ("tolerance", "max_iterations")
_WHAT_A_SOLVER_IS = "an object with `name` and `solve(problem, start)`"


class BrokenPlugIn(MheTrafficError):
    """A solver is installed, but cannot be loaded."""


def solver_names() -> list[str]:
    """Return the names of all solvers that are installed.

    None is loaded for this, so a broken one does no harm. Those of qpsolvers are not listed.
    """
    own = [name for name in _BUILT_IN if name != "qpsolvers"]
    return list(dict.fromkeys([*own, *sorted(entry_points(group=PLUG_IN_GROUP).names)]))


def get_solver(solver: str | Solver, **options: Any) -> Solver:
    """Return a new solver of that name, such as 'banded', 'cvxpy:SCS' or 'qpsolvers:clarabel'.

    The `options` go to the solver. They may also follow its name, as in 'osqp,tolerance=1e-3,alpha=1'. A
    solver object is passed through.
    """
    if isinstance(solver, str):
        name, own_options = split_options(solver)
        return make_solver(name, solver_class(name), own_options | options)
    if isinstance(solver, type) or not isinstance(solver, Solver):
        raise InputError(f"a solver is a name, or {_WHAT_A_SOLVER_IS}")
    if options:
        raise InputError("a solver object has its options already; pass a name")
    return solver


def solve(problem: Problem, solver: str | Solver = "banded", start: ArrayLike | None = None) -> Array:
    """Return the optimal z, checked by our own measure, or raise a `SolveError` that says what went wrong.

    Args:
        solver: a name from `solver_names`, or a solver object.
        start: (variables,) a guess near the solution.
    """
    guess = None if start is None else as_finite_vector(start, len(problem), "start")
    return checked_solve(get_solver(solver), problem, guess)


def split_options(text: str) -> tuple[str, dict[str, Any]]:
    """Return the name and the options of 'NAME,KEY=VALUE,KEY=VALUE'."""
    name, *parts = map(str.strip, text.split(","))
    options = {}
    for part in parts:
        key, _, value = map(str.strip, part.partition("="))
        if not (key and value):
            raise InputError(f"{text!r}: a solver's options follow its name, as in 'osqp,tolerance=1e-3'")
        options[key] = option_value(value)
    return name, options


def option_value(text: str) -> Any:
    """Return the number or the truth value that is written; or else the text."""
    try:
        return ast.literal_eval(text.strip().capitalize())
    except (ValueError, SyntaxError):
        return text.strip()


def solver_class(name: str) -> Callable[..., Solver]:
    """Return what makes the solver of that name from its options."""
    family, _, backend = name.partition(":")
    if family == "qpsolvers" and not find_spec("qpsolvers"):
        raise InputError(f"{name} needs the package qpsolvers: {install_hint('qpsolvers')}")
    if family in _WITH_BACKEND or name in _BUILT_IN:
        factory = EntryPoint(family, _BUILT_IN[family], PLUG_IN_GROUP).load()
        return partial(factory, backend) if backend else factory
    for entry in entry_points(group=PLUG_IN_GROUP, name=name):
        try:
            return entry.load()
        except (Exception, SystemExit) as error:
            raise BrokenPlugIn(f"the plug-in {name!r} cannot be loaded: {error!r}; reinstall it") from error
    raise InputError(f"there is no solver {name!r}; choose from {', '.join(solver_names())}, qpsolvers:NAME")


def _takes_option(factory: Callable[..., Solver], option: str) -> bool:
    """Return whether a solver's class has this option. A common one must be among its own arguments."""
    parameters = inspect.signature(factory).parameters
    passes_on = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return option in parameters or (passes_on and option not in COMMON_OPTIONS)


def make_solver(name: str, factory: Callable[..., Solver], options: dict[str, Any]) -> Solver:
    """Return `factory(**options)`, or an error that names the solver."""
    for option in options:
        if not _takes_option(factory, option):
            raise InputError(f"the solver {name!r} has no option {option!r}")
    try:
        solver = factory(**options)
    except MheTrafficError:
        raise
    except (Exception, SystemExit) as error:
        raise BrokenPlugIn(f"the plug-in {name!r} cannot be loaded: {error!r}") from error
    if not isinstance(solver, Solver):
        raise BrokenPlugIn(f"the plug-in {name!r} must make {_WHAT_A_SOLVER_IS}")
    return solver
