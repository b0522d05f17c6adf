"""Call a user's formula with CasADi symbols, and give it the arguments that it asks for."""

import inspect
from collections.abc import Callable
from typing import Any

import casadi as ca

from mhe_traffic.core.errors import InputError, MheTrafficError

Formula = Callable[..., Any]
_ON_SYMBOLS = "It must return its values, and be written with x[0], A @ x, ca.if_else and ca.fmax"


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


def call_with_most(formula: Formula, what: str, **symbols: Any) -> Any:
    """Return its value as a column, given as many leading symbols as it takes. Empty ones may be left out."""
    present = [symbol for symbol in symbols.values() if symbol.numel()]
    shorter = [present[:count] for count in range(len(present) - 1, 0, -1)]
    return _first_that_fits(formula, what, symbols, [present, list(symbols.values()), *shorter])


def call_with_fewest(formula: Formula, what: str, **symbols: Any) -> Any:
    """Return its value as a column, given as few of the leading symbols as it needs."""
    present = [symbol for symbol in symbols.values() if symbol.numel()]
    longer = [present[:count] for count in range(1, len(present) + 1)]
    return _first_that_fits(formula, what, symbols, [*longer, list(symbols.values())])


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


def function_of(name: str, arguments: list[Any], result: Any) -> ca.Function:
    """Make a `casadi.Function`, and refuse a result that holds other symbols."""
    function = ca.Function(name, arguments, [result], {"cse": True, "allow_free": True})
    if function.has_free():
        raise InputError(
            f"{name} holds symbols of its own, {function.get_free()}; make them states or inputs"
        )
    return function


def _first_that_fits(formula: Formula, what: str, symbols: dict[str, Any], choices: list[list[Any]]) -> Any:
    arguments = next((choice for choice in choices if takes(formula, len(choice))), None)
    if isinstance(formula, ca.Function) and formula.n_in() <= len(symbols):
        arguments = list(symbols.values())[: formula.n_in()]
    if arguments is None:
        present = ", ".join(name for name, symbol in symbols.items() if symbol.numel())
        raise InputError(
            f"{what} must take ({present}); for it to take u or w, pass inputs= or disturbances="
        )
    try:
        value = formula(*arguments)
        column = ca.vertcat(*value) if isinstance(value, list | tuple) else value
        return ca.densify(ca.vec(type(arguments[0])(column)))
    except MheTrafficError:
        raise
    except Exception as error:
        reason = str(error).strip().rpartition("\n")[2].strip()[-200:]
        raise InputError(f"{what} failed on CasADi's symbols ({reason}). {_ON_SYMBOLS}") from error
