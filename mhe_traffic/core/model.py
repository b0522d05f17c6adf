"""A discrete-time model: a CasADi step and output, with bounds on the state."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, as_bounds, as_finite_vector, as_numbers
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.evaluation import BatchFunction
from mhe_traffic.core.linearization import Linearization

Formula = Callable[..., Any]


class Model:
    """x[k] = step(x[k-1], u[k]) and y[k] = output(x[k]), with lower ≤ x ≤ upper.

    Args:
        step: a `casadi.Function`, or a Python function of CasADi symbols. It takes (x, u), or x alone
            when there are no inputs.
        output: the same, of x. By default the whole state is the output.
        states: the length of x. A `casadi.Function` tells it itself, as it does `inputs`.
        inputs: the length of u.
        lower: bounds on x, one number for all or one per state.
        upper: likewise.
        scale: each state's typical size, by which the QP is scaled. By default the estimator takes the
            range between the bounds, or else the prior's size.
        parameters: how many of the last states are parameters: constants, or values that drift so slowly
            that one number serves for a whole window.
    """

    def __init__(
        self,
        step: Formula,
        output: Formula | None = None,
        *,
        states: int | None = None,
        inputs: int = 0,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        scale: ArrayLike | None = None,
        parameters: int = 0,
    ) -> None:
        x, u = _symbols(step, states, inputs)
        self.n_states: int = x.numel()
        self.n_inputs: int = u.numel()
        following = _call(step, x, u)
        if following.numel() != self.n_states:
            raise InputError(f"step returns {following.numel()} values for {self.n_states} states")
        measured = x if output is None else _column(output(x))
        self.n_outputs: int = measured.numel()
        self.step_function = _function("step", [x, u], [following])
        self.output_function = _function("output", [x], [measured])
        self.lower, self.upper = as_bounds(lower, upper, self.n_states, "state")
        self.scale = None if scale is None else as_finite_vector(scale, self.n_states, "scale")
        if self.scale is not None and (self.scale <= 0).any():
            raise InputError("scale must be positive")
        if not 0 <= parameters <= self.n_states:
            raise InputError(f"parameters must lie between 0 and the {self.n_states} states")
        self.n_parameters = parameters
        self._steps = BatchFunction(self.step_function)
        self._outputs = BatchFunction(self.output_function)

    @classmethod
    def continuous(
        cls,
        derivative: Formula,
        output: Formula | None = None,
        *,
        time_step: float,
        substeps: int = 1,
        states: int | None = None,
        inputs: int = 0,
        **settings: Any,
    ) -> Model:
        """The model of dx/dt = derivative(x, u), by `substeps` Runge-Kutta steps of order 4 per step."""
        if not time_step > 0 or substeps < 1:
            raise InputError("time_step and substeps must be positive")
        x, u = _symbols(derivative, states, inputs)
        h, following = time_step / substeps, x
        for _ in range(substeps):
            k1 = _call(derivative, following, u)
            k2 = _call(derivative, following + h / 2 * k1, u)
            k3 = _call(derivative, following + h / 2 * k2, u)
            k4 = _call(derivative, following + h * k3, u)
            following = following + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return cls(ca.Function("step", [x, u], [following]), output, **settings)

    def step(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """The next state, not clipped. `x` is one state, or one per row; `u` may be shared by all rows."""
        return self._steps(*self._rows(x, u))[0].reshape(np.shape(x))

    def output(self, x: ArrayLike) -> Array:
        """The output of one state, or of one per row."""
        return self._outputs(self._state_rows(x))[0].reshape(*np.shape(x)[:-1], self.n_outputs)

    def clip(self, x: Array) -> Array:
        """The nearest state, or states, within the bounds."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def linearize(self, x: ArrayLike, u: ArrayLike | None = None) -> Linearization:
        """The affine model around one point, or around one point per row."""
        return Linearization(self, *self._rows(x, u), single=np.ndim(x) == 1)

    @cached_property
    def step_jacobian(self) -> BatchFunction:
        """(x, u) to the next state and the nonzeros of its slope in x."""
        return _with_jacobian(self.step_function, 0)

    @cached_property
    def input_jacobian(self) -> BatchFunction:
        """(x, u) to the next state and the nonzeros of its slope in u."""
        return _with_jacobian(self.step_function, 1)

    @cached_property
    def output_jacobian(self) -> BatchFunction:
        """x to the output and the nonzeros of its slope."""
        return _with_jacobian(self.output_function, 0)

    def as_input(self, u: ArrayLike | None) -> Array:
        """One step's input, checked."""
        if u is None and self.n_inputs:
            raise InputError(f"the model has {self.n_inputs} inputs; pass u")
        return np.empty(0) if u is None else as_finite_vector(u, self.n_inputs, "u")

    def _state_rows(self, x: ArrayLike) -> Array:
        states = as_numbers(x, "x")
        if states.ndim not in (1, 2) or states.shape[-1] != self.n_states:
            raise InputError(f"x has shape {states.shape}; expected {self.n_states} values per row")
        return states.reshape(-1, self.n_states)

    def _rows(self, x: ArrayLike, u: ArrayLike | None) -> tuple[Array, Array]:
        states = self._state_rows(x)
        if u is not None and np.shape(u) == (len(states), self.n_inputs):
            return states, as_numbers(u, "u")
        return states, self.as_input(u)[None].repeat(len(states), axis=0)


def _symbols(formula: Formula, states: int | None, inputs: int) -> tuple[Any, Any]:
    symbol = ca.SX
    if isinstance(formula, ca.Function):
        states = formula.numel_in(0)
        inputs = formula.numel_in(1) if formula.n_in() > 1 else 0
        symbol = ca.SX if formula.is_a("SXFunction") else ca.MX
    if states is None or states < 1:
        raise InputError("say how many states the model has, as in Model(step, output, states=2)")
    return symbol.sym("x", states), symbol.sym("u", inputs)


def _call(formula: Formula, x: Any, u: Any) -> Any:
    takes_input = formula.n_in() > 1 if isinstance(formula, ca.Function) else u.numel() > 0
    return _column(formula(x, u) if takes_input else formula(x))


def _column(value: Any) -> Any:
    return ca.densify(ca.vec(ca.vertcat(*value) if isinstance(value, list | tuple) else value))


def _function(name: str, arguments: list[Any], results: list[Any]) -> ca.Function:
    return ca.Function(name, arguments, results, {"cse": True})


def _with_jacobian(function: ca.Function, argument: int) -> BatchFunction:
    symbols = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    value = function(*symbols)
    # A second search for common subexpressions would find under 1 %, and take most of a long road's set-up.
    return BatchFunction(ca.Function("jacobian", symbols, [value, ca.jacobian(value, symbols[argument])]))
