"""Moving-horizon estimation as published: Algorithm 1 of Vishnoi et al. (2022)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, as_finite_vector
from mhe_traffic.core.constraint import Constraints
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.model import Model
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.estimators.moving_horizon import MovingHorizon
from mhe_traffic.horizon.assembly import WindowProblem
from mhe_traffic.horizon.record import Record
from mhe_traffic.horizon.weights import Weights
from mhe_traffic.qp.problem import Problem
from mhe_traffic.qp.solver import Solver, checked_solve


class ClassicMHE(MovingHorizon):
    """Solves at every step, with scalar weights on scaled errors. Every reading counts as instant.

    A step is linearised once, at its operating point. A window's prior is the model's
    prediction from the estimate that was given one step before the window starts.

    Args:
        guess: the state at step 0.
        prior_weight: the paper's μ.
        reading_weight: its w₁.
        model_weight: its w₂. None takes the model as exact, which leaves only the first state to solve for.
        output_scale: each output's typical size.
        constraints: on each step's state. They need a `model_weight`.
        operating_point: where a new step is linearised: "mean", the paper's mean of the window before, or
            "last", the latest estimate.
    """

    def __init__(
        self,
        model: Model,
        guess: ArrayLike,
        horizon: int = 24,
        solver: str | Solver = "banded",
        *,
        prior_weight: float = 100.0,
        reading_weight: float = 100.0,
        model_weight: float | None = 1.0,
        output_scale: ArrayLike = 1.0,
        constraints: Constraints = None,
        operating_point: str = "mean",
    ) -> None:
        if constraints and model_weight is None:
            raise InputError("an exact model cannot take constraints; give a model_weight")
        if operating_point not in ("mean", "last"):
            raise InputError(f"operating_point is 'mean' or 'last', not {operating_point!r}")
        weights = Weights(
            prior_weight, reading_weight, 1.0 if model_weight is None else model_weight, output_scale
        )
        noise, prior = weights.as_variances(model, as_finite_vector(guess, model.n_states, "the guess"))
        self._averaged_rows = slice(-1) if operating_point == "mean" else slice(-2, -1)
        super().__init__(model, noise, prior, horizon, solver, arrival_width=1, constraints=constraints)
        self._exact_model = model_weight is None
        self._points = self._record.states

    def snapshot(self) -> Snapshot:
        return {**super().snapshot(), "points": self._points.copy()}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self._points = np.array(snapshot["points"])

    def _built(self) -> WindowProblem:
        return self.builder.build_at(self._record, self._points[1:], self._points)

    def _update(self, window: Record, observation: Observation) -> Record:
        variances = self.builder.noise.measurement_variances[observation.outputs]
        instant = Observation(observation.outputs, observation.values, variances)
        window = window.with_readings(instant, window.last_step, 1)
        points = np.concatenate(
            [self._points, window.states[self._averaged_rows].mean(axis=0, keepdims=True)]
        )
        if window.length > self.horizon:
            readings = window.readings.select(window.readings.rows > 0)
            arrival = window.arrival._replace(mean=self.model.step(window.filtered[0], window.inputs[0]))
            readings = readings._replace(rows=readings.rows - 1)
            window = replace(window.part(1, window.length, readings), arrival=arrival)
            points = points[1:]
        built = self.builder.build_at(window, points[1:], points)
        if self._exact_model:
            window = window.with_states(built.layout.unpack(self._solve_for_first_state(built, points)))
        else:
            window = window.with_states(built.solve(self.solver))
        self._points = points
        return window

    def _solve_for_first_state(self, built: WindowProblem, points: Array) -> Array:
        """Section 4.1.5. Later states follow from the first, so only the first can be held in bounds."""
        window, layout, full, scale = built.window, built.layout, built.problem, self.builder.scale
        linear = self.model.linearize(points[1:], window.inputs)
        size = self.model.n_states
        slopes, offsets = [sp.diags(scale, format="csr")], [np.zeros(size)]
        drive = (linear.B @ window.inputs.ravel()).reshape(-1, size) + linear.c
        for step in range(window.length):
            block = linear.A[step * size : (step + 1) * size, step * size : (step + 1) * size]
            slopes.append(block @ slopes[-1])
            offsets.append(block @ offsets[-1] + drive[step])
        rows = np.unique(layout.variables, return_index=True)[1]
        slope = sp.vstack([sp.diags(1 / scale) @ part for part in slopes], format="csr")[rows]
        offset = (np.array(offsets) / scale).ravel()[rows]
        first, hessian = layout.variables[0], slope.T @ full.H @ slope
        q = slope.T @ full.gradient(offset)
        problem = Problem((hessian + hessian.T) / 2, q, full.lower[first], full.upper[first])
        return slope @ checked_solve(self.solver, problem, built.start[first]) + offset
