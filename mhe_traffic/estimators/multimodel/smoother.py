"""The multiple-model filters share a Gaussian smoother (Särkkä 2013, chapter 10).

Each step leaves the joint mean and covariance of its state and the one before, given the readings up to and
including its own. The backward pass regresses the earlier state on the later one. With one linear mode that
is the smoother of Rauch, Tung and Striebel; otherwise it matches the first two moments.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, check_memory
from mhe_traffic.core.estimate import Estimate, StandardDeviations
from mhe_traffic.core.noise import Noise
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.estimators.filter import LAGS_PER_SWEEP, Filter
from mhe_traffic.estimators.kalman.covariance_form import standard_deviations
from mhe_traffic.estimators.multimodel.switching import ModeEstimate
from mhe_traffic.estimators.record import Step, StepReadings

D = TypeVar("D")
_MATRICES_PER_STEP = 5


class TwoSteps(NamedTuple):
    """This is the joint Gaussian of the state before a step and, after it in both arrays, the step's own."""

    mean: Array
    covariance: Array


class _Pending(NamedTuple):
    filtered: ModeEstimate
    joint: TwoSteps
    inputs: Array


class SwitchingFilter(Filter[D]):
    """This filter estimates the state and the mode. Its `noise` may also be a list with one for each mode."""

    def step(
        self, y: StepReadings = None, u: ArrayLike | None = None, noise: Noise | Sequence[Noise] | None = None
    ) -> ModeEstimate:
        return self._estimate(self._advance(y, u, noise))

    @abstractmethod
    def _estimate(self, fields: dict[str, Any]) -> ModeEstimate: ...

    @abstractmethod
    def _two_steps(self) -> TwoSteps:
        """Return that of the latest step, which was taken for the smoother."""

    def _smooth(self, steps: Iterator[Step], lag: int | None) -> Iterator[Estimate]:
        floats = _MATRICES_PER_STEP * LAGS_PER_SWEEP * (lag or 0) * self.model.n_states**2
        check_memory(floats, f"smoothing with {type(self).__name__}", "use a shorter lag")
        return super()._smooth(steps, lag)

    def _step_for_smoother(self, step: Step, number: int) -> _Pending:
        y, u, noise = step
        estimate = self._estimate(self._advance(y, u, noise, is_for_smoother=True))
        # Its functions would keep every particle of every step alive.
        return _Pending(
            replace(estimate, spread=None, covariance_of=None), self._two_steps(), self.inputs[-1]
        )

    def _smoothed(self, pending: list[_Pending], due: int) -> list[Estimate]:
        size = self.model.n_states
        earlier, later = slice(size), slice(size, None)
        mean = pending[-1].joint.mean[later]
        covariance = pending[-1].joint.covariance[later, later]
        estimates: list[Estimate] = []
        with one_blas_thread():
            for filtered, joint, inputs in reversed(pending):
                state = self.model.clip(mean)
                spread = partial(self._smoothed_std, state, covariance, inputs)
                estimates.append(
                    replace(filtered, trajectory=state[None], spread=spread, covariance_of=covariance.copy)
                )
                gain = regression(joint.covariance[earlier, later], joint.covariance[later, later])
                mean = joint.mean[earlier] + gain @ (mean - joint.mean[later])
                change = covariance - joint.covariance[later, later]
                covariance = joint.covariance[earlier, earlier] + gain @ change @ gain.T
        return estimates[::-1][:due]

    def _smoothed_std(self, state: Array, covariance: Array, inputs: Array, row: int) -> StandardDeviations:
        return standard_deviations(self.model, state, covariance, inputs)


def regression(cross_covariance: Array, covariance: Array) -> Array:
    """Return Cov(a, b) Cov(b)⁻¹. Cov(b) may be singular, and b in any units."""
    std = np.sqrt(np.maximum(covariance.diagonal(), 0))
    scale = np.divide(1, std, out=np.zeros_like(std), where=std > 0)
    inverse = np.linalg.pinv(scale[:, None] * covariance * scale, rtol=1e-12, hermitian=True)
    return (cross_covariance * scale) @ inverse * scale
