"""The data of one window: where it starts, what was read in it, and the best guess of its states."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.observation import Observation, reading_variances


class Arrival(NamedTuple):
    """All that came before a window, as the cost (x − mean)ᵀ Λ (x − mean) of its first state.

    `information` holds the values of Λ for the scaled states, in the pattern of `Cliques`.
    """

    mean: Array
    information: Array


class WindowReadings(NamedTuple):
    """Reading i is the mean of an output over the `spans[i]` rows that end with `rows[i]`."""

    rows: Indices = np.empty(0, dtype=np.intp)
    outputs: Indices = np.empty(0, dtype=np.intp)
    spans: Indices = np.empty(0, dtype=np.intp)
    values: Array = np.empty(0)
    variances: Array = np.empty(0)
    shares: Array = np.empty(0)

    def plus(self, new: Observation, row: int, longest_span: int) -> WindowReadings:
        spans = np.minimum(new.spans, longest_span)
        added = np.full(len(new), row), new.outputs, spans, new.values, new.variances, new.shares
        return self._make(map(np.concatenate, zip(self, added, strict=True)))

    def select(self, chosen: Mask) -> WindowReadings:
        return self._make(column[chosen] for column in self)

    def terms(self) -> tuple[Indices, Indices]:
        """For each term of each mean: the reading that it belongs to, and its row."""
        readings = np.arange(len(self.rows)).repeat(self.spans)
        return readings, (self.rows + 1 - self.spans.cumsum())[readings] + np.arange(len(readings))

    def variances_at(self, predicted: Array) -> Array:
        return reading_variances(self.values, self.variances, self.shares, predicted)


@dataclass(frozen=True, eq=False)
class Window:
    """Row 0 of `states` is step `first_step`; `inputs[k]` drives the step from row k to row k + 1."""

    first_step: int
    arrival: Arrival
    states: Array
    inputs: Array
    readings: WindowReadings

    @property
    def length(self) -> int:
        return len(self.inputs)

    @property
    def last_step(self) -> int:
        return self.first_step + self.length

    def extended(self, state: Array, u: Array) -> Window:
        """One step longer."""
        states, inputs = np.concatenate([self.states, state[None]]), np.concatenate([self.inputs, u[None]])
        return Window(self.first_step, self.arrival, states, inputs, self.readings)

    def with_readings(self, observation: Observation, step: int, longest_span: int) -> Window:
        """With more readings, taken at a step after the first. Spans are cut to what the window holds."""
        row = step - self.first_step
        return replace(self, readings=self.readings.plus(observation, row, min(row, longest_span)))

    def with_states(self, states: Array) -> Window:
        return Window(self.first_step, self.arrival, states, self.inputs, self.readings)

    def cut_row(self, horizon: int) -> int:
        """Where to start so as to be `horizon` steps long at most, if possible between readings' spans."""
        earliest = max(self.length - horizon, 0)
        rows, spans = self.readings.rows, self.readings.spans
        for row in range(earliest, earliest + horizon):
            if row == 0 or not ((rows - spans < row) & (row < rows)).any():
                return row
        return earliest

    def split(self, row: int) -> tuple[Window, Window]:
        """The windows up to and from `row`. The second still needs its own arrival cost.

        A reading that straddles `row` goes to the side that holds its middle.
        """
        early = 2 * self.readings.rows - self.readings.spans <= 2 * row
        before, after = self.readings.select(early), self.readings.select(~early)
        beyond = np.maximum(before.rows - row, 0)
        before = before._replace(rows=before.rows - beyond, spans=before.spans - beyond)
        after = after._replace(rows=after.rows - row, spans=np.minimum(after.spans, after.rows - row))
        return (
            Window(self.first_step, self.arrival, self.states[: row + 1], self.inputs[:row], before),
            Window(self.first_step + row, self.arrival, self.states[row:], self.inputs[row:], after),
        )
