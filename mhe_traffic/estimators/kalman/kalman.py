"""The Kalman filter for any way of linearising, in the form that suits the model's size."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, check_memory
from mhe_traffic.core.compiled import for_types_of
from mhe_traffic.core.constraint import Constraints
from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.core.estimate import Estimate, Estimates
from mhe_traffic.core.innovations import warn_of_innovations
from mhe_traffic.core.noise import ModelNoise, Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.core.state_constraints import StateConstraints
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.estimators.estimator import Reading, Step, as_record
from mhe_traffic.estimators.kalman.belief import Belief
from mhe_traffic.estimators.kalman.covariance_form import TangentCovariance, UnscentedCovariance
from mhe_traffic.estimators.kalman.filter import Filter, Surprise
from mhe_traffic.estimators.kalman.gaussian import square_root
from mhe_traffic.estimators.kalman.projection import Projection
from mhe_traffic.estimators.kalman.rts import Filtered
from mhe_traffic.estimators.kalman.square_root import RootBelief, SquareRootForm, process_of
from mhe_traffic.estimators.kalman.steps import ALARM, COST, LOG_LIKELIHOOD, STATE, Plan, follow
from mhe_traffic.estimators.kalman.transform import Maps

# Of a whole window. Up to here square roots cost about a millisecond a step.
MOST_ROOT_STATES = 128
_LAGS_PER_SWEEP = 2
_MATRICES_PER_STEP, _WORKING_MATRICES = 3, 10
_STATES_PER_CALL = 50_000  # of all steps together: Ctrl-C is heard between calls
_PLAIN = (np.ndarray, list, tuple, float, np.float64)
_NO_INPUTS, _NO_ROOTS = np.empty(0), np.empty((0, 0, 0))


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
        mean, covariance = prior.sized(model)
        self._check_memory(window, "use the ensemble filter or MHE", self._suits_roots(window))
        if self._suits_roots(window):
            self.belief = RootBelief(model.clip(mean), covariance.root(), model.n_states)
        else:
            self.belief = Belief.of(model.clip(mean), covariance.matrix())
        self._compiled: Callable[..., Any] | None = None
        self._is_plain = not rows and noise.process_factor is None and noise.huber == np.inf
        self._plan = self._planned()

    def step(self, y: Reading = None, u: ArrayLike | None = None, noise: Noise | None = None) -> Estimate:
        if self._plan is None or noise is not None or type(y) not in _PLAIN:
            return super().step(y, u, noise)
        try:
            readings, inputs = (
                np.array(y, float, ndmin=1),
                _NO_INPUTS if u is None else np.array(u, float, ndmin=1),
            )
        except (TypeError, ValueError):
            return super().step(y, u)
        model = self.model
        size, table = model.n_states, np.empty((1, STATE + 2 * model.n_states + model.n_outputs))
        fits = readings.shape == (model.n_outputs,) and inputs.shape == (model.n_inputs,)
        if not (fits and self._follow(readings, inputs, table, _NO_ROOTS)):
            return super().step(y, u)  # which names what is wrong
        if table.item(ALARM):
            warn_of_innovations(self.last_step)
        return Estimate(
            self.last_step,
            table[:, STATE : STATE + size],
            partial(self._roots.spread, self.belief, self._inputs),
            cost=table.item(COST),
            innovations=table[0, STATE + 2 * size :],
            log_likelihood_of=table.item(LOG_LIKELIHOOD),
            covariance_of=self.belief.last_covariance,
        )

    def run(
        self,
        ys: ArrayLike | Sequence[Reading],
        us: ArrayLike | None = None,
        noises: Sequence[Noise | None] | None = None,
        *,
        covariances: bool = False,
    ) -> Estimates:
        readings, model, size = as_record(ys, "ys"), self.model, self.model.n_states
        steps = len(readings)
        inputs = np.empty((steps, 0)) if us is None else as_record(us, "us")
        shapes = [getattr(part, "shape", None) for part in (readings, inputs)]
        check_memory(covariances * 2 * steps * size**2, "keeping every covariance", "run a part at a time")
        if (
            not self._plan
            or noises is not None
            or shapes != [(steps, model.n_outputs), (steps, model.n_inputs)]
        ):
            return super().run(readings, us if us is None else inputs, noises, covariances=covariances)
        table = np.empty((steps, STATE + 2 * size + model.n_outputs))
        roots, first = np.empty((steps * covariances, size, size)), self.last_step
        while (done := self.last_step - first) < steps:
            part = slice(done, done + max(_STATES_PER_CALL // size, 1))
            if not self._follow(readings[part].ravel(), inputs[part].ravel(), table[part], roots[part]):
                super().step(readings[done], inputs[done])  # which names what is wrong
                raise SolveError("the covariance has grown beyond all bounds", first + done + 1)
        for step in np.flatnonzero(table[:, ALARM]):
            warn_of_innovations(first + int(step) + 1)
        states, std, innovations = np.split(table[:, STATE:], [size, 2 * size], axis=1)
        numbers = table[:, LOG_LIKELIHOOD], table[:, COST], np.ones(steps, int), np.ones(steps, bool)
        return Estimates(states, std, innovations, *numbers, roots @ roots.mT if covariances else None)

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

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_plan": None, "_compiled": None}  # its tapes may hold addresses

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _watch=state["_watch"].copy())
        self._plan = self._planned()

    def _follow(self, ys: Array, us: Array, table: Array, roots: Array) -> int:
        """Take steps in compiled code until `table` is full or one is not finite. Returns how many."""
        before, inputs = self.belief, self.model.n_inputs
        arguments = self._plan, before.joint_mean, before.root, ys, us, table, roots, self._watch
        if self._compiled is None:
            self._compiled = for_types_of(follow, *arguments)
        done, mean, root = self._compiled(*arguments)
        if done:
            self.belief = RootBelief(mean, root, before.size)
            self.last_step += done
            if inputs:
                self._inputs = us[None, (done - 1) * inputs : done * inputs]
        return done

    def _planned(self) -> Plan | None:
        """None unless compiled code can take whole steps."""
        if not (self._is_plain and self.window == 1 and isinstance(self.belief, RootBelief)):
            return None
        maps, errors = self._roots.maps, self.noise.measurement
        process = process_of(self.model, self.noise, self.belief.mean, self._inputs[-1])
        none = np.zeros((len(errors.std), 0))
        apart = (errors.std, none) if errors.is_diagonal else (np.zeros_like(errors.std), errors.root())
        return Plan(maps.step, maps.output, maps.bounds, process, *apart)

    def _advance(self, y: Reading, u: ArrayLike | None, noise: Any = None, rows: int = 1) -> dict[str, Any]:
        before = self.belief
        span = int(y.spans.max(initial=1)) if isinstance(y, Observation) else 1
        if (
            span > self.window
            and isinstance(before, RootBelief)
            and not (before.sources or self._suits_roots(span))
        ):
            self.belief = Belief.of(before.mean, before.covariance)
        try:
            fields = super()._advance(y, u, noise, rows)
        except BaseException:
            self.belief = before
            raise
        if self.window > 1:
            self._plan = None
        return fields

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
        return (
            window * self.model.n_states <= MOST_ROOT_STATES
            if self._square_root is None
            else self._square_root
        )

    def _predict(self, belief: Any, inputs: Array, noise: ModelNoise) -> Any:
        return self._form(belief).predict(belief, inputs, noise)

    def _update(
        self, belief: Any, observation: Observation, inputs: Array, noise: ModelNoise
    ) -> tuple[Any, Surprise]:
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

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        super().restore(snapshot)
        self._plan = self._planned()

    def _take_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:
        belief = (RootBelief if "root" in arrays else Belief).from_arrays(arrays)
        if belief.mean.shape != (self.model.n_states,):
            raise ValueError(f"it has {belief.mean.size} states, not {self.model.n_states}")
        if isinstance(belief, Belief) and (
            self._square_root or (len(belief.means) == 1 and self._suits_roots(int(arrays["window"])))
        ):
            belief = RootBelief(
                belief.mean.copy(), np.ascontiguousarray(square_root(belief.covariance)), len(belief.mean)
            )
        self.belief = belief

    def _check_memory(self, steps: int, cure: str, are_joint: bool = False) -> None:
        size = self.model.n_states
        what = f"{type(self).__name__} with {size:,} states and a memory of {steps:,} steps"
        matrices = (
            _WORKING_MATRICES * steps**2 if are_joint else _MATRICES_PER_STEP * steps + _WORKING_MATRICES
        )
        check_memory(matrices * size**2, what, cure)
