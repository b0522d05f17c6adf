"""What the Kalman filters share: a belief about the latest steps, which is predicted and then updated."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import ConvergenceWarning, InputError, SolveError, outside_level
from mhe_traffic.core.estimate import Estimate, Status
from mhe_traffic.core.innovations import ALL_OUTPUTS, NO_ALARM, first_alarm, new_watch, warn_of_innovations
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise, Noise
from mhe_traffic.core.observation import Observation
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.estimators.estimator import Estimator, Reading

B = TypeVar("B")
_UNRESOLVED = (
    "a reading is so much surer than its prediction that a covariance matrix cannot hold both, and counts as "
    "noisier than it is. Narrow the prior, or use EKF or UKF with square_root=True"
)


class InnovationStatistics(NamedTuple):
    """What a step's readings made of the prediction; or, with a leading axis, of several predictions.

    Attributes:
        innovations: one per reading.
        squares: eᵀS⁻¹e of the innovations e, whose covariance is S.
        is_accurate: false if the readings were too sure for the filter's way of holding its belief.
        whitened: each innovation given those before it, over its standard deviation; if they are at hand.
    """

    innovations: Array
    squares: Any
    log_likelihood: Any
    is_accurate: bool = True
    whitened: Array = np.empty(0)

    def fields(self, observation: Observation, outputs: int) -> dict[str, Any]:
        """As an `Estimate` takes them."""
        innovations = self.innovations
        if not observation.has_own_variances:
            innovations = np.full(outputs, np.nan)
            innovations[observation.outputs] = self.innovations
        return {
            "status": Status.SOLVED if self.is_accurate else Status.INACCURATE,
            "cost": float(self.squares),
            "innovations": innovations,
            "log_likelihood_of": float(self.log_likelihood),
        }

    def report(
        self, watch: Array, step: int, observation: Observation, model: Model, doubt: str = _UNRESOLVED
    ) -> None:
        """Warn of what the user should know. Readings with their own variances are watched as one."""
        each = self.whitened[:0] if observation.has_own_variances else np.ascontiguousarray(self.whitened)
        alarm = first_alarm(watch, float(self.squares), len(observation), each, observation.outputs)
        if alarm != NO_ALARM:
            warn_of_output(step, alarm, model)
        if not self.is_accurate:
            warnings.warn(doubt, ConvergenceWarning, stacklevel=outside_level())


NO_INNOVATIONS = InnovationStatistics(np.empty(0), 0.0, 0.0)


class Filter(Estimator, Generic[B]):
    """A belief is never changed in place, and has one row for each of the latest `window` steps."""

    belief: B

    def __init__(self, model: Model, noise: Any, window: int) -> None:
        if window < 1 or window != int(window):
            raise InputError(f"the window must be a whole number of steps, at least 1, not {window}")
        self.model, self.window = checked_model(model, type(self).__name__), int(window)
        self.noise = self._checked(noise)
        self.last_step = 0
        # Of the latest steps, oldest first, for outputs that depend on them.
        self._inputs = np.zeros((1, model.n_inputs))
        self._watch = new_watch(model.n_outputs)

    def step(self, y: Reading = None, u: ArrayLike | None = None, noise: Noise | None = None) -> Estimate:
        fields = self._advance(y, u, noise)
        return self._estimate(self.belief, self._inputs, fields)

    def snapshot(self) -> dict[str, np.ndarray]:
        """All that the filter remembers. One that is built alike and given this goes on bit for bit."""
        counts = {"last_step": np.array(self.last_step), "window": np.array(self.window)}
        return {
            name: array.copy() for name, array in {**counts, "inputs": self._inputs, **self._arrays()}.items()
        }

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        try:
            last_step, window = int(snapshot["last_step"]), int(snapshot["window"])
            # Snapshots of version 0.1 have no inputs, and their outputs needed none.
            inputs = np.array(snapshot.get("inputs", np.zeros((1, self.model.n_inputs))), dtype=float)
            if inputs.shape[1:] != (self.model.n_inputs,):
                raise ValueError(f"it is of a model without {self.model.n_inputs} inputs")
            self._take_arrays(snapshot)
        except (KeyError, ValueError) as error:
            raise InputError(f"the snapshot does not fit this {type(self).__name__}: {error}") from None
        self.last_step, self.window, self._inputs = last_step, window, inputs
        self._watch = np.zeros_like(self._watch)

    def predict(self, belief: B, inputs: Array) -> B:
        """`belief` with one more row: the next step, before its readings."""
        return self._predict(belief, inputs, self.noise)

    def update(self, belief: B, observation: Observation) -> tuple[B, InnovationStatistics]:
        """`belief` given the readings of its last step."""
        return self._update(belief, observation, self._inputs, self.noise)

    @abstractmethod
    def _predict(self, belief: B, inputs: Array, noise: ModelNoise) -> B: ...

    @abstractmethod
    def _update(
        self, belief: B, observation: Observation, inputs: Array, noise: ModelNoise
    ) -> tuple[B, InnovationStatistics]:
        """`inputs` has a row for each of the latest steps."""

    @abstractmethod
    def _latest(self, belief: B, rows: int) -> B:
        """`belief` without what lies before its last `rows` rows."""

    @abstractmethod
    def _estimate(self, belief: B, inputs: Array, fields: dict[str, Any]) -> Estimate: ...

    @abstractmethod
    def _arrays(self) -> dict[str, np.ndarray]: ...

    @abstractmethod
    def _take_arrays(self, arrays: Mapping[str, np.ndarray]) -> None: ...

    def _checked(self, noise: Any) -> ModelNoise:
        return ModelNoise(noise, self.model).without_fixed_states(self.model)

    def _advance(self, y: Reading, u: ArrayLike | None, noise: Any = None, rows: int = 1) -> dict[str, Any]:
        """Take a step and keep at least `rows` rows. Returns the fields of its `Estimate`."""
        checked, step = self.noise if noise is None else self._checked(noise), self.last_step + 1
        observation = checked.observation(y)
        window = max(self.window, int(observation.spans.max(initial=1)))
        rows = min(max(window, rows), step)
        inputs = np.concatenate([self._inputs, self.model.as_input(u)[None]])[-rows:]
        try:
            with one_blas_thread():
                predicted = self._latest(self._predict(self.belief, inputs[-1], checked), rows)
                belief, surprise = self._update(predicted, observation, inputs, checked)
            if not np.isfinite(surprise.squares):
                raise SolveError("the estimate is not finite; look for a reading that is far too large")
        except SolveError as error:
            raise SolveError(error.reason, step) from None
        except np.linalg.LinAlgError:
            reason = "the covariance is singular; look for variances many orders of magnitude apart"
            raise SolveError(reason, step) from None
        surprise.report(self._watch, step, observation, self.model)
        self.belief, self.window, self.last_step, self._inputs = belief, window, step, inputs
        return surprise.fields(observation, self.model.n_outputs)


def warn_of_output(step: int, alarm: int, model: Model) -> None:
    warn_of_innovations(step, "" if alarm == ALL_OUTPUTS else model.output_names[alarm])


def checked_model(model: Any, estimator: str) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"{estimator} needs a Model, not a {type(model).__name__}")
    return model


def finite(values: Array, what: str, model: Model | None = None) -> Array:
    """`what` is "step", "output" or "slope"."""
    if np.isfinite(values).all():
        return values
    if model is None:
        raise SolveError(f"the model's {what} is not finite; check its bounds")
    raise (model.outputs if what == "output" else model.steps).not_finite(what)


def input_of(inputs: Array, row: int) -> Array:
    """For a row counted from the end. An old snapshot may hold more steps than inputs."""
    return inputs[max(row, -len(inputs))]
