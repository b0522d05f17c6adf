"""Keep a workspace's state in one block of memory, so that each step can save it with one copy."""

from functools import cached_property
from typing import Any

import numpy as np

from mhe_traffic.horizon.state import READING, READING_BYTES, STAGE_FIELDS, PastBounds, WindowState

_WHOLE_FIELDS = "arrival_mean", "arrival_matrix", "curvature", "cusum"


class SavedState:
    """This is a state as it was. Most are never looked at again, so it is unpacked only when asked for."""

    def __init__(self, block: bytes, layout: Any, past: PastBounds, state: WindowState) -> None:
        self._block = block
        self._layout = layout
        self._past = past
        self.first_step = state.first_step
        self.length = state.length
        self._n_readings = state.n_readings
        self._is_converged = state.is_converged

    @classmethod
    def of(cls, state: WindowState) -> "SavedState":
        """Wrap a state that is unpacked already."""
        saved = cls(b"", None, state.past, state)
        saved.state = state
        return saved

    @cached_property
    def state(self) -> WindowState:
        """Unpack the state."""
        fields = np.frombuffer(self._block, self._layout)[0]
        count = self._n_readings
        return WindowState(
            past=self._past,
            readings=fields["readings"][:count].view(READING_BYTES).copy().view(READING),
            reading_weights=fields["reading_weights"][:count].copy(),
            **{name: fields[name].copy() for name in _WHOLE_FIELDS},
            **{name: fields[name][: self.length + 1].copy() for name in STAGE_FIELDS},
        ).starting_at(self.first_step, self._is_converged)


class StateStorage:
    """`state` has room for so many stages, readings and past bounds, and arrays as wide as those of `like`.

    Args:
        correlated: the most readings that one is regressed on.
    """

    def __init__(self, like: WindowState, stages: int, readings: int, correlated: int, past: int) -> None:
        fields: list[tuple[str, Any, tuple[int, ...]]] = [
            *((name, float, getattr(like, name).shape) for name in _WHOLE_FIELDS),
            *((name, float, (stages, getattr(like, name).shape[1])) for name in STAGE_FIELDS),
            ("readings", READING, (readings,)),
            ("reading_weights", float, (readings, correlated)),
        ]
        self._layout = np.dtype(fields)
        self._block = np.zeros(self._layout.itemsize, np.uint8)
        arrays = {name: self._block.view(self._layout)[name][0] for name, _, _ in fields}
        states = len(like.arrival_mean)
        self.state = WindowState(past=PastBounds.empty(past, states), **arrays)
        self._no_past = PastBounds.empty(0, states)

    def save(self) -> SavedState:
        """Return a copy of the present state."""
        state = self.state
        past = state.past.in_use() if state.past.count else self._no_past
        return SavedState(self._block.tobytes(), self._layout, past, state)

    def load(self, given: WindowState) -> None:
        """Load a state that has no spare room."""
        state = self.state
        for name in ("readings", *_WHOLE_FIELDS, *STAGE_FIELDS):
            array = getattr(given, name)
            getattr(state, name)[: len(array)] = array
        count, correlated = given.reading_weights.shape
        state.reading_weights[:count] = 0
        state.reading_weights[:count, :correlated] = given.reading_weights
        state.past.load(given.past)
        state.first_step = given.first_step
        state.length = given.length
        state.n_readings = count
        state.is_converged = given.is_converged
