"""This is moving-horizon estimation with covariances, a filtered arrival cost and relinearisation.

`mhe_traffic.horizon` states the objective, and holds the loop that solves it.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Indices, as_numbers
from mhe_traffic.core.constraint import Constraints
from mhe_traffic.core.errors import ConvergenceWarning, InputError, MheTrafficError, SolveError, outside_level
from mhe_traffic.core.estimate import Estimate, StandardDeviations, Status
from mhe_traffic.core.innovations import NO_ALARM, warn_of_innovations
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise, Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.core.tables import in_order
from mhe_traffic.estimators.estimates import Estimates
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.estimators.moving_horizon import FORWARD_FIELDS, MovingHorizon, only_row
from mhe_traffic.estimators.record import Record, Step, StepReadings
from mhe_traffic.horizon import outcomes
from mhe_traffic.horizon.covariance import Marginals, OutputJacobian, stage_covariance
from mhe_traffic.horizon.formulation import ArrivalWidth, Objective
from mhe_traffic.horizon.migration import is_classic, upgraded_window
from mhe_traffic.horizon.noise import StepNoise
from mhe_traffic.horizon.outcomes import REPORT, Report, StepSettings
from mhe_traffic.horizon.smoother import Later, leaving_part, smooth_window
from mhe_traffic.horizon.state import Measurements, Records, WindowState
from mhe_traffic.horizon.step import Steps
from mhe_traffic.horizon.storage import SavedState
from mhe_traffic.horizon.work import NO_STEP, Work
from mhe_traffic.qp.optimality import ACCEPTED_ERROR_STD
from mhe_traffic.qp.solver import Solver

# A window with the whole record is the exact problem. Later, the arrival cost is itself an approximation.
_WHOLE_RECORD_TOLERANCE = 1e-6
_LAGS_PER_SWEEP = 4
_VARIABLES_PER_CALL = 200_000  # in all windows of one compiled call, between which Ctrl-C is heard
_STATUSES = {
    outcomes.SUCCESS: Status.SOLVED,
    outcomes.ITERATION_LIMIT: Status.ITERATION_LIMIT,
    outcomes.STALLED: Status.INACCURATE,
    outcomes.COLLAPSED: Status.INACCURATE,
    outcomes.UNFINISHED: Status.ITERATION_LIMIT,
}
_NO_MEASUREMENTS = Measurements.empty()


class CollapseWarning(ConvergenceWarning):
    """The estimate has collapsed, as `horizon.curvature` describes. It names no step, so it is shown once."""

    def __str__(self) -> str:
        return (
            "the estimate may be lost: it sits by a bound where an output is singular, as a ratio is at 0/0, "
            "so any reading is explained at no cost. Move the bound away from there, or use a filter"
        )


class MHE(MovingHorizon):
    """Moving-horizon estimation finds the states of the last steps that best fit the model and the readings.

    It solves a window whenever readings arrive or a bound is in the way, and otherwise predicts.

    Args:
        horizon: the most steps in a window. A reading's span plus delay may be one step more.
        solver: a name, or a solver object. Its answer is the step of each iteration.
        iterations: the most Gauss-Newton steps per window. A window that has not converged by then warns,
            unless this is 1: then each step is improved once in every window that holds it.
        tolerance: a window has converged when its estimate is within this many standard deviations of the
            optimum. By default 1e-6 while the window holds the whole record, and 0.01 once it slides.
            Where rounding or `iterations` allow no better, 0.01 will do.
        arrival_width: how many neighbouring states the arrival cost couples. By default it couples all, and
            is exact. Fewer are much quicker on a long model, but may be far off if it has little process
            noise. "auto" is exact up to 64 states, and beyond that follows the model's own coupling.
        constraints: on each step's state. With them every step is solved, whether it has readings or not.
        inexact: use an answer that the solver has not finished, as it is. The step's `status` marks it, with
            no warning, and its estimate later becomes the arrival cost's mean.
        objective: a function from the window's terms to a CVXPY expression or problem, which is minimised in
            place of the sum of their squares.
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
        arrival_width: ArrivalWidth = None,
        constraints: Constraints = None,
        inexact: bool = False,
        objective: Objective = None,
    ) -> None:
        if iterations < 1:
            raise InputError("iterations must be at least 1")
        if arrival_width not in (None, "auto") and not (
            isinstance(arrival_width, Integral) and arrival_width >= 1
        ):
            raise InputError(f"arrival_width is 'auto' or a whole number, at least 1, not {arrival_width!r}")
        if tolerance is not None and not tolerance > 0:
            raise InputError("the tolerance must be positive")
        width = int(arrival_width) if isinstance(arrival_width, Integral) else arrival_width
        settings = {"constraints": constraints, "inexact": inexact, "objective": objective}
        super().__init__(model, noise, prior, horizon, solver, arrival_width=width, **settings)
        self.iterations = iterations
        self._tolerances = float(tolerance or ACCEPTED_ERROR_STD), float(tolerance or _WHOLE_RECORD_TOLERANCE)
        self._output_jacobian = OutputJacobian(model)

    def step(
        self, y: StepReadings = None, u: ArrayLike | None = None, noise: Noise | None = None
    ) -> Estimate:
        model = self.model
        step_noise = self._formulation.noise
        if noise is not None:
            step_noise = step_noise.for_one_step(ModelNoise(noise, model))
        with self._lock:
            (readings, weights), outputs = self._measurements(y, step_noise)
            inputs, _, _, starts, reports, unused, _ = self._one_step
            if model.n_inputs or u is not None:
                is_plain = type(u) is np.ndarray and u.shape == (model.n_inputs,) and u.dtype == float
                is_plain = is_plain and not model.has_negative_step(np.asarray(u))
                inputs[0] = u if is_plain else model.as_input(u)
            starts[1] = len(readings)
            steps = Steps(inputs, readings, weights, starts, reports, unused, unused)
            self._workspace.begin_step()
            try:
                saved = self._workspace.take_steps(self._settings(False), step_noise, steps)
            except SolveError as error:
                raise SolveError(error.reason, self._workspace.state.last_step + 1) from None
            report = Report._make(reports.item(0))
            innovations = np.empty(len(readings))
            innovations[outputs] = readings["innovation"]
            trajectory = self._workspace.work.state.values[: saved.length + 1, : model.n_states].copy()
            solver_fields = self._solver_fields()
        step = saved.first_step + saved.length
        if report.outcome or report.alarm != NO_ALARM:
            self._warn(report, step)
        return Estimate(
            step,
            trajectory,
            partial(self._standard_deviations, saved),
            status=_STATUSES[report.outcome],
            iterations=report.iterations,
            cost=report.cost if report.iterations else None,
            innovations=np.full(model.n_outputs, np.nan) if y is None else innovations,
            log_likelihood_of=partial(self._log_likelihood, saved),
            covariance_of=partial(self._covariance, saved),
            **solver_fields,
        )

    def make_room(self, span: int) -> int:
        return min(self._workspace.saved.length + 1, self.horizon)

    def _run(self, record: Record, covariances: bool) -> Estimates:
        model = self.model
        arrays = record.as_arrays(model)
        calls_python = self._workspace.has_plug_in or self._formulation.objective is not None
        if covariances or calls_python or arrays is None:
            return super()._run(record, covariances)
        ys, inputs = arrays
        first_step = self._workspace.state.last_step + 1
        length = max(_VARIABLES_PER_CALL // (self.horizon * model.n_states), 1)
        parts = [
            self._run_compiled(ys[k : k + length], inputs[k : k + length]) for k in range(0, len(ys), length)
        ]
        states, std, innovations, reports = map(np.concatenate, zip(*parts, strict=True))
        return Estimates(
            first_step + np.arange(len(ys)),
            states,
            std,
            innovations,
            log_likelihoods=reports["log_likelihood"].copy(),
            costs=np.where(reports["iterations"], reports["cost"], np.nan),
            iterations=reports["iterations"].copy(),
            converged=reports["outcome"] == outcomes.SUCCESS,
        )

    def _smooth(self, steps: Iterator[Step], lag: int | None) -> Iterator[Estimate]:
        if self._formulation.inexact or self._formulation.objective is not None:
            # A backward pass would solve the windows again: by least squares, or with more iterations.
            yield from self._smooth_within_horizon(steps, lag)
            return
        parts: list[WindowState] = []  # those that have left the window, and are not yet handed out
        forward: dict[int, dict[str, Any]] = {}  # what the forward pass says of their steps
        # The likelihood keeps its step's whole window alive, which a lag is there to avoid.
        fields = FORWARD_FIELDS if lag is not None else (*FORWARD_FIELDS, "log_likelihood_of")
        for step in steps:
            estimate = self.step(*step)
            before = self._workspace.before_step
            forward[estimate.step] = {name: getattr(estimate, name) for name in fields}
            if (first_step := self._workspace.saved.first_step) > before.first_step:
                parts.append(leaving_part(before.state, first_step))
            if lag is not None and parts and estimate.step - parts[0].last_step >= _LAGS_PER_SWEEP * lag:
                due = sum(part.last_step <= estimate.step - lag for part in parts)
                yield from self._smoothed(parts, due, forward)
                del parts[:due]
        if forward:
            yield from self._smoothed(parts, len(parts) + 1, forward)

    def _begin(self, solver: Solver, state: WindowState) -> None:
        super()._begin(solver, state)
        inputs = np.zeros((1, self.model.n_inputs))
        unused = np.zeros((0, 0))
        starts = np.zeros(2, dtype=np.intp)
        self._one_step = Steps(inputs, *_NO_MEASUREMENTS, starts, np.zeros(1, REPORT), unused, unused)

    def _upgraded(self, old: Snapshot) -> Snapshot:
        if is_classic(old):
            raise ValueError("it is of another estimator, ClassicMHE")
        return upgraded_window(old, self._formulation)

    def _settings(self, with_moments: bool) -> StepSettings:
        return StepSettings(int(self.iterations), *self._tolerances, with_moments)

    def _measurements(self, y: StepReadings, noise: StepNoise) -> tuple[Measurements, Indices | slice]:
        """Return one step's measurements, and where each one's innovation belongs."""
        if y is None or isinstance(y, Observation):
            observation = noise.given.observation(y)
            return noise.measurements(observation) if len(observation) else _NO_MEASUREMENTS, slice(None)
        values = as_numbers(in_order(y, self.model.output_names, "y"), "y")
        if values.shape != (self.model.n_outputs,):
            noise.given.observation(values)  # refuses any other size
            values = values.ravel()
        measurements, outputs = noise.template(values)
        measurements.readings["value"] = values[outputs]
        return measurements, outputs

    def _run_compiled(self, ys: Array, us: Array) -> tuple[Array, Array, Array, Records]:
        """Return each step's state, standard deviations, innovations and report, from one compiled call."""
        noise = self._formulation.noise
        count, outputs = ys.shape
        readings, weights = noise.record(ys)
        states, std = np.zeros((2, count, self.model.n_states))
        reports = np.zeros(count, REPORT)
        steps = Steps(us, readings, weights, outputs * np.arange(count + 1), reports, states, std)
        first = self._workspace.state.last_step + 1
        try:
            with self._lock:
                self._workspace.take_steps(self._settings(True), noise, steps)
        except MheTrafficError:
            for y, u in zip(ys, us, strict=True):  # to stand just before the step at fault, and to name it
                self.step(y, u)
            raise
        is_unfinished = (reports["outcome"] != outcomes.SUCCESS) & (self.iterations > 1)
        for k in np.flatnonzero(is_unfinished | (reports["alarm"] != NO_ALARM)).tolist():
            self._warn(Report._make(reports.item(k)), first + k)
        innovations = np.empty_like(ys)
        innovations[np.arange(count).repeat(outputs), readings["output"]] = readings["innovation"]
        return states, std, innovations, reports

    def _warn(self, report: Report, step: int) -> None:
        if report.outcome == outcomes.COLLAPSED:
            warnings.warn(CollapseWarning(), stacklevel=outside_level())
        elif report.outcome in (outcomes.ITERATION_LIMIT, outcomes.STALLED) and self.iterations > 1:
            hint = "allow more iterations, or start from a better prior"
            if report.outcome == outcomes.STALLED:
                hint = "no shorter step lowers the cost, so the model may have a jump here"
            warnings.warn(
                f"step {step}: the window has not converged in {report.iterations} iterations, and is about "
                f"{report.optimality:.2g} standard deviations from its optimum; {hint}",
                ConvergenceWarning,
                stacklevel=outside_level(),
            )
        if report.alarm != NO_ALARM:
            warn_of_innovations(step, report.alarm, self.model.output_names)

    def _smoothed(
        self, parts: list[WindowState], due: int, forward: dict[int, dict[str, Any]]
    ) -> list[Estimate]:
        """Return an estimate for each step of the first `due` windows that is in `forward`, and pop it."""
        estimates: list[Estimate] = []
        later = None
        with self._lock:
            windows = [*parts, self._workspace.state]
            workspace = self._spare_with(windows[-1])
            for number, window in reversed(list(enumerate(windows))):
                try:
                    states, earlier = smooth_window(workspace, window, later)
                except SolveError as error:
                    raise SolveError(error.reason, window.last_step) from None
                if number < due:
                    marginals = Marginals(
                        self._output_jacobian, workspace.work, states, window.inputs, slice(None)
                    )
                    estimates += (
                        Estimate(
                            step,
                            states[stage, None],
                            partial(only_row, partial(marginals.standard_deviations, stage)),
                            covariance_of=partial(self._smoothed_covariance, window, later, stage),
                            **forward.pop(step),
                        )
                        for stage in range(window.length, 0, -1)
                        if (step := window.first_step + stage) in forward
                    )
                later = earlier
        return estimates[::-1]

    def _smoothed_covariance(self, window: WindowState, later: Later | None, stage: int) -> Array:
        with self._lock:
            workspace = self._spare_with(window)
            smooth_window(workspace, window, later)
            return stage_covariance(workspace.work, stage)

    def _standard_deviations(self, saved: SavedState, row: int) -> StandardDeviations:
        state = saved.state
        stage = range(len(state.values))[row]
        states = state.values[:, : self.model.n_states]
        with self._lock:
            work = self._factored(state)
            marginals = Marginals(self._output_jacobian, work, states, state.inputs, slice(stage, stage + 1))
        return marginals.standard_deviations(0)

    def _covariance(self, saved: SavedState) -> Array:
        with self._lock:
            return stage_covariance(self._factored(saved.state), saved.length)

    def _log_likelihood(self, saved: SavedState) -> float:
        with self._lock:
            spare = self._spare_with(saved.state)
            log_likelihood = spare.factorise(with_likelihood=True)
            spare.work.factored_step = (
                NO_STEP  # the standard deviations must not depend on this order of rows
            )
            return log_likelihood

    def _factored(self, state: WindowState) -> Work:
        """Return buffers with the factor of that window: the one that solved it, if it is still there."""
        for known in self._workspace, self._spare:
            if known and known.state is state and known.work.factored_step == state.last_step:
                return known.work
        spare = self._spare_with(state)
        spare.factorise(with_likelihood=False)
        return spare.work
