"""Read the assembled QP of a window from Python."""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.horizon.work import VARIABLE, Work

NONE = -1  # in place of an index


def compressed_rows(values: Array, columns: Indices, starts: Indices, width: int) -> sp.csr_matrix:
    """Return a copy of rows that a kernel has written. `starts` has one entry more than there are rows."""
    entries = values[: starts[-1]], columns[: starts[-1]], starts
    return sp.csr_matrix(entries, (len(starts) - 1, width), copy=True)


def jacobian_of(work: Work) -> sp.csr_matrix:
    """Return J, as (rows, columns)."""
    qp = work.qp
    return compressed_rows(qp.jacobian, qp.columns, qp.starts[: qp.n_rows + 1], qp.n_variables)


def defined_columns(work: Work) -> Indices:
    """Return for each row, the column that it defines, or else `NONE`."""
    qp = work.qp
    return np.where(qp.defines[: qp.n_rows], qp.columns[qp.starts[: qp.n_rows]], NONE)


def places_per_stage(work: Work) -> int:
    """Return how many variables and functions a stage has."""
    return len(work.data.order) + len(work.data.jacobian_starts) - 1


def places_of_rows(work: Work) -> Indices:
    """Return what each row is about, which is its first term, as a flat index into (stages, places).

    A stage's places are its variables, and then its functions. The rows of ξ, and those that the smoother
    has added, get `NONE`.
    """
    width = places_per_stage(work)
    columns = work.columns[: work.state.length + 1]
    of_column = np.full(work.qp.n_variables, NONE)
    of_column[columns] = width * np.arange(len(columns))[:, None] + np.arange(columns.shape[1])
    first = work.residuals.terms[work.residuals.starts[: work.residuals.count]]
    places = width * first["index"] + columns.shape[1] + first["function"]
    is_variable = first["function"] == VARIABLE
    places[is_variable] = of_column[first["index"][is_variable]]
    return np.pad(places, (0, work.qp.n_rows - len(places)), constant_values=NONE)
