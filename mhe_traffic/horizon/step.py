"""Take one step of the estimator, from the prediction to the solved window, or many in one call."""

from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.innovations import first_alarm
from mhe_traffic.core.jit.buffers import allocation_free, allocation_free_entry
from mhe_traffic.core.jit.tape import Tape, run_tape_in
from mhe_traffic.core.jit.vectors import copy, fill
from mhe_traffic.horizon import outcomes
from mhe_traffic.horizon.arrival import update_arrival_cost
from mhe_traffic.horizon.covariance import factorise_for_covariance, last_std
from mhe_traffic.horizon.curvature import has_collapsed, measure_curvature
from mhe_traffic.horizon.gauss_newton import gauss_newton
from mhe_traffic.horizon.linearisation import linearise_along, set_arguments
from mhe_traffic.horizon.noise import NoiseParameters
from mhe_traffic.horizon.outcomes import StepSettings
from mhe_traffic.horizon.residuals import FOR_SOLVING, list_residuals, settle_first_guess
from mhe_traffic.horizon.restart import restart_inside
from mhe_traffic.horizon.state import Records, divides_a_reading, first_stage_to_keep
from mhe_traffic.horizon.work import DYNAMICS, NO_STEP, Work
from mhe_traffic.qp.optimality import ACCEPTED_ERROR_STD


class Steps(NamedTuple):
    """This holds what some steps are given, and where their results go.

    Attributes:
        inputs: (steps, inputs).
        readings: with `weights`, their `Measurements`. One that is NaN is left out; the others get their
            innovations.
        starts: (steps + 1,) where each step's readings start.
        reports: (steps,) of `REPORT`.
        states: (steps, states) if `StepSettings.with_moments`. So is `std`.
    """

    inputs: Array
    readings: Records
    weights: Array
    starts: Indices
    reports: Records
    states: Array
    std: Array


@allocation_free_entry
def take_steps(
    work: Work, settings: StepSettings, noise: NoiseParameters, factors: Tape, steps: Steps, first: int
) -> int:
    """Take the steps from number `first` on. Returns the number of the first that has no estimate.

    Args:
        factors: from (x, u) to factors on the process noise. A tape without rows stands for none.
    """
    for k in range(first, len(steps.reports)):
        report = steps.reports[k]
        readings = steps.readings[steps.starts[k] : steps.starts[k + 1]]
        weights = steps.weights[steps.starts[k] : steps.starts[k + 1]]
        report.outcome = _refusal(work, steps.inputs[k], readings)
        if not report.outcome:
            _append_stage(work, noise, factors, steps.inputs[k])
            take_step(work, settings, _append_readings(work, readings, weights), report)
        if report.outcome >= outcomes.NEEDS_ROOM:
            return k
        _return_innovations(work, readings)
        if settings.with_moments:
            copy(work.state.values[work.state.length, : work.data.n_states], steps.states[k])
            last_std(work, steps.std[k])
    return len(steps.reports)


@allocation_free
def take_step(work: Work, settings: StepSettings, n_new: int, report: Records) -> None:
    """Estimate a stage that has just been appended, with its `n_new` readings."""
    data = work.data
    state = work.state
    report.iterations = 0
    report.squares = 0.0
    cut = first_stage_to_keep(state, data.horizon)
    if cut and divides_a_reading(state, cut):
        state.length -= 1
        state.n_readings -= n_new
        report.outcome = outcomes.NEEDS_SPLIT
        return
    report.outcome, is_clipped = _predict(work)
    if cut and not report.outcome:
        report.outcome = update_arrival_cost(work, cut)
    if report.outcome:
        return

    # Without readings, the last optimum and its prediction are the new optimum, unless a bound is in the way.
    is_unfinished = settings.iterations > 1 and not state.is_converged
    must_solve = n_new > 0 or is_clipped or data.always_solves or is_unfinished
    if must_solve:
        _solve_window(work, settings, report)
        state.is_converged = report.outcome == outcomes.SUCCESS
    elif not state.is_converged:
        report.outcome = outcomes.ITERATION_LIMIT
    if report.outcome >= outcomes.NEEDS_ROOM:
        return
    report.alarm = _test_innovations(work, report.squares, n_new)

    if (must_solve or settings.with_moments) and work.factored_step != state.first_step + state.length:
        failure, report.log_likelihood = factorise_for_covariance(work, settings.with_moments)
        if failure:
            report.outcome = failure
            return
    will_leave = must_solve and state.length == data.horizon
    if will_leave and settings.iterations > 1 and not (data.is_banded or data.is_affine):
        measure_curvature(work)
        if has_collapsed(work):
            report.outcome = outcomes.COLLAPSED
    if settings.with_moments:  # its rows came in another order, so a restored run would differ in rounding
        work.factored_step = NO_STEP


@allocation_free
def _solve_window(work: Work, settings: StepSettings, report: Records) -> None:
    data = work.data
    state = work.state
    linearise_along(work, work.trial, state.values, state.length)
    settle_first_guess(work, work.trial, state.values)
    list_residuals(work, state.length, FOR_SOLVING, settings.with_moments)
    tolerance = settings.tolerance if state.first_step else settings.first_tolerance
    report.outcome = gauss_newton(work, settings.iterations, tolerance, report)

    is_unfinished = report.outcome == outcomes.UNFINISHED
    if is_unfinished and report.optimality > ACCEPTED_ERROR_STD:
        copy(state.values[state.length, : data.n_states], state.unfinished[state.length])

    may_be_trapped = not (state.first_step or data.is_banded or data.is_affine or len(data.slacks))
    may_restart = may_be_trapped and settings.iterations > 1 and report.outcome < outcomes.UNFINISHED
    is_restarted = may_restart and restart_inside(work, settings.iterations, tolerance, report)
    # Otherwise the last factor gives the covariance too.
    if not (is_restarted or data.has_bounded_noise or data.has_objective):
        work.factored_step = state.first_step + state.length


@allocation_free
def _refusal(work: Work, u: Array, readings: Records) -> int:
    """Return the outcome of a step that cannot begin, or else `SUCCESS`."""
    state = work.state
    if state.length + 1 >= len(state.values) or state.n_readings + len(readings) > len(state.readings):
        return outcomes.NEEDS_ROOM
    for value in u:
        if not np.isfinite(value):
            return outcomes.BAD_INPUT
    for i in range(len(readings)):
        if np.isinf(readings[i].value):
            return outcomes.BAD_READING
        if readings[i].span + readings[i].delay > min(state.length + 1, work.data.horizon) + 1:
            return outcomes.OLD_READING
    return outcomes.SUCCESS


@allocation_free
def _append_stage(work: Work, noise: NoiseParameters, factors: Tape, u: Array) -> None:
    """Add a stage with its input and its noise, and with each variable as near to zero as it may be."""
    data = work.data
    state = work.state
    state.length += 1
    stage = state.length
    copy(u, state.inputs[stage])
    if state.first_step + stage == 1:  # functions of the input need one at step 0 too
        copy(u, state.inputs[0])
    copy(noise.std, state.noise_std[stage])
    copy(noise.weights, state.noise_weights[stage])
    copy(noise.narrowing, state.noise_narrowing[stage])
    fill(state.unfinished[stage], state.unfinished.shape[1], np.nan)
    for j in range(len(data.order)):
        state.values[stage, j] = min(max(0.0, data.lower[1, j]), data.upper[1, j])
        state.multipliers[stage, j] = 0.0
    if len(factors):
        results = work.trial.results[DYNAMICS]
        _run_on_last_step(work, factors, results)
        for j in range(len(noise.std)):
            state.noise_std[stage, j] *= results[0, j]


@allocation_free
def _append_readings(work: Work, readings: Records, weights: Array) -> int:
    """Add those that are not NaN to the last stage. Returns how many they are."""
    state = work.state
    known = state.n_readings
    for i in range(len(readings)):
        if not np.isnan(readings[i].value):
            state.readings[state.n_readings] = readings[i]
            state.readings[state.n_readings].stage = state.length
            fill(state.reading_weights[state.n_readings], state.reading_weights.shape[1], 0.0)
            copy(weights[i], state.reading_weights[state.n_readings])
            state.n_readings += 1
    return state.n_readings - known


@allocation_free
def _predict(work: Work) -> tuple[int, bool]:
    """Set the last stage's states by the model. Returns an outcome, and whether a bound has clipped any."""
    data = work.data
    state = work.state
    stage = state.length
    _run_on_last_step(work, data.dynamics, work.trial.results[DYNAMICS])
    predicted = work.trial.results[DYNAMICS, 0]
    is_clipped = state.first_step + stage == 1 and _is_prior_clipped(work)
    for j in range(data.n_states):
        if not np.isfinite(predicted[j]):
            return outcomes.DYNAMICS_NOT_FINITE, False
        if j < data.n_moving:
            state.values[stage, j] = min(max(predicted[j], data.lower[1, j]), data.upper[1, j])
            is_clipped |= state.values[stage, j] != predicted[j]
        else:
            state.values[stage, j] = state.values[stage - 1, j]
    copy(state.values[stage], state.points[stage])
    return outcomes.SUCCESS, is_clipped


@allocation_free
def _is_prior_clipped(work: Work) -> bool:
    for rank, j in enumerate(work.data.state_order):
        if work.state.values[0, j] != work.state.arrival_mean[rank]:
            return True
    return False


@allocation_free
def _run_on_last_step(work: Work, tape: Tape, results: Array) -> None:
    """Run a tape of (x, u, w) for the step into the last stage, into the first row of `results`."""
    state = work.state
    stage = state.length
    arguments = work.scratch.arguments
    set_arguments(work.data, arguments[0], state.values[stage - 1], state.inputs[stage], state.values[stage])
    run_tape_in(tape, work.scratch.registers, arguments[:1], results)


@allocation_free
def _test_innovations(work: Work, squares: float, n_new: int) -> int:
    """Return the output that raises an alarm, if any.

    Each is judged by its residual after the solve. That is smaller than its innovation, so the test errs
    towards no alarm.
    """
    state = work.state
    errors = work.scratch.errors
    outputs = work.scratch.outputs
    for row in range(n_new):
        errors[row] = work.optimum.row_multipliers[row] * np.sqrt(work.residuals.variances[row])
        outputs[row] = state.readings[state.n_readings - 1 - row].output
    return first_alarm(state.cusum, squares, n_new, errors[:n_new], outputs)


@allocation_free
def _return_innovations(work: Work, readings: Records) -> None:
    stored = work.state.n_readings
    for i in range(len(readings) - 1, -1, -1):
        readings[i].innovation = np.nan
        if not np.isnan(readings[i].value):
            stored -= 1
            readings[i].innovation = work.state.readings[stored].innovation
