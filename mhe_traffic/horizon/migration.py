"""Convert the MHE's snapshots of versions 1 and 2, which only their keys tell apart.

- Version 1 has `arrival_information`: that of the scaled states, in column order within the cliques.
- Version 2 may lack `past` and `is_converged`. A model of more than 64 states then had a banded arrival cost
  by default, as in version 1. It is converted to a dense one.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.observation import Observation
from mhe_traffic.horizon.arrival_banded import clique_members, regression_rows
from mhe_traffic.horizon.formulation import SHORT_MODEL, Formulation
from mhe_traffic.horizon.snapshot import OF_ANOTHER, arrays_of, checked, state_of
from mhe_traffic.horizon.state import WindowState
from mhe_traffic.linalg.pattern import Pattern

_FIRST_READINGS = ("outputs", "values", "variances", "spans", "shares")


def upgraded_window(old: Mapping[str, Any], formulation: Formulation) -> dict[str, Array]:
    """Return the arrays that `arrays_of` would give today."""
    if "arrival_information" in old:
        return arrays_of(_from_version_1(old, formulation))
    if "past" not in old:
        return arrays_of(_from_version_2(old, formulation))
    return dict(old)


def is_classic(old: Mapping[str, Any]) -> bool:
    """Return whether the snapshot is of a `ClassicMHE`."""
    return ("points" if "arrival_information" in old else "filtered") in old


def _as_released(formulation: Formulation) -> Formulation:
    """Return the formulation that the same settings gave in those releases."""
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


def _from_version_2(snapshot: Mapping[str, Any], formulation: Formulation) -> WindowState:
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


def _from_version_1(snapshot: Mapping[str, Any], formulation: Formulation) -> WindowState:
    size = formulation.model.n_states
    names = "states", "inputs", "arrival_mean", "arrival_information"
    states, inputs, mean, information = (np.array(snapshot[name], dtype=float) for name in names)
    pattern = _pattern_of_version_1(_as_released(formulation))
    shapes = states.shape[1:], inputs.shape, mean.shape, information.shape
    if shapes != ((size,), (len(states) - 1, formulation.model.n_inputs), (size,), (pattern.nnz,)):
        raise InputError(OF_ANOTHER)
    observation = Observation(*(snapshot[f"reading_{name}"] for name in _FIRST_READINGS))
    readings, weights = formulation.noise.measurements(observation)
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
    if "points" in snapshot:
        state.points[:, :size] = snapshot["points"]
    return checked(state.starting_at(first_step), formulation)


def _pattern_of_version_1(released: Formulation) -> Pattern:
    """Return the pattern of its arrival cost, whose default width was the widest that the coupling spans."""
    size = released.model.n_states
    width = released.width
    if released.is_banded and not isinstance(released.arrival_width, int):
        width = min(int(released.coupling.spans.max()), size)
    members = clique_members(released.state_order, width)
    rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None, :])
    return Pattern(size, rows.ravel(), columns.ravel())
