"""Opens the snapshots of every release. Their keys tell them apart.

- The first have `arrival_information`: that of the scaled states, in column order within the cliques.
- The second lack `past` and `is_converged`.

In both, a model of more than 64 states had a banded arrival cost by default. It is converted to a dense one.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.observation import Observation
from mhe_traffic.horizon.arrival_banded import clique_members, regression_rows
from mhe_traffic.horizon.formulation import SHORT_MODEL, Formulation
from mhe_traffic.horizon.snapshot import OF_ANOTHER, arrays_of, checked, state_of
from mhe_traffic.horizon.state import WindowState
from mhe_traffic.linalg.pattern import Pattern

_FIRST_READINGS = ("outputs", "values", "variances", "spans", "shares")


def restored_state(snapshot: Mapping[str, Any], formulation: Formulation) -> WindowState:
    try:
        if "arrival_information" in snapshot:
            return _from_first_form(snapshot, formulation)
        if "past" not in snapshot:
            return _from_second_form(snapshot, formulation)
        return state_of(snapshot, formulation)
    except KeyError as error:
        raise InputError(f"the snapshot has no {error}; it is of another method, or damaged") from None


def _as_released(formulation: Formulation) -> Formulation:
    """The formulation that the same settings gave in those releases."""
    states = formulation.model.n_states
    if formulation.is_banded or not formulation.is_regular or states <= SHORT_MODEL:
        return formulation
    setting = formulation.arrival_width
    width = min(setting if isinstance(setting, int) else int(np.median(formulation.coupling.spans)), states)
    if width == states and not formulation.is_long:
        return formulation
    released = copy(formulation)
    released.use_arrival_cost(width)
    return released


def _from_second_form(snapshot: Mapping[str, Any], formulation: Formulation) -> WindowState:
    released = _as_released(formulation)
    first = arrays_of(formulation.first_state())
    state = state_of({**snapshot, "past": first["past"], "is_converged": first["is_converged"]}, released)
    if released is formulation:
        return state
    ranks = np.argsort(released.state_order)
    rows, variances = regression_rows(state.arrival_matrix)
    rows = rows[:, ranks]
    return replace(
        state,
        arrival_mean=state.arrival_mean[ranks][formulation.state_order],
        arrival_matrix=formulation.arrival_matrix(rows.T @ sp.diags(1 / variances) @ rows),
        noise_weights=np.array(
            [formulation.noise.converted(released.noise, row) for row in state.noise_weights]
        ),
    ).starting_at(state.first_step)


def _from_first_form(snapshot: Mapping[str, Any], formulation: Formulation) -> WindowState:
    size = formulation.model.n_states
    names = "states", "inputs", "arrival_mean", "arrival_information"
    states, inputs, mean, information = (np.array(snapshot[name], dtype=float) for name in names)
    pattern = _first_pattern(_as_released(formulation))
    shapes = states.shape[1:], inputs.shape, mean.shape, information.shape
    if shapes != ((size,), (len(states) - 1, formulation.model.n_inputs), (size,), (pattern.nnz,)):
        raise InputError(OF_ANOTHER)
    seen = Observation(*(snapshot[f"reading_{name}"] for name in _FIRST_READINGS))
    readings, weights = formulation.noise.measurements(seen)
    readings["stage"] = snapshot["reading_rows"]
    unscaled = sp.diags(1 / formulation.scale)
    first_step = int(snapshot["first_step"])
    state = replace(
        formulation.state_of(first_step, states, inputs),
        arrival_mean=mean[formulation.state_order],
        arrival_matrix=formulation.arrival_matrix(unscaled @ pattern.matrix(information) @ unscaled),
        readings=readings,
        reading_weights=weights,
    )
    return checked(state.starting_at(first_step), formulation)


def _first_pattern(released: Formulation) -> Pattern:
    """The first release's default width was the widest that the coupling spans."""
    size = released.model.n_states
    width = released.width
    if released.is_banded and not isinstance(released.arrival_width, int):
        width = min(int(released.coupling.spans.max()), size)
    members = clique_members(released.state_order, width)
    rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None, :])
    return Pattern(size, rows.ravel(), columns.ravel())
