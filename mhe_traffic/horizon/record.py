"""The data of one window: where it starts, what was read in it, and the best guess of its states."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.observation import Observation, reading_variances

_PER_STEP = ("states", "filtered", "inputs")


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
        return self._of(map(np.concatenate, zip(self, added, strict=True)))

    def select(self, chosen: Mask) -> WindowReadings:
        return self._of(column[chosen] for column in self)

    @classmethod
    def _of(cls, columns: Iterable[Any]) -> WindowReadings:
        return cls(*columns)

    def terms(self) -> tuple[Indices, Indices]:
        """For each term of each mean: the reading that it belongs to, and its row."""
        readings = np.arange(len(self.rows)).repeat(self.spans)
        return readings, (self.rows + 1 - self.spans.cumsum())[readings] + np.arange(len(readings))

    def variances_at(self, predicted: Array) -> Array:
        return reading_variances(self.values, self.variances, self.shares, predicted)


@dataclass(frozen=True, eq=False)
class Record:
    """Row 0 of `states` is step `first_step`; `inputs[k]` drives the step from row k to row k + 1.

    `filtered` holds each state as it was given at its own step, before later readings revised it.
    """

    first_step: int
    arrival: Arrival
    states: Array
    filtered: Array
    inputs: Array
    readings: WindowReadings

    @property
    def length(self) -> int:
        return len(self.inputs)

    @property
    def last_step(self) -> int:
        return self.first_step + self.length

    def arrays(self) -> dict[str, Any]:
        """Copies of all that it holds, by name."""
        parts = {name: getattr(self, name) for name in ("first_step", *_PER_STEP)}
        parts |= {f"arrival_{name}": value for name, value in self.arrival._asdict().items()}
        parts |= {f"reading_{name}": value for name, value in self.readings._asdict().items()}
        return {name: np.array(value) for name, value in parts.items()}

    @classmethod
    def of_arrays(cls, arrays: Mapping[str, Any]) -> Record:
        arrival = Arrival(*(np.array(arrays[f"arrival_{name}"]) for name in Arrival._fields))
        readings = WindowReadings(*(np.array(arrays[f"reading_{name}"]) for name in WindowReadings._fields))
        states, filtered, inputs = (np.array(arrays[name]) for name in _PER_STEP)
        return cls(int(arrays["first_step"]), arrival, states, filtered, inputs, readings)

    def extended(self, state: Array, u: Array) -> Record:
        """One step longer."""
        states, filtered = (np.concatenate([rows, state[None]]) for rows in (self.states, self.filtered))
        inputs = np.concatenate([self.inputs, u[None]])
        return Record(self.first_step, self.arrival, states, filtered, inputs, self.readings)

    def with_readings(self, observation: Observation, step: int, longest_span: int) -> Record:
        """With more readings, taken at a step after the first. Spans are cut to what the window holds."""
        row = step - self.first_step
        return replace(self, readings=self.readings.plus(observation, row, min(row, longest_span)))

    def with_states(self, states: Array) -> Record:
        """With a newer opinion of its states."""
        filtered = np.concatenate([self.filtered[:-1], states[-1:]])
        return Record(self.first_step, self.arrival, states, filtered, self.inputs, self.readings)

    def part(self, first: int, last: int, readings: WindowReadings) -> Record:
        """The rows from `first` to `last`, with other readings. The arrival cost is not moved along."""
        rows = slice(first, last + 1)
        per_step = self.states[rows], self.filtered[rows], self.inputs[first:last]
        return Record(self.first_step + first, self.arrival, *per_step, readings)

    def cut_row(self, horizon: int) -> int:
        """Where to start so as to be `horizon` steps long at most, if possible between readings' spans."""
        earliest = max(self.length - horizon, 0)
        rows, spans = self.readings.rows, self.readings.spans
        for row in range(earliest, earliest + horizon):
            if row == 0 or not ((rows - spans < row) & (row < rows)).any():
                return row
        return earliest

    def split(self, row: int) -> tuple[Record, Record]:
        """The windows up to and from `row`. The second still needs its own arrival cost.

        A reading that straddles `row` goes to the side that holds its middle.
        """
        early = 2 * self.readings.rows - self.readings.spans <= 2 * row
        before, after = self.readings.select(early), self.readings.select(~early)
        beyond = np.maximum(before.rows - row, 0)
        before = before._replace(rows=before.rows - beyond, spans=before.spans - beyond)
        after = after._replace(rows=after.rows - row, spans=np.minimum(after.spans, after.rows - row))
        return self.part(0, row, before), self.part(row, self.length, after)
