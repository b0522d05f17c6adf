"""A discrete-time model has a CasADi step and output, bounds on the state, and a linearisation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Mask, as_bounds, as_finite_vector, as_numbers
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.evaluation import BatchFunction, with_jacobians
from mhe_traffic.core.formulas import (
    Formula,
    call_with_fewest,
    call_with_most,
    function_of,
    sizes_of,
    symbols_for,
)
from mhe_traffic.core.integration import Equations, StepChecks

Labels = Sequence[str] | None


class Model:
    """A model is x[k] = step(x[k-1], u[k], w[k]) and y[k] = output(x[k], u[k]), with lower ≤ x ≤ upper.

    One model may be used from several threads at once.

    Args:
        step: a `casadi.Function`, or a Python function of CasADi symbols. It takes (x), (x, u) or (x, u, w).
        output: the same, of (x) or (x, u). By default the whole state is the output.
        states: the length of x. A `casadi.Function` gives it, as it does the next two.
        inputs: the length of u.
        disturbances: the length of w, through which the process noise then enters. Without any, the process
            noise is added to the next state.
        lower: bounds on x, one number for all or one per state.
        upper: likewise.
        scale: each state's typical size, by which the QP is scaled. By default the estimator takes the
            range between the bounds, or else the prior's size.
        parameters: how many of the last states are parameters: constants, or values that drift so slowly
            that one number serves for a whole window.
        angles: the numbers of the outputs that are angles in radians. Their residuals wrap around.
        state_names: one per state; by default x0, x1 and so on. Likewise `input_names` and `output_names`.
        state_units: one per state, as a label. Likewise `input_units` and `output_units`.
    """

    def __init__(
        self,
        step: Formula,
        output: Formula | None = None,
        *,
        states: int | None = None,
        inputs: int = 0,
        disturbances: int = 0,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        scale: ArrayLike | None = None,
        parameters: int = 0,
        angles: ArrayLike = (),
        state_names: Labels = None,
        input_names: Labels = None,
        output_names: Labels = None,
        state_units: Labels = None,
        input_units: Labels = None,
        output_units: Labels = None,
    ) -> None:
        x, u, w = symbols_for(sizes_of(step, states, inputs, disturbances), step)
        self.n_states: int = x.numel()
        self.n_inputs: int = u.numel()
        self.n_disturbances: int = w.numel()
        following = call_with_most(step, "step", x=x, u=u, w=w)
        if following.numel() != self.n_states:
            raise InputError(f"step returns {following.numel()} values for {self.n_states} states")
        if w.numel() and not ca.depends_on(following, w):
            raise InputError("the model has disturbances, so its step must take (x, u, w) and use w")
        self.disturbed_function = function_of("step", [x, u, w], following)
        self.step_function = ca.Function("step", [x, u], [self.disturbed_function(x, u, ca.DM(w.numel(), 1))])
        self.output_function = _output_function(output, self.n_states, self.n_inputs)
        self.n_outputs: int = self.output_function.numel_out(0)
        self.output_takes_input: bool = self.output_function.n_in() > 1

        self.lower, self.upper = as_bounds(lower, upper, self.n_states, "state")
        self.scale = None if scale is None else as_finite_vector(scale, self.n_states, "scale")
        if self.scale is not None and (self.scale <= 0).any():
            raise InputError("scale must be positive")
        if not 0 <= parameters <= self.n_states:
            raise InputError(f"parameters must lie between 0 and the {self.n_states} states")
        self.n_parameters = parameters
        self._checks = StepChecks()
        self.is_angle = _marked(angles, self.n_outputs)
        self.state_names, self.state_units = _labels(state_names, state_units, self.n_states, "state", "x")
        self.input_names, self.input_units = _labels(input_names, input_units, self.n_inputs, "input", "u")
        self.output_names, self.output_units = _labels(
            output_names, output_units, self.n_outputs, "output", "y"
        )

    @classmethod
    def continuous(
        cls,
        derivative: Formula,
        output: Formula | None = None,
        *,
        time_step: float | Formula,
        substeps: int = 1,
        states: int | None = None,
        inputs: int = 0,
        disturbances: int = 0,
        integrator: str | None = None,
        integrator_options: dict[str, Any] | None = None,
        algebraic: Formula | None = None,
        algebraic_guess: ArrayLike | None = None,
        **settings: Any,
    ) -> Model:
        """Return the model of dx/dt = derivative(x, u, w), with u and w held through each step.

        Args:
            time_step: a number; or, for uneven steps, a function of u such as `lambda u: u[0]`.
            substeps: into how many parts "rk4" and "collocation" cut a step.
            integrator: "rk4", the default, is Runge-Kutta of order 4. For stiff equations take CasADi's
                "cvodes", "idas" or "collocation". A DAE's default is "idas". The first two keep errors
                within 1e-10 of each state plus 1e-12 of its `scale`, so pass that if sizes differ widely.
            integrator_options: for CasADi's integrator, such as `{"reltol": 1e-8}`.
            algebraic: makes it a DAE of index 1, with 0 = algebraic(x, z, u). The derivative and the output
                then take z after x too.
            algebraic_guess: one value for each of z, of about its size. Newton's method starts there.
        """
        if algebraic is None:
            sizes = sizes_of(derivative, states, inputs, disturbances)
        else:
            sizes = sizes_of(derivative, states, None, inputs, disturbances)
            del sizes[1]  # z
        symbols = symbols_for(sizes, derivative, algebraic, output if algebraic else None)
        equations = Equations(derivative, algebraic, algebraic_guess, symbols, time_step)
        step = equations.step(substeps, integrator, integrator_options or {}, settings.get("scale"))
        model = cls(step, equations.output(output), **settings)
        model._checks = equations.checks
        return model

    def __repr__(self) -> str:
        sizes = self.n_states, self.n_inputs, self.n_disturbances, self.n_outputs
        return "{}(states={}, inputs={}, disturbances={}, outputs={})".format(type(self).__name__, *sizes)

    def step(self, x: ArrayLike, u: ArrayLike | None = None, w: ArrayLike | None = None) -> Array:
        """Return the next state, not clipped, in the shape of `x`: (states,) or (rows, states).

        All rows may share one `u` or `w`.
        """
        states, inputs = self._rows(x, u)
        disturbances = _per_row(0.0 if w is None else w, len(states), self.n_disturbances, "w")
        return self.steps(states, inputs, disturbances)[0].reshape(np.shape(x))

    def output(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """Return the output of (states,) or of (rows, states). It needs `u` only if it depends on it."""
        arguments = self._rows(x, u) if self.output_takes_input else (self._state_rows(x),)
        return self.outputs(*arguments)[0].reshape(*np.shape(x)[:-1], self.n_outputs)

    def clip(self, x: Array) -> Array:
        """Return the nearest state, or states, within the bounds."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def linearize(self, x: ArrayLike, u: ArrayLike | None = None) -> Linearization:
        """Return the affine model around one point, (states,), or around each of (rows, states)."""
        return Linearization(self, *self._rows(x, u), single=np.ndim(x) == 1)

    @cached_property
    def steps(self) -> BatchFunction:
        """Return the function from (x, u, w) to the next state."""
        return BatchFunction(self.disturbed_function)

    @cached_property
    def outputs(self) -> BatchFunction:
        """Return the function from (x, u) to the output."""
        return BatchFunction(self.output_function)

    @cached_property
    def step_jacobian(self) -> BatchFunction:
        """Return the function from (x, u) to the undisturbed next state and its Jacobian in x."""
        return with_jacobians(self.step_function, 0)

    @cached_property
    def disturbance_jacobian(self) -> BatchFunction:
        """Return the function from (x, u, w) to the next state and its Jacobians in x and in w."""
        return with_jacobians(self.disturbed_function, 0, 2)

    @cached_property
    def input_jacobian(self) -> BatchFunction:
        """Return the function from (x, u) to the next state and its Jacobian in u."""
        return with_jacobians(self.step_function, 1)

    @cached_property
    def output_jacobian(self) -> BatchFunction:
        """Return the function from (x, u) to the output and its Jacobian in x."""
        return with_jacobians(self.output_function, 0)

    def as_input(self, u: ArrayLike | None) -> Array:
        """Check one step's input."""
        if u is None and self.n_inputs:
            raise InputError(f"the model has {self.n_inputs} inputs; pass u")
        inputs = np.empty(0) if u is None else as_finite_vector(u, self.n_inputs, "u")
        if self.has_negative_step(inputs):
            raise InputError(f"u = {inputs} gives a negative time step")
        return inputs

    def has_negative_step(self, us: Array) -> bool:
        """Return whether an input, (inputs,) or any of (steps, inputs), gives a negative time step."""
        return self._checks.has_negative_step(us)

    def warn_if_stiff(self, x: Array) -> None:
        """Check the integration at x, and a step later: a reaction may be quick only once it has begun."""
        u = np.zeros(self.n_inputs)
        if self._checks.stiffness is not None and not self._checks.warn_if_stiff(x, u):
            self._checks.warn_if_stiff(self.clip(self.step_function(x, u).full().ravel()), u)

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


def _per_row(value: ArrayLike, rows: int, size: int, name: str) -> Array:
    if np.shape(value) == (rows, size):
        return as_numbers(value, name)
    return as_finite_vector(value, size, name)[None].repeat(rows, axis=0)


def _output_function(output: Formula | None, states: int, inputs: int) -> ca.Function:
    """Return a function of x alone, unless the output depends on u."""
    x, u, _ = symbols_for([states, inputs, 0], output)
    measured = x if output is None else call_with_fewest(output, "output", x=x, u=u)
    if inputs and ca.depends_on(measured, u):
        return function_of("output", [x, u], measured)
    return function_of("output", [x], ca.Function("output", [x, u], [measured])(x, ca.DM(inputs, 1)))


def _marked(angles: ArrayLike, size: int) -> Mask:
    numbers = np.ravel(angles)
    if numbers.size and (numbers.dtype.kind not in "iu" or numbers.min() < 0 or numbers.max() >= size):
        raise InputError(f"angles must be numbers of outputs, from 0 to {size - 1}, as in angles=[0]")
    return np.isin(np.arange(size), numbers)


def _labels(names: Labels, units: Labels, size: int, what: str, letter: str) -> list[tuple[str, ...]]:
    usual = {"names": [f"{letter}{number}" for number in range(size)], "units": [""] * size}
    labels = []
    for kind, given in (("names", names), ("units", units)):
        labels.append(tuple(usual[kind] if given is None else [given] if isinstance(given, str) else given))
        if len(labels[-1]) != size:
            raise InputError(f"{what}_{kind} has {len(labels[-1])} entries; expected {size}")
    return labels


class Linearization:
    """Near a point, step(x, u) ≈ A x + B u + c and output(x, u) ≈ C x + d, with sparse A, B and C.

    Along a horizon the matrices are block diagonal, one block per point, and c and d have one row per
    point. `linearization[k]` is point k alone. Each part is computed when first read.
    """

    def __init__(self, model: Model, states: Array, inputs: Array, *, single: bool) -> None:
        self._model = model
        self._states = states
        self._inputs = inputs
        self._shape = (-1,) if single else (len(states), -1)

    def __len__(self) -> int:
        return len(self._states)

    def __getitem__(self, point: int) -> Linearization:
        return self._model.linearize(self._states[point], self._inputs[point])

    @cached_property
    def _step(self) -> tuple[Array, sp.csc_matrix]:
        return _evaluate(self._model.step_jacobian, self._states, self._inputs)

    @cached_property
    def _output(self) -> tuple[Array, sp.csc_matrix]:
        return _evaluate(self._model.output_jacobian, self._states, self._inputs)

    @property
    def A(self) -> sp.csc_matrix:
        """Return the (states, states) Jacobian of the step in x."""
        return self._step[1]

    @cached_property
    def B(self) -> sp.csc_matrix:
        """Return the (states, inputs) Jacobian of the step in u."""
        return _evaluate(self._model.input_jacobian, self._states, self._inputs)[1]

    @cached_property
    def c(self) -> Array:
        """Return the (states,) offset of the step."""
        offset = self._step[0] - self.A @ self._states.ravel() - self.B @ self._inputs.ravel()
        return offset.reshape(self._shape)

    @property
    def C(self) -> sp.csc_matrix:
        """Return the (outputs, states) Jacobian of the output in x."""
        return self._output[1]

    @cached_property
    def d(self) -> Array:
        """Return the (outputs,) offset of the output."""
        return (self._output[0] - self.C @ self._states.ravel()).reshape(self._shape)


def _evaluate(jacobian: BatchFunction, *arguments: Array) -> tuple[Array, sp.csc_matrix]:
    values, nonzeros = jacobian(*arguments)
    block = jacobian.result_pattern(1)
    points = len(values)
    rows = block.indices + block.shape[0] * np.arange(points)[:, None]
    column_starts = np.r_[0, np.tile(np.diff(block.indptr), points).cumsum()]
    shape = (points * block.shape[0], points * block.shape[1])
    return values.ravel(), sp.csc_matrix((nonzeros.ravel(), rows.ravel(), column_starts), shape=shape)


def checked_model(model: Any, estimator: str) -> Model:
    """Return `model`, or refuse it in the name of `estimator` if it is no `Model`."""
    if not isinstance(model, Model):
        raise InputError(f"{estimator} needs a Model, not a {type(model).__name__}")
    return model


def finite(values: Array, what: str, model: Model) -> Array:
    """Return `values` if all are finite, or else blame the model's `what`: "step", "output" or "Jacobian"."""
    if np.isfinite(values).all():
        return values
    function = model.outputs if what == "output" else model.steps
    raise function.not_finite(what)
