"""Turn the solvers that a user names, and a sweep of their options, into the variants that are run."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.user_files import module_of
from mhe_traffic.qp.registry import (
    BrokenPlugIn,
    get_solver,
    make_solver,
    solver_class,
    split_options,
)
from mhe_traffic.qp.solver import Solver

Choice = str | Solver | Callable[..., Solver]
Sweep = Mapping[str, Iterable[Any]]


class Variant(NamedTuple):
    """This is one solver at one point of the sweep. `make` returns it, anew unless an object was given."""

    solver: str
    options: dict[str, Any]
    make: Callable[[], Solver]

    @property
    def name(self) -> str:
        """Return the solver's label with the swept options, as a solver's name is written."""
        return ",".join([self.solver, *(f"{key}={value}" for key, value in self.options.items())])


def variants_of(solvers: Choice | Sequence[Choice] | Mapping[str, Choice], sweep: Sweep) -> list[Variant]:
    """Give each solver every combination of those swept options that it has."""
    if not isinstance(solvers, Mapping | list | tuple):
        solvers = [solvers]  # type: ignore[list-item]
    pairs = solvers.items() if isinstance(solvers, Mapping) else [(_label(each), each) for each in solvers]
    values = {option: _values(option, given) for option, given in sweep.items()}
    variants = [variant for label, choice in pairs for variant in _swept(label, choice, values)]
    if not variants:
        raise InputError("name at least one solver")
    if len({variant.name for variant in variants}) < len(variants):
        raise InputError("two solvers have the same name; name each once")
    for option in values:
        if not any(option in variant.options for variant in variants):
            raise InputError(f"none of the solvers takes {option}={values[option][0]!r}, to sweep it")
    return variants


def _label(choice: Any) -> str:
    return choice if isinstance(choice, str) else getattr(choice, "name", None) or _label_of_function(choice)


def _label_of_function(choice: Any) -> str:
    if not hasattr(choice, "__name__"):
        raise InputError(f"{choice!r} has no name; pass the solvers as a dictionary of names")
    return choice.__name__


def _values(option: str, given: Any) -> list[Any]:
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not values:
        raise InputError(f"the sweep of {option!r} has no values")
    return [value.item() if hasattr(value, "item") else value for value in values]


def _swept(label: str, choice: Choice, sweep: dict[str, list[Any]]) -> list[Variant]:
    name, fixed = split_options(choice) if isinstance(choice, str) else (label, {})
    if isinstance(choice, str):
        try:
            factory = _class_in_file(name) if ".py" in name else solver_class(name)
        except BrokenPlugIn:
            return [Variant(label, {}, partial(get_solver, name))]  # each of its trials tells why
    elif isinstance(choice, type) or (callable(choice) and not isinstance(choice, Solver)):
        factory = choice
    else:
        return [Variant(label, {}, partial(get_solver, choice))]
    options = [
        option for option in sweep if option not in fixed and _has(name, factory, option, sweep[option])
    ]
    points = [dict(zip(options, point, strict=True)) for point in product(*map(sweep.__getitem__, options))]
    return [Variant(label, point, partial(make_solver, name, factory, fixed | point)) for point in points]


def _has(name: str, factory: Callable[..., Solver], option: str, values: list[Any]) -> bool:
    """Return whether a solver has an option. Of one that it would hand on, only a trial can tell."""
    if option in inspect.signature(factory).parameters:
        return True
    try:
        make_solver(name, factory, {option: values[0]})
    except (InputError, BrokenPlugIn):
        return False
    return True


def _class_in_file(name: str) -> Callable[..., Solver]:
    path, _, member = name.rpartition(":")
    if not (path and member.isidentifier()):
        raise InputError(f"name a solver in a file with its class, as in {name.rstrip(':')}:MySolver")
    factory = getattr(module_of(path), member, None)
    if not callable(factory):
        raise InputError(f"{path} has no class {member}")
    return factory
