"""Turns a window into a bounded QP: problem (18) of Vishnoi et al. (2022), with covariances for weights."""

from dataclasses import dataclass

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.covariance import Covariance
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise
from mhe_traffic.horizon.cliques import Cliques
from mhe_traffic.horizon.layout import Layout
from mhe_traffic.horizon.model_error import ModelErrorCost
from mhe_traffic.horizon.reading_error import ReadingCost
from mhe_traffic.horizon.window import Arrival, Window, WindowReadings
from mhe_traffic.qp.pattern import Pattern
from mhe_traffic.qp.problem import Problem

_CACHED_ENTRIES = 6_000_000  # of all layouts together, at about 40 bytes each
_ALWAYS_CACHED = 3


@dataclass(frozen=True, eq=False)
class WindowProblem:
    """A window's QP, and the weights that it was built with."""

    window: Window
    layout: Layout
    problem: Problem
    step_weights: Array
    reading_variances: Array

    @property
    def start(self) -> Array:
        return self.layout.pack(self.window.states)


class HorizonBuilder:
    """Builds the QPs of one model. A pattern is built once per window length; then only values change."""

    def __init__(
        self, model: Model, noise: ModelNoise, scale: Array, arrival_width: int | None = None
    ) -> None:
        self.model, self.noise, self.scale = model, noise, scale
        self.model_error = ModelErrorCost(model, noise, scale)
        self.reading_error = ReadingCost(model, noise, scale)
        self.cliques = Cliques(self._coupling(), arrival_width)
        self._layouts: dict[int, Layout] = {}
        self._span = 1

    def first_window(self, mean: Array, covariance: Covariance) -> Window:
        """The window of step 0 alone."""
        scaled = Covariance(covariance.std / self.scale, covariance.whitener)
        arrival = Arrival(mean, self.cliques.information(self.cliques.covariance(scaled.information())))
        return Window(
            0, arrival, self.model.clip(mean)[None], np.empty((0, self.model.n_inputs)), WindowReadings()
        )

    def build(self, window: Window, points: Array | None = None) -> WindowProblem:
        """Linearised along the window's states, or else with `points[k]` for all that leads to row k."""
        layout = self._layout(window)
        step_points, output_points = (
            (window.states[:-1], window.states) if points is None else (points[1:], points)
        )
        weights = self.model_error.weights(step_points)
        hessians, linear_terms = self.model_error.quadratic(step_points, window.inputs, weights)
        values = np.bincount(layout.step_slots, hessians.ravel(), layout.pattern.nnz).astype(
            float, copy=False
        )
        q = np.bincount(layout.step_variables.ravel(), linear_terms.ravel(), layout.size).astype(
            float, copy=False
        )

        mean, information = window.arrival
        values[layout.first_slots] += information
        q[layout.variables[0]] -= 2 * (self.cliques.pattern.matrix(information) @ (mean / self.scale))

        jacobian, targets, variances = self.reading_error.least_squares(
            window.readings, output_points, layout.variables
        )
        transposed = jacobian.T
        gram = transposed @ jacobian
        gram.sort_indices()
        values[layout.pattern.locate(gram.indices, np.arange(layout.size).repeat(np.diff(gram.indptr)))] += (
            gram.data
        )
        q -= 2 * (transposed @ targets)

        if self.noise.penalty.any():
            np.add.at(
                q, layout.variables[1:], (self.noise.penalty * self.scale)[None].repeat(window.length, 0)
            )
        problem = Problem.on_pattern(layout.pattern, values, q, layout.lower, layout.upper)
        return WindowProblem(window, layout, problem, weights, variances)

    def cost(self, built: WindowProblem, states: Array) -> float:
        """The nonlinear cost that `built` approximates, at any states."""
        window = built.window
        offset = (states[0] - window.arrival.mean) / self.scale
        return (
            float(offset @ (self.cliques.pattern.matrix(window.arrival.information) @ offset))
            + self.model_error.value(states, window.inputs, built.step_weights)
            + self.reading_error.value(window.readings, states, built.reading_variances)
            + float((states[1:] @ self.noise.penalty).sum())
        )

    def _coupling(self) -> Pattern:
        """Which states meet in some cost, at whatever steps."""
        size, drift = self.model.n_states, self.noise.process.whitener
        drift = (drift.T @ drift).tocoo()
        rows = np.r_[self.model_error.rows % size, self.reading_error.rows, drift.row]
        columns = np.r_[self.model_error.columns % size, self.reading_error.columns, drift.col]
        return Pattern(size, rows, columns)

    def _layout(self, window: Window) -> Layout:
        span = int(window.readings.spans.max(initial=1))
        if span > self._span:
            self._span, self._layouts = span, {}
        layout = self._layouts.pop(window.length, None)
        if layout is None:
            while len(self._layouts) >= _ALWAYS_CACHED and self._cached_entries() > _CACHED_ENTRIES:
                del self._layouts[next(iter(self._layouts))]
            costs = self.cliques, self.model_error, self.reading_error
            layout = Layout(self.model, self.scale, costs, window.length, self._span)
        self._layouts[window.length] = layout
        return layout

    def _cached_entries(self) -> int:
        return sum(layout.pattern.nnz for layout in self._layouts.values())
