"""The Kalman filter for any way of linearising, in the form that suits the model's size."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, check_memory
from mhe_traffic.core.constraint import Constraints, StateConstraints
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.noise import ModelNoise, Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.estimators.estimator import Reading, Step
from mhe_traffic.estimators.kalman.belief import Belief
from mhe_traffic.estimators.kalman.covariance_form import TangentCovariance, UnscentedCovariance
from mhe_traffic.estimators.kalman.filter import Filter, InnovationStatistics
from mhe_traffic.estimators.kalman.gaussian import square_root
from mhe_traffic.estimators.kalman.projection import Projection
from mhe_traffic.estimators.kalman.rts import Filtered
from mhe_traffic.estimators.kalman.square_root import RootBelief, SquareRootForm
from mhe_traffic.estimators.kalman.transform import Maps

# Of a whole window. Up to here square roots cost about a millisecond a step.
MOST_ROOT_STATES = 128
_LAGS_PER_SWEEP = 2
_MATRICES_PER_STEP, _WORKING_MATRICES = 3, 10


class KalmanFilter(Filter[Any]):
    """Its belief is a `RootBelief` or a `Belief`, and each is worked on by its own form."""

    def __init__(
        self,
        maps: Maps,
        noise: Noise,
        prior: Prior,
        window: int,
        constraints: Constraints,
        square_root: bool | None,
    ) -> None:
        model = maps.model
        super().__init__(model, noise, window)
        rows = StateConstraints(constraints, model) if constraints else None
        if rows and square_root is False:
            raise InputError("a filter holds constraints in square-root form only; leave square_root out")
        self._square_root = True if rows else square_root
        self._roots = SquareRootForm(maps, Projection(rows, model) if rows else None)
        self._covariances = (UnscentedCovariance if maps.reach else TangentCovariance)(maps)
        mean, covariance = prior.given_fixed_states(model)
        self._check_memory(window, "use the ensemble filter or MHE", self._suits_roots(window))
        if self._suits_roots(window):
            self.belief = RootBelief(model.clip(mean), covariance.root(), model.n_states)
        else:
            self.belief = Belief.of(model.clip(mean), covariance.matrix())

    def smooth(self, steps: Iterable[Step], lag: int | None = None) -> Iterator[Estimate]:
        self._check_memory(_LAGS_PER_SWEEP * (lag or 0), "smooth with MHE, or use a shorter lag")
        pending: list[tuple[Any, Array, dict[str, Any]]] = []
        for number, (y, u) in enumerate(steps, 1):
            fields, kept = self._advance_keeping(y, u, number)
            pending.append((kept, self._inputs[-1], fields))
            if lag is not None and len(pending) >= _LAGS_PER_SWEEP * lag:
                yield from self._swept(pending, len(pending) - lag)
                del pending[: len(pending) - lag]
        if pending:
            yield from self._swept(pending, len(pending))

    def _advance(self, y: Reading, u: ArrayLike | None, noise: Any = None, rows: int = 1) -> dict[str, Any]:
        before, span = self.belief, int(y.spans.max(initial=1)) if isinstance(y, Observation) else 1
        outgrows_roots = span > self.window and not self._suits_roots(span)
        if outgrows_roots and isinstance(before, RootBelief) and not before.sources:
            self.belief = Belief.of(before.mean, before.covariance)
        try:
            return super()._advance(y, u, noise, rows)
        except BaseException:
            self.belief = before
            raise

    def _advance_keeping(self, y: Reading, u: ArrayLike | None, number: int) -> Any:
        """The fields of the step's estimate, and what the smoother keeps of it."""
        if isinstance(self.belief, Belief):
            fields, belief = self._advance(y, u), self.belief
            covers = number % len(belief.means) == 0
            return fields, Filtered(belief.stages[-1], belief.innovation, belief if covers else None)
        self.belief = self.belief.with_sources()
        try:
            return self._advance(y, u), self.belief
        finally:
            self.belief = self.belief.without_sources()

    def _swept(self, pending: list[tuple[Any, Array, dict[str, Any]]], due: int) -> list[Estimate]:
        """The smoothed estimates of the first `due` pending steps."""
        kept, inputs, fields = zip(*pending, strict=True)
        with one_blas_thread():
            if isinstance(self.belief, Belief):
                steps: list[Any] = self._covariances.smoothed(kept, self.belief, inputs, due)
            else:
                steps = self._roots.smoothed(kept, inputs)[:due]
        first = self.last_step - len(pending) + 1
        return [
            Estimate(
                first + k,
                mean[None],
                [spread].__getitem__,
                covariance_of=getattr(matrix, "copy", None),
                **fields[k],
            )
            for k, (mean, matrix, spread) in enumerate(steps)
        ]

    def _form(self, belief: Any) -> Any:
        return self._roots if isinstance(belief, RootBelief) else self._covariances

    def _suits_roots(self, window: int) -> bool:
        is_small = window * self.model.n_states <= MOST_ROOT_STATES
        return is_small if self._square_root is None else self._square_root

    def _predict(self, belief: Any, inputs: Array, noise: ModelNoise) -> Any:
        return self._form(belief).predict(belief, inputs, noise)

    def _update(
        self, belief: Any, observation: Observation, inputs: Array, noise: ModelNoise
    ) -> tuple[Any, InnovationStatistics]:
        return self._form(belief).update(belief, observation, inputs, noise)

    def _latest(self, belief: Any, rows: int) -> Any:
        return belief.latest(rows)

    def _estimate(self, belief: Any, inputs: Array, fields: dict[str, Any]) -> Estimate:
        spread = partial(self._form(belief).spread, belief, inputs)
        return Estimate(
            self.last_step, belief.means.copy(), spread, covariance_of=belief.last_covariance, **fields
        )

    def _arrays(self) -> dict[str, np.ndarray]:
        return self.belief.arrays()

    def _take_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:
        belief = (RootBelief if "root" in arrays else Belief).from_arrays(arrays)
        if belief.mean.shape != (self.model.n_states,):
            raise ValueError(f"it has {belief.mean.size} states, not {self.model.n_states}")
        # A covariance form cannot hand its earlier steps over, so it goes on if it has any.
        takes_roots = self._square_root or (
            len(belief.means) == 1 and self._suits_roots(int(arrays["window"]))
        )
        if takes_roots and isinstance(belief, Belief):
            root = np.ascontiguousarray(square_root(belief.covariance))
            belief = RootBelief(np.array(belief.mean, dtype=float), root, len(root))
        self.belief = belief

    def _check_memory(self, steps: int, hint: str, are_joint: bool = False) -> None:
        size = self.model.n_states
        what = f"{type(self).__name__} with {size:,} states and a memory of {steps:,} steps"
        matrices = (
            _WORKING_MATRICES * steps**2 if are_joint else _MATRICES_PER_STEP * steps + _WORKING_MATRICES
        )
        check_memory(matrices * size**2, what, hint)
