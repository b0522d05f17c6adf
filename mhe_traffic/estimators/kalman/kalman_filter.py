"""The extended and the unscented Kalman filter differ only in how they linearise."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, check_memory
from mhe_traffic.core.constraint import Constraints, StateConstraints
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import Estimate, Status
from mhe_traffic.core.innovations import NO_INNOVATIONS, InnovationStatistics
from mhe_traffic.core.model import Model, checked_model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.estimators.estimates import Estimates
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.estimators.filter import (
    LAGS_PER_SWEEP,
    Filter,
    StepData,
    counted_from_end,
    warn_of_projection,
)
from mhe_traffic.estimators.kalman.compiled_steps import CompiledSteps
from mhe_traffic.estimators.kalman.covariance_form import CovarianceForm, UnscentedCovarianceForm
from mhe_traffic.estimators.kalman.form import KalmanForm
from mhe_traffic.estimators.kalman.migration import upgraded_kalman
from mhe_traffic.estimators.kalman.projection import Projection
from mhe_traffic.estimators.kalman.readings import robust_variances
from mhe_traffic.estimators.kalman.smoother import FilteredStep, smooth_covariances, smooth_roots
from mhe_traffic.estimators.kalman.square_root_form import RootGaussian, SquareRootForm
from mhe_traffic.estimators.kalman.transform import CompiledModel
from mhe_traffic.estimators.kalman.window_gaussian import WindowGaussian
from mhe_traffic.estimators.record import Record, Step, StepReadings

# Of a whole window. Up to here square roots cost about a millisecond a step.
MOST_ROOT_STATES = 128
_MATRICES_PER_STEP = 3
_WORKING_MATRICES = 10

Gaussian = RootGaussian | WindowGaussian


class _Pending(NamedTuple):
    """This step is filtered, and waits for the smoother."""

    filtered: Any
    inputs: Array
    fields: dict[str, Any]


class KalmanFilter(Filter[Gaussian]):
    """This filter runs in square-root form if the model is small, and otherwise in covariance form."""

    def __init__(
        self,
        compiled: CompiledModel,
        noise: Noise,
        prior: Prior,
        window: int,
        constraints: Constraints,
        square_root: bool | None,
    ) -> None:
        model = compiled.model
        super().__init__(model, noise, window)
        if constraints and square_root is False:
            raise InputError("a filter holds constraints in square-root form only; leave square_root out")
        self._projection = Projection(StateConstraints(constraints, model), model) if constraints else None
        self._square_root = True if constraints else square_root
        self._root_form = SquareRootForm(compiled)
        self._covariance_form = (
            UnscentedCovarianceForm(compiled) if compiled.sigma_spread else CovarianceForm(model)
        )
        mean, covariance = prior.given_fixed_states(model)
        uses_roots = self._suits_roots(window)
        self._check_memory(window, "use the ensemble filter or MHE", uses_roots)
        form = self._root_form if uses_roots else self._covariance_form
        self.distribution = form.gaussian(model.clip(mean), covariance)

    def _filter_step(self, distribution: Gaussian, data: StepData) -> tuple[Gaussian, InnovationStatistics]:
        """Take one step of the Kalman filter. `KalmanForm` gives the equation of each call."""
        observation, inputs, noise, _ = data
        gaussian = self._in_suitable_form(distribution, observation.steps_needed)
        form = self._form_of(gaussian)

        process = noise.process_at(gaussian.mean, inputs[-1])
        gaussian = form.predict(gaussian, inputs[-1], process, len(inputs))

        statistics = NO_INNOVATIONS
        if len(observation):
            expected = form.predict_readings(gaussian, observation, inputs)
            variances = robust_variances(noise, observation, expected.mean, expected.covariance)
            gaussian, statistics = form.update(gaussian, expected, observation, variances)

        if self._projection:
            gaussian, is_converged = self._projection.project(cast(RootGaussian, gaussian), inputs[-1])
            statistics = statistics._replace(is_converged=is_converged)
        return gaussian.clipped(self.model), statistics

    def step(
        self, y: StepReadings = None, u: ArrayLike | None = None, noise: Noise | None = None
    ) -> Estimate:
        """Take a step, by `_filter_step` or by the same equations in one compiled call.

        The compiled call serves plain numbers `y` in square-root form, with a window of one step, the
        filter's own constant Gaussian noise, and no constraints.
        """
        if noise is None and (compiled := self._usable_compiled_steps()):
            return compiled.step(self, y, u) or super().step(y, u)
        return super().step(y, u, noise)

    def make_room(self, span: int) -> int:
        if span > self.window and self._outgrows_roots(self.distribution, span):
            self.distribution = WindowGaussian.of(self.distribution.mean, self.distribution.covariance)
            self.inputs = self.inputs[-1:]
        return super().make_room(span)

    def _run(self, record: Record, covariances: bool) -> Estimates:
        arrays = record.as_arrays(self.model)
        if arrays and (compiled := self._usable_compiled_steps()):
            return compiled.run(self, *arrays, covariances)
        return super()._run(record, covariances)

    def _smooth(self, steps: Iterator[Step], lag: int | None) -> Iterator[Estimate]:
        self._check_memory(LAGS_PER_SWEEP * (lag or 0), "smooth with MHE, or use a shorter lag")
        return super()._smooth(steps, lag)

    def __getstate__(self) -> dict[str, Any]:
        fields = {**vars(self), "cusum": self.cusum.copy()}  # the one thing that changes in place
        fields.pop("_compiled_steps", None)  # its tapes may hold addresses
        return fields

    def _estimate(self, fields: dict[str, Any]) -> Estimate:
        gaussian = self.distribution
        trajectory = self._trajectory(gaussian.means)
        std = partial(self._form_of(gaussian).standard_deviations, gaussian, self.inputs)
        return Estimate(
            self.last_step,
            trajectory,
            partial(counted_from_end, std, len(trajectory)),
            covariance_of=partial(gaussian.covariance_of, -1),
            **fields,
        )

    def _form_of(self, gaussian: Gaussian) -> KalmanForm[Any, Any]:
        return self._root_form if isinstance(gaussian, RootGaussian) else self._covariance_form

    def _suits_roots(self, window: int) -> bool:
        if self._square_root is None:
            return window * self.model.n_states <= MOST_ROOT_STATES
        return self._square_root

    def _outgrows_roots(self, gaussian: Gaussian, window: int) -> bool:
        return isinstance(gaussian, RootGaussian) and not (gaussian.n_augmented or self._suits_roots(window))

    def _in_suitable_form(self, gaussian: Gaussian, steps: int) -> Gaussian:
        """Change to the covariance form if a reading makes a window of one step too long for square roots."""
        if steps > self.window == 1 and self._outgrows_roots(gaussian, steps):
            return WindowGaussian.of(gaussian.mean, gaussian.covariance)
        return gaussian

    def _usable_compiled_steps(self) -> CompiledSteps | None:
        return self._compiled_steps if self.window == 1 and type(self.distribution) is RootGaussian else None

    @cached_property
    def _compiled_steps(self) -> CompiledSteps | None:
        noise = self.noise
        if self._projection or noise.factor_tape is not None or noise.huber < np.inf:
            return None
        return CompiledSteps(
            self._root_form, noise, noise.process_at(self.distribution.mean, self.inputs[-1])
        )

    def _step_for_smoother(self, step: Step, number: int) -> _Pending:
        if isinstance(self.distribution, WindowGaussian):
            fields = self._advance(*step)
            gaussian = self.distribution
            covers_new_steps = number % len(gaussian.means) == 0
            kept = FilteredStep(
                gaussian.stages[-1], gaussian.innovation, gaussian if covers_new_steps else None
            )
            return _Pending(kept, self.inputs[-1], fields)
        self.distribution = self.distribution.augmented()
        try:
            fields = self._advance(*step)
            return _Pending(self.distribution, self.inputs[-1], fields)
        finally:
            self.distribution = self.distribution.unaugmented()

    def _smoothed(self, pending: list[_Pending], due: int) -> list[Estimate]:
        filtered, inputs, fields = zip(*pending, strict=True)
        with one_blas_thread():
            if isinstance(self.distribution, WindowGaussian):
                steps = smooth_covariances(self.model, filtered, self.distribution, inputs, due)
            else:
                steps = smooth_roots(self.model, filtered, inputs, self._projection)[:due]
        first_step = self.last_step - len(pending) + 1
        for k, step in enumerate(steps):
            if not step.is_converged:
                fields[k]["status"] = Status.ITERATION_LIMIT
                warn_of_projection(first_step + k)
        return [
            Estimate(
                first_step + k,
                step.mean[None],
                [step.std].__getitem__,
                covariance_of=step.covariance.copy,
                **fields[k],
            )
            for k, step in enumerate(steps)
        ]

    def _arrays(self) -> Snapshot:
        return self.distribution.arrays()

    def _upgraded(self, old: Snapshot) -> Snapshot:
        return upgraded_kalman(old, self.model)

    def _restored(self, arrays: Snapshot) -> Gaussian:
        # The covariance form cannot hand its earlier steps over, so it goes on if it has any.
        may_change_form = len(arrays["means"]) == 1 and self._suits_roots(int(arrays["window"]))
        if "root" in arrays or self._square_root or may_change_form:
            return self._root_form.restored(arrays)
        return self._covariance_form.restored(arrays)

    def _check_memory(self, steps: int, hint: str, is_joint: bool = False) -> None:
        size = self.model.n_states
        matrices = (
            _WORKING_MATRICES * steps**2 if is_joint else _MATRICES_PER_STEP * steps + _WORKING_MATRICES
        )
        what = f"{type(self).__name__} with {size:,} states and a memory of {steps:,} steps"
        check_memory(matrices * size**2, what, hint)


class EKF(KalmanFilter):
    """The extended Kalman filter linearises the model at its mean, with exact sparse Jacobians.

    It clips its mean to the model's bounds. See Särkkä (2013), section 5.2.

    Args:
        window: how many of the latest steps a reading revises, and an estimate's trajectory holds. A
            reading's span plus delay may be one step more.
        constraints: on each step's state. The estimate is projected onto the most likely state that meets
            them.
        square_root: whether to keep a root of the covariance, which is exact for any variances but slow on
            large models. By default it does so up to 128 states in the window.
    """

    def __init__(
        self,
        model: Model,
        noise: Noise,
        prior: Prior,
        *,
        window: int = 1,
        constraints: Constraints = None,
        square_root: bool | None = None,
    ) -> None:
        super().__init__(
            CompiledModel(checked_model(model, "EKF")), noise, prior, window, constraints, square_root
        )


class UKF(KalmanFilter):
    """The unscented Kalman filter sends two sigma points per state and disturbance through the model.

    The points lie `alpha` √(n + `kappa`) standard deviations from the mean, for n states, and are clipped to
    the bounds. `window`, `constraints` and `square_root` are as in `EKF`.

    Args:
        alpha: by default at most 1, and small enough to keep the points within √3 standard deviations.
        beta: the further weight of the central point in the covariance; 2 suits Gaussian errors.
    """

    def __init__(
        self,
        model: Model,
        noise: Noise,
        prior: Prior,
        *,
        window: int = 1,
        alpha: float | None = None,
        beta: float = 2.0,
        kappa: float = 0.0,
        constraints: Constraints = None,
        square_root: bool | None = None,
    ) -> None:
        size = checked_model(model, "UKF").n_states + kappa
        if not size > 0:
            raise InputError(f"kappa must be above {-model.n_states}, minus the number of states")
        alpha = min(1.0, np.sqrt(3 / size)) if alpha is None else alpha
        if not (0 < alpha < np.inf and alpha**2 <= beta < np.inf):
            raise InputError(
                "alpha must be positive, and beta at least alpha², or variances can turn negative"
            )
        compiled = CompiledModel(model, alpha * np.sqrt(size), beta - alpha**2)
        super().__init__(compiled, noise, prior, window, constraints, square_root)
