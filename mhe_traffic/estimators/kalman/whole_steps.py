"""Hands whole steps, and whole records, to compiled code whenever nothing in them needs Python."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, check_memory
from mhe_traffic.core.errors import SolveError
from mhe_traffic.core.estimate import Estimate, Estimates
from mhe_traffic.core.innovations import NO_ALARM
from mhe_traffic.core.jit.kernels import for_types_of
from mhe_traffic.core.noise import Noise
from mhe_traffic.estimators.estimator import Reading, as_record, naming_row
from mhe_traffic.estimators.kalman.filter import warn_of_output
from mhe_traffic.estimators.kalman.kalman import KalmanFilter
from mhe_traffic.estimators.kalman.square_root import RootBelief, process_of
from mhe_traffic.estimators.kalman.steps import ALARM, COST, LOG_LIKELIHOOD, STATE, Plan, follow

_STATES_PER_CALL = 50_000  # of all steps together: Ctrl-C is heard between calls
_PLAIN = {np.ndarray, list, tuple, int, float, np.float64}
_PLAIN_OR_NONE = {*_PLAIN, type(None)}
_NO_INPUTS, _NO_ROOTS = np.empty(0), np.empty((0, 0, 0))


class CompiledKalmanFilter(KalmanFilter):
    """Any step that `follow` cannot take goes the general way, by the same kernels, which names its fault."""

    def step(self, y: Reading = None, u: ArrayLike | None = None, noise: Noise | None = None) -> Estimate:
        if (
            noise is not None
            or type(y) not in _PLAIN
            or type(u) not in _PLAIN_OR_NONE
            or not self._can_follow()
        ):
            return super().step(y, u, noise)
        try:
            readings = np.array(y, float, ndmin=1)
            inputs = _NO_INPUTS if u is None else np.array(u, float, ndmin=1)
        except (TypeError, ValueError):
            return super().step(y, u)
        model = self.model
        size, table = model.n_states, np.empty((1, STATE + 2 * model.n_states + model.n_outputs))
        fits = readings.shape == (model.n_outputs,) and inputs.shape == (model.n_inputs,)
        if not (fits and self._take_steps(readings, inputs, table, _NO_ROOTS)):
            return super().step(y, u)
        if table.item(ALARM) != NO_ALARM:
            warn_of_output(self.last_step, int(table.item(ALARM)), model)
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
        steps, first = len(readings), self.last_step
        inputs = np.empty((steps, 0)) if us is None else as_record(us, "us")
        shapes = [getattr(part, "shape", None) for part in (readings, inputs)]
        fits = shapes == [(steps, model.n_outputs), (steps, model.n_inputs)]
        check_memory(covariances * 2 * steps * size**2, "keeping every covariance", "run a part at a time")
        if noises is not None or not fits or not self._can_follow():
            return super().run(readings, us if us is None else inputs, noises, covariances=covariances)

        table = np.empty((steps, STATE + 2 * size + model.n_outputs))
        roots = np.empty((steps * covariances, size, size))
        while (done := self.last_step - first) < steps:
            part = slice(done, done + max(_STATES_PER_CALL // size, 1))
            if not self._take_steps(readings[part].ravel(), inputs[part].ravel(), table[part], roots[part]):
                with naming_row(done):
                    super().step(readings[done], inputs[done])
                raise SolveError("the covariance has grown beyond all bounds", first + done + 1)
        for row in np.flatnonzero(table[:, ALARM] != NO_ALARM):
            warn_of_output(first + int(row) + 1, int(table[row, ALARM]), model)
        states, std, innovations = np.split(table[:, STATE:], [size, 2 * size], axis=1)
        numbers = table[:, LOG_LIKELIHOOD], table[:, COST], np.ones(steps, int), np.ones(steps, bool)
        return Estimates(states, std, innovations, *numbers, roots @ roots.mT if covariances else None)

    def __getstate__(self) -> dict[str, Any]:
        """A plan's tapes may hold addresses, and the watch is the one thing that changes in place."""
        return {
            **{name: value for name, value in vars(self).items() if name != "_follow"},
            "_watch": self._watch.copy(),
        }

    def _can_follow(self) -> bool:
        return self.window == 1 and type(self.belief) is RootBelief and self._follow is not None

    def _take_steps(self, ys: Array, us: Array, table: Array, roots: Array) -> int:
        """Until `table` is full or a step is not finite. Returns how many."""
        before, inputs = self.belief, self.model.n_inputs
        done, mean, root = self._follow(before[0], before[1], ys, us, table, roots, self._watch)  # type: ignore[misc]
        if done:
            self.belief, self.last_step = RootBelief(mean, root, before.size), self.last_step + done
            if inputs:
                self._inputs = us[None, (done - 1) * inputs : done * inputs]
        return done

    @cached_property
    def _follow(self) -> Callable[..., Any] | None:
        """`follow` with this filter's plan; or None, if each step needs Python."""
        noise, maps, errors = self.noise, self._roots.maps, self.noise.measurement
        if self._roots.projection or noise.factor_tape is not None or noise.huber < np.inf:
            return None
        process = process_of(self.model, noise, self.belief.mean, self._inputs[-1])
        if errors.is_diagonal:
            stds, shared = errors.std, np.zeros((len(errors.std), 0))
        else:
            stds, shared = np.zeros_like(errors.std), errors.root()
        plan, vector, matrix = (
            Plan(maps.step, maps.output, maps.bounds, process, stds, shared),
            _NO_INPUTS,
            np.empty((0, 0)),
        )
        return partial(
            for_types_of(follow, plan, vector, matrix, vector, vector, matrix, _NO_ROOTS, vector), plan
        )
