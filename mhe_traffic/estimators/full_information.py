"""Full-information estimation solves one window that holds a whole record."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.constraint import Constraints
from mhe_traffic.core.errors import ConvergenceWarning, outside_level
from mhe_traffic.core.estimate import Estimate, Status
from mhe_traffic.core.model import Model, checked_model
from mhe_traffic.core.noise import ModelNoise, Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.estimates import Estimates
from mhe_traffic.estimators.mhe import MHE, CollapseWarning
from mhe_traffic.estimators.record import Record, StepReadings
from mhe_traffic.horizon.covariance import stage_covariances
from mhe_traffic.horizon.state import Measurements
from mhe_traffic.qp.solver import Solver

_FIRST_HORIZON = 20
_LAG = 200  # it bounds the memory of smoothing the start


def full_information(
    model: Model,
    noise: Noise,
    prior: Prior,
    ys: ArrayLike | Sequence[StepReadings],
    us: ArrayLike | None = None,
    noises: Sequence[Noise | None] | None = None,
    *,
    constraints: Constraints = None,
    solver: str | Solver = "banded",
    iterations: int = 300,
    tolerance: float | None = None,
    covariances: bool = False,
) -> Estimates:
    """Return the most likely states given a whole record: the optimum of MHE's objective over all of it.

    A sliding window runs first, and its smoothed states are the starting point. The arguments are those of
    `MHE` and of its `run`.

    Returns:
        The same as `run(smooth=True)`. Every row has the whole record's cost, iterations and convergence. The
        innovations and likelihoods are the sliding window's.
    """
    record = Record.of(checked_model(model, "full_information"), ys, us, noises)
    whole = _WholeRecord(
        model,
        noise,
        prior,
        len(record.ys),
        solver,
        iterations=iterations,
        tolerance=tolerance,
        constraints=constraints,
    )
    needed = max((y.steps_needed for y in record.ys if isinstance(y, Observation)), default=1)
    horizon = max(_FIRST_HORIZON, 2 * needed)
    sliding = partial(MHE, model, noise, prior, horizon, constraints=constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the next pass repeats them
        start = np.array([estimate.state for estimate in sliding().smooth(record.steps(), _LAG)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        forward = sliding().run(record.ys, record.us, record.noises)
    # A start need not have converged. But the whole record is drawn to the same singular points.
    has_collapsed = any(warning.category is CollapseWarning for warning in caught)
    for warning in caught:
        if warning.category is not ConvergenceWarning:
            warnings.warn(warning.message, stacklevel=outside_level())
    estimate = whole.solve(record, start)
    matrices = whole.covariances()[1:]
    return replace(
        forward,
        states=estimate.trajectory[1:],
        std=np.sqrt(np.maximum(np.diagonal(matrices, axis1=1, axis2=2), 0)),
        covariances=matrices if covariances else None,
        costs=np.full(len(matrices), estimate.cost, float),
        iterations=np.full(len(matrices), estimate.iterations),
        converged=np.full(len(matrices), estimate.status == Status.SOLVED and not has_collapsed),
    ).labelled(model, record.index)


class _WholeRecord(MHE):
    """This MHE is handed all steps but the last at once, so it solves only one window."""

    def solve(self, record: Record, states: Array) -> Estimate:
        """Start from the (steps, states) guess, and return the estimate of the last step."""
        formulation = self._formulation
        *earlier, last = record.steps()
        inputs = np.array([self.model.as_input(step[1]) for step in (*earlier, last)])
        stages = np.r_[self.model.clip(formulation.mean)[None], states[:-1]]
        state = formulation.state_of(0, stages, inputs[:-1])
        parts = [Measurements.empty()]
        for stage, (y, _, *own) in enumerate(earlier, 1):
            noise = formulation.noise
            if own and own[0] is not None:
                noise = noise.for_one_step(ModelNoise(own[0], self.model))
                factors = noise.given.process_factors(stages[None, stage - 1], inputs[stage - 1])[0]
                state.noise_std[stage] = noise.parameters.std * factors
                state.noise_weights[stage] = noise.parameters.weights
                state.noise_narrowing[stage] = noise.parameters.narrowing
            parts.append(noise.measurements(noise.given.observation(y), stage))
        self._workspace.load(state.part(slice(None), Measurements.joined(*parts), 0).starting_at(0, False))
        return self.step(*last)

    def covariances(self) -> Array:
        """Return the (stages, states, states) of the solved window."""
        return stage_covariances(self._factored(self._workspace.state))
