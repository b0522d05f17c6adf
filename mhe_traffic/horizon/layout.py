"""Which variable each state of a window is, and where each cost's entries go in the Hessian."""

from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.model import Model
from mhe_traffic.horizon.cliques import Cliques
from mhe_traffic.horizon.constraints import StepConstraints, WindowConstraints
from mhe_traffic.horizon.model_error import ModelErrorCost
from mhe_traffic.horizon.reading_error import ReadingCost
from mhe_traffic.qp.pattern import Pattern


class Costs(NamedTuple):
    """Each has `rows` and `columns`, which tell the states that it couples."""

    cliques: Cliques
    model_error: ModelErrorCost
    reading_error: ReadingCost
    constraints: StepConstraints | None


class Layout:
    """For all windows of one `length` whose readings span up to `span` steps.

    The variables are the scaled states, row by row. A parameter is one variable for all rows.
    """

    def __init__(self, model: Model, scale: Array, costs: Costs, length: int, span: int) -> None:
        cliques, model_error, reading_error, constraints = costs
        self._model, self.scale, moving = model, scale, model_error.n_moving
        self.size = (length + 1) * moving + model.n_parameters
        self.variables: Indices = np.empty((length + 1, model.n_states), dtype=np.intp)
        self.variables[:, :moving] = np.arange((length + 1) * moving).reshape(length + 1, moving)
        self.variables[:, moving:] = np.arange((length + 1) * moving, self.size)
        self.step_variables = np.c_[self.variables[:-1], self.variables[1:, :moving]]
        self.lower, self.upper = self.pack(model.lower), self.pack(model.upper)

        steps = self.step_variables[:, model_error.rows], self.step_variables[:, model_error.columns]
        # The last row gets the arrival's pattern too, so that its covariance lies within the band.
        ends = self.variables[[0, -1]][:, cliques.rows], self.variables[[0, -1]][:, cliques.columns]
        first, second = self.variables[:, reading_error.rows], self.variables[:, reading_error.columns]
        places = [steps, ends, *((first[gap:], second[: length + 1 - gap]) for gap in range(span))]
        if constraints:
            places.append((self.variables[:, constraints.rows], self.variables[:, constraints.columns]))
        rows, columns = (np.concatenate(side, axis=None) for side in zip(*places, strict=True))
        self.pattern = Pattern(self.size, rows, columns, self._orders(cliques.ranks, moving))
        self.step_slots = self.pattern.locate(*steps).ravel()
        self.first_slots, self.last_slots = self.pattern.locate(*ends)
        self.constraints = (
            WindowConstraints(constraints, self.variables, self.pattern) if constraints else None
        )

    def pack(self, states: Array) -> Array:
        """The variables for these states: one per row, or one for all rows."""
        z = np.empty(self.size)
        z[self.variables] = states / self.scale
        return z

    def unpack(self, z: Array) -> Array:
        """The states, one per row. One that is at a bound is on it exactly, whatever the scaling rounds."""
        scaled, model = z[self.variables], self._model
        states = np.where(scaled <= self.lower[self.variables[0]], model.lower, scaled * self.scale)
        return model.clip(np.where(scaled >= self.upper[self.variables[0]], model.upper, states))

    def _orders(self, state_ranks: Indices, moving: int) -> list[Indices]:
        """Step after step suits a short model, and state after state a long one."""
        row, rank = np.empty((2, self.size))
        row[self.variables], rank[self.variables] = np.arange(len(self.variables))[:, None], state_ranks
        row[self.variables[0, moving:]] = (len(self.variables) - 1) / 2
        return [np.lexsort((rank, row)), np.lexsort((row, rank))]
