"""A record as plain arrays, and back: from today's snapshots, and from those of release 0.1."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.observation import Observation
from mhe_traffic.horizon import record as r
from mhe_traffic.horizon.cliques import clique_members
from mhe_traffic.horizon.record import Record
from mhe_traffic.horizon.statement import Statement
from mhe_traffic.qp.pattern import Pattern

_OF_ANOTHER = "the snapshot is of another model, or of other settings"
_RELEASED_READINGS = ("outputs", "values", "variances", "spans", "shares")


def arrays_of(record: Record) -> dict[str, Any]:
    return asdict(record)


def record_of(snapshot: Mapping[str, Any], statement: Statement, like: Record) -> Record:
    """Checked whole against `like`, a record of the same estimator, since kernels check no index."""
    try:
        if "arrival_information" in snapshot:
            record = _released(snapshot, statement)
        else:
            record = Record(*(np.array(snapshot[part.name], dtype=float) for part in fields(Record)))
    except KeyError as error:
        raise InputError(f"the snapshot has no {error}; it is of another method, or damaged") from None
    if _sizes(record) != _sizes(like):
        raise InputError(_OF_ANOTHER)
    header, _, table, conditions, readings = record
    rows, outputs, spans = readings[:, [r.ROW, r.OUTPUT, r.SPAN]].T
    is_within = (spans >= 1) & (spans <= np.minimum(rows + 1, statement.horizon)) & (rows < len(table))
    if not (
        header[r.LENGTH] + 1 == len(table) == len(conditions)
        and header[r.READINGS] == len(readings)
        and (is_within & (outputs >= 0) & (outputs < statement.model.n_outputs)).all()
        and (np.diff(rows) >= 0).all()
    ):
        raise InputError("the snapshot is damaged, or of a longer horizon")
    return record


def _sizes(record: Record) -> tuple[object, ...]:
    header, arrival, table, conditions, readings = record
    has_readings = readings.ndim == 2 and readings.shape[1] >= r.EARLIER
    return header.shape, arrival.shape, table.shape[1:], conditions.shape[1:], has_readings


def _released(snapshot: Mapping[str, Any], statement: Statement) -> Record:
    """Its arrival cost is the information of the scaled states, in column order within the cliques."""
    model = statement.model
    states, inputs, mean, values = (
        np.array(snapshot[name], dtype=float)
        for name in ("states", "inputs", "arrival_mean", "arrival_information")
    )
    members = clique_members(statement.line, statement.released_width)
    rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None, :])
    pattern = Pattern(model.n_states, rows.ravel(), columns.ravel())
    shapes = states.shape[1:], inputs.shape, mean.shape, values.shape
    if shapes != ((model.n_states,), (len(states) - 1, model.n_inputs), (model.n_states,), (pattern.nnz,)):
        raise InputError(_OF_ANOTHER)
    unscaled = sp.diags(1 / statement.scale)
    arrival = statement.arrival(mean, unscaled @ pattern.matrix(values) @ unscaled)
    record = statement.record(int(snapshot["first_step"]), arrival, states, inputs)
    readings = statement.noise.readings(
        Observation(*(snapshot[f"reading_{name}"] for name in _RELEASED_READINGS))
    )
    readings[:, r.ROW] = snapshot["reading_rows"]
    return record.changed(record.first_step, readings=readings)
