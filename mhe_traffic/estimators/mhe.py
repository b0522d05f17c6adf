"""Moving-horizon estimation with covariances, a filtered arrival cost and relinearisation."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.constraint import Constraints
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import Estimate, Spread
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.estimators.estimator import Step
from mhe_traffic.estimators.moving_horizon import MovingHorizon
from mhe_traffic.horizon.assembly import WindowProblem
from mhe_traffic.horizon.posterior import Posterior, covariance_of
from mhe_traffic.horizon.record import Record
from mhe_traffic.horizon.sweep import sweep_back
from mhe_traffic.qp.solver import Solver

_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01)
_SETTLED = 1e-10  # of a state's scale
_LAGS_PER_SWEEP = 4


class MHE(MovingHorizon):
    """Solves a window whenever readings arrive, and predicts in between.

    Args:
        horizon: the most steps in a window. A reading's span is cut to it.
        solver: a name, or a solver object.
        iterations: the most Gauss-Newton steps per window. One is usually enough, because a step is
            linearised anew in every window that holds it.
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
        iterations: int = 1,
        arrival_width: int | None = None,
        constraints: Constraints = None,
    ) -> None:
        if iterations < 1 or (arrival_width is not None and arrival_width < 1):
            raise InputError("iterations and arrival_width must be at least 1")
        super().__init__(model, noise, prior, horizon, solver, arrival_width, constraints)
        self.iterations = iterations
        self.posterior = Posterior(self.builder)
        self._solved: WindowProblem | None = None
        self._dropped: Record | None = None

    def smooth(self, steps: Iterable[Step], lag: int | None = None) -> Iterator[Estimate]:
        segments: list[Record] = []
        done = self._record.last_step
        for y, u in steps:
            now = self.step(y, u).step
            if self._dropped is not None:
                segments.append(self._dropped)
            if lag is not None and segments and now - segments[0].last_step >= _LAGS_PER_SWEEP * lag:
                due = sum(segment.last_step <= now - lag for segment in segments)
                yield from self._swept(segments, done, due)
                del segments[:due]
        yield from self._swept(segments, done, len(segments) + 1)

    def _swept(self, segments: list[Record], done: int, count: int) -> list[Estimate]:
        windows = [window for window in (*segments, self._record) if window.last_step > done]
        count -= len(segments) + 1 - len(windows)
        with one_blas_thread():
            estimates = sweep_back(self.builder, self.posterior, self.solver, windows)[:count]
        return [_after(estimate, done) for estimate in estimates]

    def _update(self, window: Record, observation: Observation) -> Record:
        self._solved = self._dropped = None
        if len(observation):
            window = window.with_readings(observation, window.last_step, self.horizon)
        solving = len(observation) or self.builder.constraints
        if not solving and window.length < 2 * self.horizon:
            return window
        self._dropped, window = self._slide(window)
        for _ in range(self.iterations if solving else 0):
            self._solved = self.builder.build(window)
            before, window = window.states, window.with_states(self._descend(self._solved))
            if abs((window.states - before) / self.builder.scale).max() < _SETTLED:
                break
        return window

    def _slide(self, window: Record) -> tuple[Record | None, Record]:
        """The steps that no longer fit the horizon, and the rest with an arrival cost in their place."""
        row = window.cut_row(self.horizon)
        if row == 0:
            return None, window
        dropped, kept = window.split(row)
        return dropped, replace(kept, arrival=self.posterior.arrival_after(self.builder.build_past(dropped)))

    def _descend(self, built: WindowProblem) -> Array:
        """Go towards the QP's solution as far as the true cost falls."""
        states, target = built.window.states, built.solve(self.solver)
        if built.layout.constraints and not built.layout.constraints.hold(built.start):
            return target  # the start is no rival
        cost = self.builder.cost(built)
        cost += 1e-12 * abs(cost)
        for length in _STEP_LENGTHS:
            trial = target if length == 1 else states + length * (target - states)
            if self.builder.cost(built, trial) <= cost:
                return trial
        return states

    def _estimate(self, window: Record) -> Estimate:
        solved = self._solved

        @cache
        def spread() -> Callable[[int], Spread]:
            with one_blas_thread():
                built = solved or self.builder.build(self._slide(window)[1])
                return self.posterior.spread(built, covariance_of(built), states)

        states = window.states[window.cut_row(self.horizon) :]
        return Estimate(window.last_step, states.copy(), lambda row: spread()(row))


def _after(estimate: Estimate, step: int) -> Estimate:
    """Without the rows up to `step`."""
    spread, count = estimate.spread, min(estimate.step - step, len(estimate.trajectory) - 1)
    assert spread is not None
    return Estimate(estimate.step, estimate.trajectory[-count:], lambda row: spread(row % count - count))
