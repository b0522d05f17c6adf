"""Turn a window's state into the plain arrays of a snapshot, and back.

A snapshot has `header`: the first step, the length and the number of readings, then the curvature and the
CUSUM test. `arrival` has the mean in its first column, and then the matrix. `table` is (stages, 3,
variables), with values, points and multipliers. `conditions` has each stage's inputs and `NoiseParameters`,
and `readings` each reading's fields and weights. `past` has a row for each past bound: its offset,
multiplier, slack and root. The readings' `delays` stand apart, and only if any is late. So do the
`unfinished` estimates, if there are any.
"""

from collections.abc import Mapping

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.horizon.allocation import most_past_bounds
from mhe_traffic.horizon.formulation import Formulation
from mhe_traffic.horizon.state import READING, PastBounds, WindowState, first_stage_of

OF_ANOTHER = "it is of another model, or of other settings"
_DAMAGED = "it is damaged, or of a longer horizon"
_COUNTS = 3  # at the start of the header
_PAST_VECTORS = 3
_STORED = [name for name in READING.names or () if name != "delay"]
_READING_FIELDS = len(_STORED)


def arrays_of(state: WindowState) -> dict[str, Array]:
    """Return the arrays of a snapshot."""
    past = state.past
    delays = state.readings["delay"]
    return {
        **({"delays": delays} if delays.any() else {}),
        **({"unfinished": state.unfinished} if np.isfinite(state.unfinished).any() else {}),
        "header": np.r_[state.first_step, state.length, state.n_readings, state.curvature, state.cusum],
        "arrival": np.c_[state.arrival_mean, state.arrival_matrix],
        "table": np.stack([state.values, state.points, state.multipliers], axis=1),
        "conditions": np.hstack([state.inputs, state.noise_std, state.noise_weights, state.noise_narrowing]),
        "readings": np.c_[
            structured_to_unstructured(state.readings[_STORED], np.dtype(float)), state.reading_weights
        ],
        "past": np.c_[past.offsets, past.multipliers, past.slacks, past.root],
        "is_converged": np.array(float(state.is_converged)),
    }


def state_of(snapshot: Mapping[str, Array], formulation: Formulation) -> WindowState:
    """Return the state in a snapshot. It is checked whole, since kernels check no index."""
    like = formulation.first_state()
    expected = arrays_of(like)
    arrays = {name: np.array(snapshot[name], dtype=float) for name in expected}
    if _sizes(arrays) != _sizes(expected) or len(arrays["past"]) > most_past_bounds(formulation.data):
        raise InputError(OF_ANOTHER)
    header, arrival, table, stage_parameters, readings, past, is_converged = arrays.values()
    if not np.isfinite(header[0] + readings[:, :_COUNTS].sum()):
        raise InputError(_DAMAGED)
    delays = np.broadcast_to(snapshot.get("delays", 0), len(readings))
    unfinished = np.full((len(table), like.unfinished.shape[1]), np.nan)
    if "unfinished" in snapshot:
        if np.shape(snapshot["unfinished"]) != unfinished.shape:
            raise InputError(OF_ANOTHER)
        unfinished[:] = snapshot["unfinished"]
    widths = [part.shape[1] for part in (like.inputs, like.noise_std, like.noise_weights)]
    state = WindowState(
        arrival[:, 0],
        arrival[:, 1:],
        PastBounds(past[:, _PAST_VECTORS:], *past[:, :_PAST_VECTORS].T),
        *table.transpose(1, 0, 2),
        *np.hsplit(stage_parameters, np.cumsum(widths)),
        unfinished,
        unstructured_to_structured(np.c_[readings[:, :_READING_FIELDS], delays], READING, copy=True),  # type: ignore[call-arg]
        readings[:, _READING_FIELDS:],
        *np.split(header[_COUNTS:], [len(like.curvature)]),
    ).starting_at(int(header[0]), bool(is_converged))
    if (*header[1:_COUNTS], len(stage_parameters)) != (state.length, state.n_readings, len(table)):
        raise InputError(_DAMAGED)
    return checked(state, formulation)


def checked(state: WindowState, formulation: Formulation) -> WindowState:
    """Return `state`, if its readings lie within it."""
    stages, outputs, spans = (state.readings[name] for name in ("stage", "output", "span"))
    fits_span = (spans >= 1) & (spans <= formulation.horizon + 1) & (first_stage_of(state.readings) >= 0)
    fits_span &= state.readings["delay"] >= 0
    is_within = (
        fits_span & (stages <= state.length) & (outputs >= 0) & (outputs < formulation.model.n_outputs)
    )
    if not (state.length >= 0 and is_within.all() and (np.diff(stages) >= 0).all()):
        raise InputError(_DAMAGED)
    return state


def _sizes(arrays: Mapping[str, Array]) -> tuple[object, ...]:
    header, arrival, table, stage_parameters, readings, past, is_converged = arrays.values()
    has_readings = readings.ndim == 2 and readings.shape[1] >= _READING_FIELDS
    past_width = past.ndim == 2 and past.shape[1] - len(past)
    return (
        header.shape,
        arrival.shape,
        table.shape[1:],
        stage_parameters.shape[1:],
        has_readings,
        past_width,
        is_converged.shape,
    )
