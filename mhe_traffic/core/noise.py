"""An estimator assumes these errors: of the model, of the readings and of the first guess."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Mask, as_bounds, as_finite_vector
from mhe_traffic.core.covariance import Covariance
from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.core.evaluation import PythonFunction
from mhe_traffic.core.formulas import has_argument, takes
from mhe_traffic.core.jit.tape import Tape
from mhe_traffic.core.observation import Observation
from mhe_traffic.core.state_space import StateSpace
from mhe_traffic.core.tables import in_order, usual_names


@dataclass(frozen=True, eq=False)
class Noise:
    """This holds the variances of a model's errors and of its readings, in the model's own units.

    Each is one number for all, one number each, or a covariance matrix. Zeros and singular matrices are fine.

    Args:
        process: of the disturbance w if the model has one, and otherwise of the error in each next state.
        measurement: of the outputs' readings.
        huber: readings further than this many standard deviations from the estimate count linearly,
            not quadratically. The default, infinity, is least squares.
        process_factor: for an error that depends on the state or the input. A NumPy function of (x) or
            (x, u), each with one row per step, that gives factors on the standard deviations of `process`.
        penalty: a cost per step and per unit of each state. On a state that cannot be negative, it makes
            MHE keep that state at zero unless the readings insist. Filters refuse it.
        lower: bounds on the process noise itself, one number for all or one each. MHE holds them, and
            ensembles and particles draw within them.
        upper: likewise.
    """

    process: ArrayLike | Covariance
    measurement: ArrayLike = 1.0
    huber: float = np.inf
    process_factor: Callable[..., Array] | None = None
    penalty: ArrayLike = 0.0
    lower: ArrayLike = field(default=-np.inf, kw_only=True)
    upper: ArrayLike = field(default=np.inf, kw_only=True)

    def __post_init__(self) -> None:
        if not (isinstance(self.huber, Real) and self.huber > 0):
            raise InputError("huber must be one positive number, which holds for all outputs")


@dataclass(frozen=True, eq=False)
class Prior:
    """A prior is the guess of the state one step before the first reading.

    Args:
        mean: (states,), or one number for all.
        covariance: one variance for all, one each, or a (states, states) matrix.
    """

    mean: ArrayLike
    covariance: ArrayLike | Covariance

    def sized(self, model: StateSpace) -> tuple[Array, Covariance]:
        """Return the mean and covariance, checked against the model."""
        covariance = _covariance_of(self.covariance, model.state_names, "the prior's covariance")
        name = "the prior's mean"
        mean = as_finite_vector(in_order(self.mean, model.state_names, name), model.n_states, name)
        return mean, covariance

    def given_fixed_states(self, model: StateSpace) -> tuple[Array, Covariance]:
        """Do as `sized`, and condition on the states whose two bounds are equal. A filter only clips."""
        mean, covariance = self.sized(model)
        fixed = model.lower == model.upper
        if not covariance.std[fixed].any():
            return mean, covariance
        if covariance.is_diagonal:
            return model.clip(mean), Covariance(covariance.std * ~fixed)
        root = covariance.root()
        inverse = np.linalg.pinv(covariance.correlation_factor[fixed] * (covariance.std[fixed, None] > 0))
        errors = (model.lower - mean)[fixed] / np.where(covariance.std > 0, covariance.std, np.inf)[fixed]
        left = (root - root @ inverse @ covariance.correlation_factor[fixed]) * ~fixed[:, None]
        return mean + root @ inverse @ errors, Covariance.of(
            left @ left.T, len(mean), "the prior's covariance"
        )


class ProcessNoise(NamedTuple):
    """The process noise of one step has this `mean` and `std`, and the correlations of `unscaled`."""

    mean: Array
    std: Array
    unscaled: Covariance

    def root(self) -> Array:
        """Return the dense lower triangular root of its covariance."""
        return self.std[:, None] * self.unscaled.correlation_factor


class ModelNoise:
    """This is a `Noise` checked against a model, in the form that estimators use.

    `process`, `lower`, `upper` and the factors have one entry per disturbance, or else one per state.
    """

    def __init__(self, noise: Noise, model: StateSpace) -> None:
        if not isinstance(noise, Noise):
            raise InputError(f"noise must be a Noise(process, measurement), not a {type(noise).__name__}")
        size = model.n_disturbances or model.n_states
        names = usual_names("w", size) if model.n_disturbances else model.state_names
        self.process = _covariance_of(noise.process, names, "the process noise")
        self.measurement = _covariance_of(noise.measurement, model.output_names, "the measurement noise")
        self._output_names = model.output_names
        self.measurement_variances = self.measurement.std**2
        self.lower, self.upper = as_bounds(noise.lower, noise.upper, size, "process noise")
        self.is_bounded = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        if (stuck := (self.process.std == 0) & ((self.lower > 0) | (self.upper < 0))).any():
            raise InputError(f"process noise {stuck.argmax()} has no variance, so its bounds must allow zero")
        self.huber = noise.huber
        self.penalty = as_finite_vector(noise.penalty, model.n_states, "the penalty")
        self._factor = None if noise.process_factor is None else _Factor(noise.process_factor, model, size)
        self._called_back = self._factor and PythonFunction(self._factor.of_rows, self._factor.width, size)

    def without_fixed_states(self, model: StateSpace) -> ModelNoise:
        """Return a filter's noise, in which none is added to a state with equal bounds."""
        fixed = model.lower == model.upper
        if model.n_disturbances or not fixed.any():
            return self
        twin = copy(self)
        twin.process = self.process.scaled(1.0 * ~fixed)
        return twin

    @property
    def factor_tape(self) -> Tape | None:
        """Return `process_factors` for kernels, from rows of (x, u); or None if they are all 1."""
        return self._called_back.tape if self._called_back else None

    def process_factors(self, states: Array, inputs: Array | None = None) -> Array:
        """Return factors on `process.std` for the step from each of (rows, states) with its input."""
        if self._factor is None:
            return np.ones((len(states), len(self.process.std)))
        return self._factor(states, inputs)

    def process_at(self, state: Array, inputs: Array) -> ProcessNoise:
        """Return the process noise of the step from `state`.

        If it is bounded, the moments are the truncated ones.
        """
        std = self.process.std * self.process_factors(state[None], inputs)[0]
        if not self.is_bounded:
            return ProcessNoise(np.zeros_like(std), std, self.process)
        varies, law = self._truncated_normal(np.abs(std))
        mean = np.clip(np.zeros_like(std), self.lower, self.upper)
        mean[varies] = law.mean()
        std[varies] = law.std()
        std[~varies] = 0
        return ProcessNoise(mean, std, self.process)

    def process_errors(self, samples: Array, factors: Array) -> Array:
        """Return process noise within its bounds, from samples of `process`. The arguments broadcast."""
        errors = samples * factors
        if not self.is_bounded:
            return errors
        from scipy.special import ndtr

        std = np.broadcast_to(np.abs(self.process.std * factors), errors.shape)
        varies, law = self._truncated_normal(std)
        errors[varies] = law.ppf(ndtr(errors[varies] / std[varies]))
        return np.clip(errors, self.lower, self.upper)

    def _truncated_normal(self, std: Array) -> tuple[Mask, Any]:
        """Return which noises are free to vary, and their truncated normal law."""
        from scipy.stats import truncnorm  # slow to import, and only bounds need it

        free = (std > 0) & (self.lower < self.upper)
        low, high = (
            np.broadcast_to(bound, std.shape)[free] / std[free] for bound in (self.lower, self.upper)
        )
        return free, truncnorm(low, high, scale=std[free])

    def observation(self, y: ArrayLike | Observation | None) -> Observation:
        """Return the readings `y` with this noise's covariance, unless they bring their own variances."""
        observation = Observation.of(in_order(y, self._output_names, "y"), self.measurement_variances)
        errors = self.measurement
        if isinstance(y, Observation) and y.has_own_variances:
            return y
        return observation.under(
            self.measurement_variances, None if errors.is_diagonal else errors.correlation_factor
        )

    def robust_weights(self, residuals: Array) -> Array:
        """Return the weights of reweighted least squares for the Huber loss of standardised residuals."""
        return 1 / np.maximum(np.abs(residuals) / self.huber, 1.0)


def _covariance_of(value: Any, names: Sequence[str], what: str) -> Covariance:
    """Read a user's variances or covariance matrix. A table's rows are matched by name as its columns are."""
    ordered = in_order(value, names, what)
    if hasattr(ordered, "columns"):
        ordered = in_order(ordered.T, names, what)
    return Covariance.of(ordered, len(names), what)


class _Factor:
    """This is a user's `process_factor`, with its arguments chosen and its answer checked."""

    def __init__(self, function: Callable[..., Array], model: StateSpace, size: int) -> None:
        self._function = function
        self._size = size
        self._states = model.n_states
        # A second argument with a default may be a constant of the user's, unless its name says otherwise.
        self._takes_input = not takes(function, 1) or has_argument(function, "u", "inputs")
        self.width = model.n_states + model.n_inputs * self._takes_input

    def __call__(self, states: Array, inputs: Array | None) -> Array:
        if self._takes_input and inputs is not None:
            given = self._function(states, np.broadcast_to(inputs, (len(states), inputs.shape[-1])))
        else:
            given = self._function(states)
        factors = np.asarray(given, dtype=float)
        shape = (len(states), self._size)
        try:
            factors = factors if factors.shape == shape else np.broadcast_to(factors, shape).copy()
        except ValueError:
            raise InputError(f"process_factor returns shape {factors.shape}; expected {shape}") from None
        if not np.isfinite(factors).all():
            raise SolveError("process_factor is not finite")
        return factors

    def of_rows(self, arguments: Array) -> Array:
        """Evaluate it on rows of x and u, end to end."""
        return self(arguments[:, : self._states], arguments[:, self._states :])
