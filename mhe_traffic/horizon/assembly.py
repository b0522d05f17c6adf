"""Turns a window into a bounded QP: problem (18) of Vishnoi et al. (2022), with covariances for weights."""

from dataclasses import dataclass

import numpy as np

from mhe_traffic.core.arrays import Array, sums_at
from mhe_traffic.core.constraint import Constraint, Constraints
from mhe_traffic.core.covariance import Covariance
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise
from mhe_traffic.horizon.cliques import Cliques
from mhe_traffic.horizon.constraints import StepConstraints
from mhe_traffic.horizon.layout import Costs, Layout
from mhe_traffic.horizon.model_error import ModelErrorCost
from mhe_traffic.horizon.reading_error import ReadingCost
from mhe_traffic.horizon.record import Arrival, Record, WindowReadings
from mhe_traffic.horizon.window import Window
from mhe_traffic.qp.pattern import Pattern
from mhe_traffic.qp.problem import Problem
from mhe_traffic.qp.solver import Solver, checked_solve
from mhe_traffic.qp.states import StateLayout

_CACHED_ENTRIES = 6_000_000  # of all layouts together, at about 40 bytes each
_ALWAYS_CACHED = 3


@dataclass(frozen=True, eq=False)
class WindowProblem:
    """A window's QP without its constraints, the weights that it was built with, and the model's values."""

    window: Record
    layout: Layout
    problem: Problem
    step_weights: Array
    reading_variances: Array
    following: Array
    predicted: Array

    @property
    def start(self) -> Array:
        return self.layout.pack(self.window.states)

    def solve(self, solver: Solver, problem: Problem | None = None) -> Array:
        """The optimal states under the constraints, of this QP or of a variant of it."""
        return self.layout.unpack(checked_solve(solver, *self._constrained(problem or self.problem)))

    def public(self, model: Model) -> Window:
        return Window(model, *self._constrained(self.problem), self.window.first_step)

    def _constrained(self, problem: Problem) -> tuple[Problem, Array]:
        constraints = self.layout.constraints
        problem, start = constraints.laid_on(problem, self.start) if constraints else (problem, self.start)
        problem.layout = StateLayout(self.layout.variables, self.layout.scale)
        return problem, start

    def gaussian(self, hard_rows: slice = slice(None)) -> Problem:
        """The QP with the equalities as readings; the hard ones in `hard_rows` only."""
        constraints = self.layout.constraints
        return constraints.with_equalities(self.problem, hard_rows) if constraints else self.problem


class Assembler:
    """Builds the QPs of one model. A pattern is built once per shape of window; then only values change."""

    def __init__(
        self,
        model: Model,
        noise: ModelNoise,
        scale: Array,
        arrival_width: int | None = None,
        constraints: Constraints = None,
    ) -> None:
        self.model, self.noise, self.scale = model, noise, scale
        self.model_error = ModelErrorCost(model, noise, scale)
        self.reading_error = ReadingCost(model, noise, scale)
        rows = Constraint.stack(constraints, model.n_states)
        self.constraints = StepConstraints(rows, noise.process.std, scale) if rows else None
        self.cliques = Cliques(self._coupling(), arrival_width)
        self._penalised = bool(noise.penalty.any())
        self._layouts: dict[tuple[int, int], Layout] = {}

    def first_window(self, mean: Array, covariance: Covariance) -> Record:
        """The window of step 0 alone."""
        scaled = Covariance(covariance.std / self.scale, covariance.whitener)
        arrival = Arrival(mean, self.cliques.information(self.cliques.covariance(scaled.information())))
        states = self.model.clip(mean)[None]
        return Record(0, arrival, states, states, np.empty((0, self.model.n_inputs)), WindowReadings())

    def build(self, window: Record) -> WindowProblem:
        """Linearised along the window's states."""
        return self.build_at(window, window.states[:-1], window.states)

    def build_past(self, window: Record) -> WindowProblem:
        """For steps that have left the horizon: linearised along the states as they were first given.

        A smoothed state has been moved by the very errors that its slopes would multiply. In the arrival
        cost that bias would pile up, above all in the parameters.
        """
        return self.build_at(window, window.filtered[:-1], window.filtered)

    def build_at(self, window: Record, step_points: Array, output_points: Array) -> WindowProblem:
        """Linearised at one point per step for the model's step, and one per row for its output."""
        layout = self._layout(window)
        weights = self.model_error.weights(step_points)
        hessians, linear_terms, following = self.model_error.quadratic(step_points, window.inputs, weights)
        values = sums_at(layout.step_slots, hessians.ravel(), layout.pattern.nnz)
        q = sums_at(layout.step_variables.ravel(), linear_terms.ravel(), layout.size)

        mean, information = window.arrival
        values[layout.first_slots] += information
        q[layout.variables[0]] -= 2 * self.cliques.product(information, mean / self.scale)

        read = self.reading_error.quadratic(window.readings, output_points, layout.variables)
        np.add.at(values, layout.pattern.locate(read.rows, read.columns), read.values)
        q += read.q

        if self._penalised:
            penalties = np.tile(self.noise.penalty * self.scale, window.length)
            q += sums_at(layout.variables[1:].ravel(), penalties, layout.size)
        problem = Problem.on_pattern(layout.pattern, values, q, layout.lower, layout.upper)
        return WindowProblem(window, layout, problem, weights, read.variances, following, read.predicted)

    def cost(self, built: WindowProblem, states: Array | None = None) -> float:
        """The nonlinear cost that `built` approximates: at `states`, or at those of a plain `build`."""
        window, constraints = built.window, built.layout.constraints
        if states is None:
            states, following, predicted = window.states, built.following, built.predicted
        else:
            following = self.model.step(states[:-1], window.inputs)
            predicted = self.reading_error.predicted(window.readings, states)
        offset = (states[0] - window.arrival.mean) / self.scale
        return (
            float(offset @ self.cliques.product(window.arrival.information, offset))
            + self.model_error.value(states[1:] - following, built.step_weights)
            + self.reading_error.value(window.readings.values - predicted, built.reading_variances)
            + (float((states[1:] @ self.noise.penalty).sum()) if self._penalised else 0.0)
            + (constraints.cost(built.layout.pack(states)) if constraints else 0.0)
        )

    def _coupling(self) -> Pattern:
        """Which states meet in some cost, at whatever steps."""
        size, drift = self.model.n_states, self.noise.process.whitener
        drift = (drift.T @ drift).tocoo()
        costs = self.model_error, self.reading_error, self.constraints
        places = [(drift.row, drift.col), *((cost.rows, cost.columns) for cost in costs if cost)]
        rows, columns = np.hstack(places) % size
        return Pattern(size, rows, columns)

    def _layout(self, window: Record) -> Layout:
        """It depends on the window alone, and not on those before, so that a restored run is the same."""
        shape = window.length, int(window.readings.spans.max(initial=1))
        layout = self._layouts.pop(shape, None)
        if layout is None:
            while len(self._layouts) >= _ALWAYS_CACHED and self._cached_entries() > _CACHED_ENTRIES:
                del self._layouts[next(iter(self._layouts))]
            costs = Costs(self.cliques, self.model_error, self.reading_error, self.constraints)
            layout = Layout(self.model, self.scale, costs, *shape)
        self._layouts[shape] = layout
        return layout

    def _cached_entries(self) -> int:
        return sum(layout.pattern.nnz for layout in self._layouts.values())
