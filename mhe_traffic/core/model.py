"""A discrete-time model has a step and an output, and can be made from formulas, matrices or functions."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any, Self

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.angles import Angles, find_angles, find_periodic_states
from mhe_traffic.core.arrays import Array, Mask, as_bounds, as_finite_vector, as_numbers, checked_count
from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.core.evaluation import BatchFunction
from mhe_traffic.core.formulas import Formula, sizes_of, symbols_for
from mhe_traffic.core.integration import Equations
from mhe_traffic.core.linearization import Linearization
from mhe_traffic.core.matrices import checked_matrices
from mhe_traffic.core.model_function import ModelFunction, stacked, traced_output, traced_step
from mhe_traffic.core.noise import ModelNoise, Noise, Prior
from mhe_traffic.core.numpy_function import NumpyFunction
from mhe_traffic.core.state_space import Labels, StateSpace, checked_labels, checked_scale, marked_angles
from mhe_traffic.core.tables import in_order, usual_names


class Model(StateSpace):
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
            If the output is the whole state, it has the states' names and units.
        state_units: one per state, as a label. Likewise `input_units` and `output_units`.
    """

    def __init__(
        self,
        step: Formula | ModelFunction,
        output: Formula | ModelFunction | None = None,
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
        self.dynamics = traced_step(step, states, inputs, disturbances)
        self.measurement = traced_output(output, *self.dynamics.sizes[:2])
        self._step_length: ca.Function | None = None
        if output is None and output_names is None:
            output_names = state_names
            output_units = state_units if output_units is None else output_units
        super().__init__(
            [*self.dynamics.sizes, self.measurement.n_values],
            lower=lower,
            upper=upper,
            scale=scale,
            parameters=parameters,
            angles=angles,
            names=(state_names, input_names, output_names),
            units=(state_units, input_units, output_units),
        )

    @staticmethod
    def linear(A: Any, B: Any = None, C: Any = None, D: Any = None, **settings: Any) -> Model:
        """Return the model x[k] = A x[k-1] + B u[k] and y[k] = C x[k] + D u[k], from dense or sparse arrays.

        By default there is no input, and the output is the whole state. A flat B or D is one column if that
        fits, and a flat C is one row. The `settings` are those of `Model`, such as `lower`.
        """
        if counts := settings.keys() & {"states", "inputs", "disturbances"}:
            raise InputError(f"the matrices give a linear model's sizes; leave out {counts.pop()}")
        is_whole_state = C is None and D is None
        A, B, C, D = checked_matrices(A, B, C, D)
        states, inputs = B.shape
        output = None if is_whole_state else lambda x, u: C @ x + D @ u
        return Model(lambda x, u, w: A @ x + B @ u, output, states=states, inputs=inputs, **settings)

    @staticmethod
    def from_numpy(
        step: Formula,
        output: Formula | None = None,
        *,
        states: int,
        inputs: int = 0,
        disturbances: int = 0,
        outputs: int | None = None,
        step_jacobian: Formula | None = None,
        output_jacobian: Formula | None = None,
        **settings: Any,
    ) -> Model:
        """Return the model of plain Python functions, which get x, u and w as NumPy vectors.

        The other arguments are those of `Model`. The functions must not draw random numbers or remember
        calls.

        Args:
            outputs: the length of y. By default `output` is called once, at ones, to find it.
            step_jacobian: of the same arguments as `step`, its (states, states) Jacobian in x. By default
                it is found by finite differences, which stay within the bounds.
            output_jacobian: likewise, (outputs, states).
        """
        sizes = [symbol.numel() for symbol in symbols_for([states, inputs, disturbances])]
        bounds = as_bounds(settings.get("lower", -np.inf), settings.get("upper", np.inf), states, "state")
        limits = np.array(bounds), checked_scale(settings.get("scale"), states)
        dynamics = NumpyFunction("step", step, step_jacobian, sizes, *limits, states)
        if output is None:
            return Model(dynamics, **settings)
        return Model(
            dynamics, NumpyFunction("output", output, output_jacobian, sizes, *limits, outputs), **settings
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
            substeps: into how many parts "rk4" and "collocation" cut a step, and "rk45" does at least.
            integrator: "rk45", the default, controls its error at each step, and is exact for linear
                equations. "rk4" is Runge-Kutta of order 4 without any check. For stiff equations take
                CasADi's "cvodes", "idas" or "collocation". A DAE's default is "idas". The first two keep
                errors within 1e-10 of each state plus 1e-12 of its `scale`, so pass that if sizes differ
                widely.
            integrator_options: for CasADi's integrator, such as `{"reltol": 1e-8}`. "rk45" takes that one
                too: its error as a share of a state's change in one step, by default 1e-5.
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
        step.is_integrated = True
        model = cls(step, equations.output(output), **settings)
        model._step_length = equations.length
        return model

    def with_output(
        self, output: Formula, names: Labels = None, units: Labels = None, *, angles: ArrayLike = ()
    ) -> Self:
        """Return a copy of the same class, with further outputs after its own.

        Args:
            output: of (x) or (x, u), on CasADi symbols; or on NumPy vectors if the model is `from_numpy`.
            names: one for each new output, and so are the `units`.
            angles: the numbers of those that are angles, counted among the new ones.
        """
        further: ModelFunction
        if isinstance(self.dynamics, NumpyFunction):
            bounds = np.array([self.lower, self.upper])
            count = None if names is None else 1 if isinstance(names, str) else len(names)
            further = NumpyFunction("output", output, None, self.dynamics.sizes, bounds, self.scale, count)
        else:
            further = traced_output(output, self.n_states, self.n_inputs)
        twin = copy(self)
        twin.measurement = stacked(self.measurement, further)
        twin.n_outputs += further.n_values
        twin.is_angle = np.r_[self.is_angle, marked_angles(angles, further.n_values)]
        twin.output_names += checked_labels(
            names, usual_names("y", twin.n_outputs)[self.n_outputs :], "names"
        )
        if len(set(twin.output_names)) < len(set(self.output_names)) + further.n_values:
            raise InputError("each new output needs a name of its own")
        twin.output_units += checked_labels(units, [""] * further.n_values, "units")
        return twin

    def step(self, x: ArrayLike, u: ArrayLike | None = None, w: ArrayLike | None = None) -> Array:
        """Return the next state, not clipped, in the shape of `x`: (states,) or (rows, states).

        All rows may share one `u` or `w`.
        """
        states, inputs = self._rows(x, u)
        disturbances = _per_row(0.0 if w is None else w, len(states), self.n_disturbances, "w")
        return self.steps(states, inputs, disturbances)[0].reshape(*np.shape(x)[:-1], self.n_states)

    def output(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """Return the output of (states,) or of (rows, states). It needs `u` only if it depends on it."""
        arguments = self._rows(x, u) if len(self.measurement.sizes) > 1 else (self._state_rows(x),)
        return self.outputs(*arguments)[0].reshape(*np.shape(x)[:-1], self.n_outputs)

    def linearize(self, x: ArrayLike, u: ArrayLike | None = None) -> Linearization:
        """Return the affine model around one point, (states,), or around each of (rows, states)."""
        return Linearization(self.dynamics, self.measurement, *self._rows(x, u), single=np.ndim(x) == 1)

    def simulate(
        self, noise: Noise, prior: Prior, steps: int | None = None, us: Any = None, seed: int = 0
    ) -> tuple[Array, Array]:
        """Return the true (steps, states) of a random run, and their (steps, outputs) readings.

        Step 0 is drawn from the prior, and is not returned. Each state is clipped to the bounds, and the
        noise is normal.

        Args:
            steps: by default one for each row of `us`.
            us: (steps, inputs), as `run` takes them.
        """
        inputs = self.as_inputs(us, steps)
        advance = self.simulator(noise, prior, len(inputs), seed)
        truth, reading_errors = map(np.array, zip(*map(advance, inputs), strict=True))
        return truth, finite(self.output(truth, inputs), "output", self) + reading_errors

    def simulator(
        self, noise: Noise, prior: Prior, steps: int, seed: int
    ) -> Callable[[Array], tuple[Array, Array]]:
        """Return a function from each next input to the true state and the errors of its readings.

        All random numbers are drawn at once, so they do not depend on the inputs.
        """
        errors = ModelNoise(noise, self).without_fixed_states(self)
        rng = np.random.default_rng(checked_count(seed, "the seed", least=0))
        mean, covariance = prior.given_fixed_states(self)
        state = self.clip(mean + covariance.sample(1, rng))
        samples = errors.process.sample(steps, rng)
        is_constant = errors.factor_tape is None
        if is_constant:  # all at once, since truncating to the bounds is slow
            samples = errors.process_errors(samples, np.ones(1))
        draws = enumerate(zip(samples[:, None], errors.measurement.sample(steps, rng), strict=True), 1)

        def advance(u: Array) -> tuple[Array, Array]:
            nonlocal state
            step, (process_error, reading_error) = next(draws)
            if not is_constant:
                process_error = errors.process_errors(process_error, errors.process_factors(state, u))
            try:
                state = self.clip(finite(self.noisy_step(state, u, process_error), "step", self))
            except SolveError as error:
                raise SolveError(f"in the simulation, {error.reason}", step) from None
            return state[0], reading_error

        return advance

    def noisy_step(self, states: Array, inputs: Array, errors: Array) -> Array:
        """Return the next state of each row, with that row's process noise."""
        return (
            self.step(states, inputs, errors) if self.n_disturbances else self.step(states, inputs) + errors
        )

    @property
    def disturbed_function(self) -> ca.Function:
        """Return the step as a CasADi function of (x, u, w)."""
        return self.dynamics.function

    @cached_property
    def step_function(self) -> ca.Function:
        """Return the step without disturbances, as a CasADi function of (x, u)."""
        disturbed = self.dynamics.function
        x, u, _ = symbols_for(self.dynamics.sizes, disturbed)
        function = ca.Function("step", [x, u], [disturbed(x, u, ca.DM(self.n_disturbances, 1))])
        function.source = disturbed if self.n_disturbances else self.dynamics
        return function

    @property
    def output_function(self) -> ca.Function:
        """Return the output as a CasADi function of (x), or of (x, u) if it depends on u."""
        return self.measurement.function

    @cached_property
    def angles(self) -> Angles:
        """Return which of its states and outputs are angles."""
        return find_angles(self, self.dynamics, self.measurement)

    @cached_property
    def periodic_states(self) -> Mask:
        """Return the states that are angles, whether or not the step wraps them."""
        return find_periodic_states(self, self.dynamics, self.measurement) | self.angles.step.is_angle

    @property
    def steps(self) -> BatchFunction:
        """Return the function from (x, u, w) to the next state."""
        return self.dynamics.batch()

    @property
    def outputs(self) -> BatchFunction:
        """Return the function from (x, u) to the output."""
        return self.measurement.batch()

    @property
    def step_jacobian(self) -> BatchFunction:
        """Return the function from (x, u, w) to the next state and its Jacobian in x."""
        return self.dynamics.batch(0)

    @property
    def disturbance_jacobian(self) -> BatchFunction:
        """Return the function from (x, u, w) to the next state and its Jacobians in x and in w."""
        return self.dynamics.batch(0, 2)

    @property
    def output_jacobian(self) -> BatchFunction:
        """Return the function from (x, u) to the output and its Jacobian in x."""
        return self.measurement.batch(0)

    def as_input(self, u: ArrayLike | None) -> Array:
        """Check one step's input."""
        if u is None and self.n_inputs:
            raise InputError(f"the model has {self.n_inputs} inputs; pass u")
        given = in_order(u, self.input_names, "u")
        inputs = np.empty(0) if u is None else as_finite_vector(given, self.n_inputs, "u")
        if self.has_negative_step(inputs):
            raise InputError(f"u = {inputs} gives a negative time step")
        return inputs

    def as_inputs(self, us: Any, steps: int | None) -> Array:
        """Check the (steps, inputs) of a record. Either argument may be None."""
        if us is None:
            return np.tile(self.as_input(None), (checked_count(steps, "steps"), 1))
        rows = as_numbers(in_order(us, self.input_names, "us") if np.ndim(us) == 2 else us, "us")
        if rows.ndim == 0 or len(rows) != checked_count(len(rows) if steps is None else steps, "steps"):
            raise InputError(f"us has shape {rows.shape}; expected one row for each step")
        return np.array([self.as_input(u) for u in rows])

    def has_negative_step(self, us: Array) -> bool:
        """Return whether an input, (inputs,) or any of (steps, inputs), gives a negative time step."""
        if self._step_length is None or not us.size:
            return False
        return not (self._step_length(us.T).full() >= 0).all()

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("step_function", "angles", "periodic_states")
        }

    def _state_rows(self, x: ArrayLike) -> Array:
        states = as_numbers(in_order(x, self.state_names, "x"), "x")
        if states.ndim not in (1, 2) or states.shape[-1] != self.n_states:
            raise InputError(f"x has shape {states.shape}; expected {self.n_states} values per row")
        return states.reshape(-1, self.n_states)

    def _rows(self, x: ArrayLike, u: ArrayLike | None) -> tuple[Array, Array]:
        states = self._state_rows(x)
        u = in_order(u, self.input_names, "u")
        if u is not None and np.shape(u) == (len(states), self.n_inputs):
            return states, as_numbers(u, "u")
        return states, self.as_input(u)[None].repeat(len(states), axis=0)


def _per_row(value: ArrayLike, rows: int, size: int, name: str) -> Array:
    if np.shape(value) == (rows, size):
        return as_numbers(value, name)
    return as_finite_vector(value, size, name)[None].repeat(rows, axis=0)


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
