"""Call a user's formula with CasADi symbols, and give it the arguments that it asks for."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from threading import RLock
from typing import Any

import casadi as ca

from mhe_traffic.core.casadi_calls import holds_callback
from mhe_traffic.core.errors import InputError, MheTrafficError, last_line

Formula = Callable[..., Any]
_ON_SYMBOLS = (
    "It must return its values, and be written with x[0], A @ x, ca.exp, ca.if_else and ca.fmax, in place of "
    "math.exp, if, max and the filling of an array. Or use Model.from_numpy, which takes any Python function"
)
_tracing = RLock()


def takes(formula: Formula, count: int) -> bool:
    """Return whether it can be called with this many arguments."""
    if isinstance(formula, ca.Function):
        return formula.n_in() == count
    try:
        inspect.signature(formula).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature to ask
        pass
    return True


def has_argument(formula: Formula, *names: str) -> bool:
    """Return whether its second argument has one of these names."""
    try:
        return not set(names).isdisjoint(list(inspect.signature(formula).parameters)[1:2])
    except ValueError:
        return False


def most_arguments(formula: Formula, what: str, sizes: Mapping[str, int]) -> list[int]:
    """Return the numbers of as many leading arguments as it takes. Empty ones may be left out."""
    present = [number for number, size in enumerate(sizes.values()) if size]
    shorter = [present[:count] for count in range(len(present) - 1, 0, -1)]
    return _first_that_fits(formula, what, sizes, [present, list(range(len(sizes))), *shorter])


def fewest_arguments(formula: Formula, what: str, sizes: Mapping[str, int]) -> list[int]:
    """Return the numbers of as few of the leading arguments as it needs."""
    present = [number for number, size in enumerate(sizes.values()) if size]
    longer = [present[:count] for count in range(1, len(present) + 1)]
    return _first_that_fits(formula, what, sizes, [*longer, list(range(len(sizes)))])


def call_with_most(formula: Formula, what: str, **symbols: Any) -> Any:
    """Return its value as a column, given its `most_arguments`."""
    return _traced(formula, what, symbols, most_arguments)


def call_with_fewest(formula: Formula, what: str, **symbols: Any) -> Any:
    """Return its value as a column, given its `fewest_arguments`."""
    return _traced(formula, what, symbols, fewest_arguments)


def sizes_of(formula: Formula, *given: int | None) -> list[Any]:
    """Return the lengths of its arguments, if it is a `casadi.Function`; otherwise those `given`."""
    if not isinstance(formula, ca.Function):
        return list(given)
    return [formula.numel_in(i) if i < formula.n_in() else 0 for i in range(len(given))]


def symbols_for(sizes: list[Any], *formulas: Formula | None) -> tuple[Any, Any, Any]:
    """Return x, u and w of these sizes. They are MX if any of the formulas is."""
    states, inputs, disturbances = sizes
    if states is None or states < 1:
        raise InputError("say how many states the model has, as in Model(step, output, states=2)")
    if inputs < 0 or disturbances < 0:
        raise InputError("inputs and disturbances are counts, and cannot be negative")
    is_matrix = any(isinstance(f, ca.Function) and not f.is_a("SXFunction") for f in formulas)
    symbol = ca.MX if is_matrix else ca.SX
    return symbol.sym("x", states), symbol.sym("u", inputs), symbol.sym("w", disturbances)


def function_of(name: str, arguments: list[Any], result: Any, source: object) -> ca.Function:
    """Make a `casadi.Function`, and refuse a result that holds other symbols.

    Args:
        source: the formulas that gave the result. It holds on to them, since CasADi keeps no Callback alive.
    """
    function = ca.Function(name, arguments, [result], {"allow_free": True})
    if function.has_free():
        raise InputError(
            f"{name} holds symbols of its own, {function.get_free()}; make them states or inputs"
        )
    if not holds_callback(function):  # the search for common subexpressions merges those of one name
        function = ca.Function(name, arguments, [result], {"cse": True})
    function.source = source
    return function


def _first_that_fits(
    formula: Formula, what: str, sizes: Mapping[str, int], choices: list[list[int]]
) -> list[int]:
    if not callable(formula):
        raise InputError(f"{what} must be a function, not a {type(formula).__name__}")
    if isinstance(formula, ca.Function) and formula.n_in() <= len(sizes):
        return list(range(formula.n_in()))
    for choice in choices:
        if takes(formula, len(choice)):
            return choice
    present = ", ".join(name for name, size in sizes.items() if size)
    raise InputError(f"{what} must take ({present}); for it to take u or w, pass inputs= or disturbances=")


def _traced(formula: Formula, what: str, symbols: dict[str, Any], choose: Callable[..., list[int]]) -> Any:
    taken = choose(formula, what, {name: symbol.numel() for name, symbol in symbols.items()})
    arguments = [list(symbols.values())[number] for number in taken]
    try:
        with _symbols_are_no_numbers():
            value = formula(*arguments)
        column = ca.vertcat(*value) if isinstance(value, list | tuple) else value
        return ca.densify(ca.vec(type(arguments[0])(column)))
    except MheTrafficError:
        raise
    except Exception as error:
        raise InputError(f"{what} failed on CasADi's symbols ({last_line(error)}). {_ON_SYMBOLS}") from error


@contextmanager
def _symbols_are_no_numbers() -> Iterator[None]:
    """Make `float(symbol)` fail. CasADi answers NaN, of which a `max` or an `if` would leave no trace."""
    with _tracing:
        as_float = ca.SX.__float__

        def checked(value: ca.SX) -> float:
            if not value.is_constant():
                raise TypeError("a symbol was used as a plain number")
            return as_float(value)

        ca.SX.__float__ = checked
        try:
            yield
        finally:
            ca.SX.__float__ = as_float
