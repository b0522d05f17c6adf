"""All filters share one shell, which checks a step's data and keeps the result only on success."""

import json
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, checked_count
from mhe_traffic.core.errors import ConvergenceWarning, InputError, SolveError, check_interrupt, outside_level
from mhe_traffic.core.estimate import Estimate, Status
from mhe_traffic.core.innovations import (
    NO_ALARM,
    InnovationStatistics,
    first_alarm,
    new_cusum,
    warn_of_innovations,
)
from mhe_traffic.core.model import Model, checked_model
from mhe_traffic.core.noise import ModelNoise, Noise
from mhe_traffic.core.observation import Observation, beyond_memory
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.estimators.estimator import Estimator, Snapshot
from mhe_traffic.estimators.record import Step, StepReadings
from mhe_traffic.estimators.snapshots import opened, sealed, shaped

D = TypeVar("D")
T = TypeVar("T")

LAGS_PER_SWEEP = 2


class StepData(NamedTuple):
    """A filter is given these data for one step.

    Attributes:
        observation: the readings.
        inputs: (steps, inputs), one row for each step that the filter is to keep, ending with this one.
        noise: a `ModelNoise`, or the `ModeNoises` of a switching model.
        is_for_smoother: whether the smoother will need this step.
    """

    observation: Observation
    inputs: Array
    noise: Any
    is_for_smoother: bool = False


class Filter(Estimator, Generic[D]):
    """A filter keeps the distribution of its latest states, and replaces it at each step.

    A subclass gives the mathematics in `_filter_step`, which must not change the distribution in place.

    Attributes:
        distribution: of the states of the latest `window` steps, given the readings so far. At first step 0
            is one of them.
        inputs: (steps, inputs) of those steps, oldest first. Outputs may depend on them.
        cusum: the state of the test on the innovations.
        rng: the random numbers of a filter that samples.
    """

    distribution: D
    rng: np.random.Generator
    # Why a step may be inaccurate.
    inaccuracy: ClassVar[str] = (
        "a reading is so much surer than its prediction that a covariance matrix cannot hold both, and "
        "counts as noisier than it is. Narrow the prior, or use EKF or UKF with square_root=True"
    )

    def __init__(self, model: Model, noise: Any, window: int) -> None:
        self.model = checked_model(model, type(self).__name__)
        self.window = checked_count(window, "the window")
        self.noise = self._checked_noise(noise)
        self.last_step = 0
        self.inputs = np.zeros((1, model.n_inputs))
        self.cusum = new_cusum(model.n_outputs)

    def step(
        self, y: StepReadings = None, u: ArrayLike | None = None, noise: Noise | None = None
    ) -> Estimate:
        return self._estimate(self._advance(y, u, noise))

    def make_room(self, span: int) -> int:
        self.window = max(self.window, span)
        return len(self.inputs) + 1

    def snapshot(self) -> Snapshot:
        arrays = {
            "last_step": np.array(self.last_step),
            "window": np.array(self.window),
            "inputs": self.inputs,
            **self._arrays(),
        }
        if hasattr(self, "rng"):
            arrays["generator"] = np.array(json.dumps(self.rng.bit_generator.state))
        return sealed(self, arrays)

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        with opened(self, snapshot, self._upgraded) as arrays:
            last_step = int(arrays["last_step"])
            window = int(arrays["window"])
            inputs = shaped(arrays, "inputs", None, self.model.n_inputs)
            if hasattr(self, "rng"):
                rng = np.random.default_rng()
                rng.bit_generator.state = json.loads(str(arrays["generator"]))
            self.distribution = self._restored(arrays)
        if hasattr(self, "rng"):
            self.rng = rng
        self.last_step = last_step
        self.window = window
        self.inputs = inputs
        self.cusum = np.zeros_like(self.cusum)

    def _smooth(self, steps: Iterator[Step], lag: int | None) -> Iterator[Estimate]:
        """Filter forwards, and sweep backwards whenever the lag is twice covered."""
        pending: list[Any] = []
        for number, step in enumerate(steps, 1):
            pending.append(self._step_for_smoother(step, number))
            if lag is not None and len(pending) >= LAGS_PER_SWEEP * lag:
                yield from self._smoothed(pending, len(pending) - lag)
                del pending[: len(pending) - lag]
        if pending:
            yield from self._smoothed(pending, len(pending))

    def _step_for_smoother(self, step: Step, number: int) -> Any:
        """Take step `number` of a smoother's forward pass, and return what the backward pass needs of it."""
        raise NotImplementedError

    def _smoothed(self, pending: list[Any], due: int) -> list[Estimate]:
        """Return the smoothed estimates of the first `due` pending steps."""
        raise NotImplementedError

    def _branch(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), cusum=self.cusum.copy())
        if hasattr(self, "rng"):
            twin.rng = deepcopy(self.rng)
        return twin

    @abstractmethod
    def _filter_step(self, distribution: D, data: StepData) -> tuple[D, InnovationStatistics]:
        """Predict the next step and update it with its readings."""

    @abstractmethod
    def _estimate(self, fields: dict[str, Any]) -> Estimate:
        """Summarise the present distribution. `fields` are further arguments of the `Estimate`."""

    @abstractmethod
    def _arrays(self) -> Snapshot:
        """Return the distribution as the arrays of a snapshot."""

    @abstractmethod
    def _restored(self, arrays: Snapshot) -> D:
        """Return the distribution in a snapshot, with its shapes checked."""

    @abstractmethod
    def _upgraded(self, old: Snapshot) -> Snapshot:
        """Convert the arrays of a snapshot of version 1 or 2."""

    def _checked_noise(self, noise: Any) -> ModelNoise:
        return filter_noise(ModelNoise(noise, self.model), self.model)

    def _check_steps_kept(self, observation: Observation) -> None:
        """Refuse a reading that covers a step which has left. The present ones are all still at hand."""
        if (needed := observation.steps_needed) > len(self.inputs) + 1:
            raise beyond_memory(self.last_step + 1, len(self.inputs), f"window={needed}")

    def _advance(
        self, y: StepReadings, u: ArrayLike | None, noise: Any, kept: int = 1, is_for_smoother: bool = False
    ) -> dict[str, Any]:
        """Take a step, keep at least `kept` steps, and return the fields that `_estimate` takes."""
        step = self.last_step + 1
        step_noise = self.noise if noise is None else self._checked_noise(noise)
        observation = step_noise.observation(y)
        self._check_steps_kept(observation)
        window = max(self.window, observation.steps_needed)
        new_input = self.model.as_input(u)[None]
        earlier_inputs = self.inputs if self.last_step else new_input  # outputs need one at step 0 too
        inputs = np.concatenate([earlier_inputs, new_input])[-max(window, kept) :]
        with self._attempting(step), one_blas_thread():
            data = StepData(observation, inputs, step_noise, is_for_smoother)
            distribution, statistics = self._filter_step(self.distribution, data)
            if not np.isfinite(statistics.nis):
                raise SolveError("the estimate is not finite; look for a reading that is far too large")
            self._warn(step, observation, statistics)
        self.distribution = distribution
        self.window = window
        self.last_step = step
        self.inputs = inputs
        return self._fields(observation, statistics)

    @contextmanager
    def _attempting(self, step: int) -> Iterator[None]:
        """Name the step in a numerical failure, and take back the random numbers of any step that fails."""
        random_state = self.rng.bit_generator.state if hasattr(self, "rng") else None
        try:
            yield
        except BaseException as error:
            if random_state is not None:
                self.rng.bit_generator.state = random_state
            check_interrupt(error)
            if isinstance(error, SolveError):
                raise SolveError(error.reason, step) from None
            if isinstance(error, np.linalg.LinAlgError):
                reason = "the covariance is singular; look for variances many orders of magnitude apart"
                raise SolveError(reason, step) from None
            raise

    def _warn(self, step: int, observation: Observation, statistics: InnovationStatistics) -> None:
        # Readings with variances of their own are tested together, and not output by output.
        whitened = np.empty(0) if observation.has_own_variances else np.ascontiguousarray(statistics.whitened)
        alarm = first_alarm(
            self.cusum, float(statistics.nis), len(observation), whitened, observation.outputs
        )
        if alarm != NO_ALARM:
            warn_of_innovations(step, alarm, self.model.output_names)
        if not statistics.is_accurate:
            warnings.warn(self.inaccuracy, ConvergenceWarning, stacklevel=outside_level())
        if not statistics.is_converged:
            warn_of_projection(step)

    def _fields(self, observation: Observation, statistics: InnovationStatistics) -> dict[str, Any]:
        innovations = statistics.innovations
        if not observation.has_own_variances:
            innovations = np.full(self.model.n_outputs, np.nan)
            innovations[observation.outputs] = statistics.innovations
        status = Status.SOLVED if statistics.is_accurate else Status.INACCURATE
        return {
            "status": status if statistics.is_converged else Status.ITERATION_LIMIT,
            "cost": float(statistics.nis),
            "innovations": innovations,
            "log_likelihood_of": float(statistics.log_likelihood),
        }

    def _trajectory(self, means: Array) -> Array:
        """Return a copy of the window's means without step 0, as an estimate shows them."""
        return means[-self.last_step :].copy()


def filter_noise(noise: ModelNoise, model: Model) -> ModelNoise:
    """Return the noise as a filter uses it, or refuse what no filter can honour."""
    if noise.penalty.any():
        raise InputError("a filter cannot honour the noise's penalty; use MHE, or leave the penalty out")
    return noise.without_fixed_states(model)


def warn_of_projection(step: int) -> None:
    """Warn that an estimate meets its constraints, but is not the most likely state that does."""
    warnings.warn(
        f"step {step}: the projection onto the constraints has not converged, so the estimate meets them but "
        "is not the most likely state that does; start from a better prior, or use MHE",
        ConvergenceWarning,
        stacklevel=outside_level(),
    )


def counted_from_end(function: Callable[[int], T], rows: int, row: int) -> T:
    """Call a function of a window's row with a row of the trajectory, which may lack the window's step 0."""
    return function(range(-rows, 0)[row])
