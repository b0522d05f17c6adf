"""Moving-horizon estimation with covariances, a filtered arrival cost and relinearisation."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Indices, as_numbers
from mhe_traffic.core.constraint import Constraints
from mhe_traffic.core.errors import ConvergenceWarning, InputError, MheTrafficError, SolveError, outside_level
from mhe_traffic.core.estimate import Estimate, Estimates, Spread
from mhe_traffic.core.innovations import NO_ALARM, warn_of_innovations
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise, Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.core.status import Status
from mhe_traffic.estimators.estimator import Reading, Step, as_record
from mhe_traffic.estimators.moving_horizon import MovingHorizon
from mhe_traffic.horizon import record as r
from mhe_traffic.horizon import work as w
from mhe_traffic.horizon.descent import SMALL_STEP
from mhe_traffic.horizon.posterior import OutputTerms, Posterior, roots_at
from mhe_traffic.horizon.record import Record
from mhe_traffic.horizon.step_noise import StepNoise
from mhe_traffic.horizon.sweep import segment_of, sweep_back
from mhe_traffic.horizon.work import Settings, Work
from mhe_traffic.qp.solver import Solver

# A window with the whole record is the exact problem. Later, the arrival cost is itself an approximation.
_WHOLE_RECORD_TOLERANCE = 1e-6
_LAGS_PER_SWEEP = 4
_VARIABLES_PER_CALL = 200_000  # in all windows of one compiled call, between which Ctrl-C is heard
_STATUSES = {
    w.CONVERGED: Status.SOLVED,
    w.OUT_OF_ITERATIONS: Status.ITERATION_LIMIT,
    w.STALLED: Status.INACCURATE,
}
_NO_READINGS = np.empty((0, r.EARLIER))


class MHE(MovingHorizon):
    """Moving-horizon estimation: the states of the last steps that best fit the model and the readings.

    It solves a window whenever readings arrive, and predicts in between.

    Args:
        horizon: the most steps in a window. A reading's span is cut to it.
        solver: a name, or a solver object.
        iterations: the most Gauss-Newton steps per window. A window that has not converged by then warns,
            unless this is 1: then each step is improved once in every window that holds it.
        tolerance: a window has converged when its step is shorter than this many standard deviations. By
            default 1e-6 while the window holds the whole record, and 0.01 once it slides.
        arrival_width: how many neighbouring states the arrival cost couples. By default it is exact up
            to 64 states and local beyond; `model.n_states` makes it always exact.
        constraints: on each step's state. With them every step is solved, whether it has readings or not.
    """

    def __init__(
        self,
        model: Model,
        noise: Noise,
        prior: Prior,
        horizon: int = 20,
        solver: str | Solver = "banded",
        *,
        iterations: int = 100,
        tolerance: float | None = None,
        arrival_width: int | None = None,
        constraints: Constraints = None,
    ) -> None:
        if iterations < 1 or (arrival_width is not None and arrival_width < 1):
            raise InputError("iterations and arrival_width must be at least 1")
        if tolerance is not None and not tolerance > 0:
            raise InputError("the tolerance must be positive")
        super().__init__(model, noise, prior, horizon, solver, arrival_width, constraints)
        self.iterations = iterations
        self._tolerances = float(tolerance or SMALL_STEP), float(tolerance or _WHOLE_RECORD_TOLERANCE)
        self._outputs = OutputTerms(model)
        self._starts, self._results = np.zeros(2, dtype=np.intp), np.zeros((1, w.STATE))

    def step(self, y: Reading = None, u: ArrayLike | None = None, noise: Noise | None = None) -> Estimate:
        workspace, usual, model = self._workspace, self._statement.noise, self.model
        own = usual if noise is None else usual.instead(ModelNoise(noise, model))
        readings, outputs = self._readings(y, own)
        if model.n_inputs or u is not None:
            is_plain = type(u) is np.ndarray and u.shape == (model.n_inputs,) and u.dtype == float
            own.conditions[: model.n_inputs] = u if is_plain else model.as_input(u)
        self._starts[1] = len(readings)
        settings = Settings(int(self.iterations), *self._tolerances, workspace.by_solver)
        try:
            record = workspace.advance(
                settings, own, own.conditions[None], readings, self._starts, self._results
            )
        except SolveError as error:
            raise SolveError(error.reason, workspace.record.last_step + 1) from None
        result, step = self._results[0].tolist(), record.last_step
        if result[w.OUTCOME] or result[w.ALARM] != NO_ALARM:
            self._warn(result, step)
        innovations = np.empty(len(readings))
        innovations[outputs] = readings[:, r.INNOVATION]
        later = _Later(self, record)
        return Estimate(
            step,
            record.table[:, r.VALUES, : model.n_states].copy(),
            later.spread,
            status=_STATUSES[int(result[w.OUTCOME])],
            iterations=int(result[w.ITERATIONS]),
            cost=result[w.COST] if result[w.ITERATIONS] else None,
            innovations=np.full(model.n_outputs, np.nan) if y is None else innovations,
            log_likelihood_of=later.log_likelihood,
            covariance_of=later.covariance,
        )

    def run(
        self,
        ys: ArrayLike | Sequence[Reading],
        us: ArrayLike | None = None,
        noises: Sequence[Noise | None] | None = None,
        *,
        covariances: bool = False,
    ) -> Estimates:
        model, ys = self.model, as_record(ys, "ys")
        inputs: Any = np.empty((len(ys), 0)) if us is None else as_record(us, "us")
        is_plain = all(
            isinstance(part, np.ndarray) and part.shape == (len(ys), size)
            for part, size in ((ys, model.n_outputs), (inputs, model.n_inputs))
        )
        if covariances or noises is not None or self._workspace.by_solver or not is_plain:
            return super().run(ys, None if us is None else inputs, noises, covariances=covariances)
        length = max(_VARIABLES_PER_CALL // (self.horizon * model.n_states), 1)
        parts = [self._run(ys[k : k + length], inputs[k : k + length]) for k in range(0, len(ys), length)]
        results, innovations = map(np.concatenate, zip(*parts, strict=True))
        states, std = map(np.ascontiguousarray, np.hsplit(results[:, w.STATE :], 2))
        iterations = results[:, w.ITERATIONS].astype(int)
        costs, converged = (
            np.where(iterations, results[:, w.COST], np.nan),
            results[:, w.OUTCOME] == w.CONVERGED,
        )
        return Estimates(states, std, innovations, results[:, w.SURPRISE] / -2, costs, iterations, converged)

    def smooth(self, steps: Iterable[Step], lag: int | None = None) -> Iterator[Estimate]:
        segments: list[Record] = []
        done = self._workspace.record.last_step
        for y, u in steps:
            before = self._workspace.record
            now = self.step(y, u).step
            if (first_step := self._workspace.record.first_step) > before.first_step:
                segments.append(segment_of(before, first_step))
            if lag is not None and segments and now - segments[0].last_step >= _LAGS_PER_SWEEP * lag:
                due = sum(segment.last_step <= now - lag for segment in segments)
                yield from self._swept(segments, done, due)
                del segments[:due]
        yield from self._swept(segments, done, len(segments) + 1)

    def _swept(self, segments: list[Record], done: int, count: int) -> list[Estimate]:
        latest = self._workspace.record
        windows = [window for window in (*segments, latest) if window.last_step > done]
        count -= len(segments) + 1 - len(windows)
        estimates = list(sweep_back(self._spare_with(latest), self._outputs, windows))[::-1]
        return [_after(estimate, done) for estimate in estimates[: max(count, 0)]]

    def _readings(self, y: Reading, noise: StepNoise) -> tuple[Array, Indices | slice]:
        """Their table, and where each one's innovation belongs."""
        if y is None or isinstance(y, Observation):
            seen = noise.given.observation(y)
            return noise.readings(seen) if len(seen) else _NO_READINGS, slice(None)
        values = as_numbers(y, "y")
        if values.shape != (self.model.n_outputs,):
            noise.given.observation(values)  # refuses any other size
        table, outputs = noise.blank(values := values.ravel())
        table[:, r.VALUE] = values[outputs]
        return table, outputs

    def _run(self, ys: Array, us: Array) -> tuple[Array, Array]:
        """Each step's results and innovations, from one compiled call."""
        workspace, noise, (steps, outputs) = self._workspace, self._statement.noise, ys.shape
        patterns, kinds = ys[:1], np.zeros(steps, dtype=np.intp)
        if not noise.given.measurement.is_diagonal:
            _, firsts, kinds = np.unique(np.isnan(ys), axis=0, return_index=True, return_inverse=True)
            patterns = ys[firsts]
        blanks = reduce(r.joined, [noise.blank(values)[0] for values in patterns])
        readings = blanks.reshape(len(patterns), outputs, -1)[kinds].reshape(ys.size, -1)
        places = np.arange(steps).repeat(outputs), readings[:, r.OUTPUT].astype(np.intp)
        conditions, innovations = np.tile(noise.conditions, (steps, 1)), np.empty_like(ys)
        readings[:, r.VALUE], conditions[:, : us.shape[1]] = ys[places], us
        results, first = np.zeros((steps, w.STATE + 2 * self.model.n_states)), workspace.record.last_step + 1
        settings = Settings(int(self.iterations), *self._tolerances, False, True)
        try:
            workspace.advance(settings, noise, conditions, readings, outputs * np.arange(steps + 1), results)
        except MheTrafficError:
            for y, u in zip(ys, us, strict=True):  # to stand just before the step at fault, and to name it
                self.step(y, u)
            raise
        is_unfinished = results[:, w.OUTCOME] * (self.iterations > 1) > 0
        for k in np.flatnonzero(is_unfinished | (results[:, w.ALARM] != NO_ALARM)):
            self._warn(results[k], first + int(k))
        innovations[places] = readings[:, r.INNOVATION]
        return results, innovations

    def _warn(self, result: Any, step: int) -> None:
        if result[w.OUTCOME] and self.iterations > 1:
            cure = "allow more iterations, or start from a better prior"
            if result[w.OUTCOME] == w.STALLED:
                cure = "no shorter step lowers the cost, so the model may have a kink or a jump here"
            warnings.warn(
                f"step {step}: the window has not converged in {result[w.ITERATIONS]:.0f} iterations, and "
                f"its last step was {result[w.STEP_SIZE]:.2g} standard deviations long; {cure}",
                ConvergenceWarning,
                stacklevel=outside_level(),
            )
        if (alarm := int(result[w.ALARM])) != NO_ALARM:
            warn_of_innovations(step, self.model.output_names[alarm] if alarm >= 0 else "")

    def _factored(self, record: Record) -> Work:
        """With the factor of that window: the one that solved it, if it is still there."""
        for known in self._workspace, self._spare:
            if known and known.record is record and known.work.notes[w.FACTORED_STEP] == record.last_step:
                return known.work
        spare = self._spare_with(record)
        spare.factorise()
        spare.work.notes[w.FACTORED_STEP] = record.last_step
        return spare.work


class _Later:
    """What an estimate works out only when asked."""

    def __init__(self, mhe: MHE, record: Record) -> None:
        self._mhe, self._record = mhe, record

    def spread(self, row: int) -> Spread:
        mhe, record = self._mhe, self._record
        states, row = record.table[:, r.VALUES, : mhe.model.n_states], range(len(record.table))[row]
        return Posterior(mhe._outputs, mhe._factored(record), record, states, slice(row, row + 1)).spread(0)

    def covariance(self) -> Array:
        work = self._mhe._factored(self._record)
        roots = roots_at(
            work.factor, work.notes[w.SIZE], work.places[self._record.length, : work.terms.states]
        )
        return roots @ roots.T

    def log_likelihood(self) -> float:
        return self._mhe._spare_with(self._record).factorise(newest_last=True) / -2


def _after(estimate: Estimate, step: int) -> Estimate:
    """Without the rows up to `step`."""
    spread, count = estimate.spread, min(estimate.step - step, len(estimate.trajectory) - 1)
    assert spread is not None
    return Estimate(estimate.step, estimate.trajectory[-count:], lambda row: spread(row % count - count))
