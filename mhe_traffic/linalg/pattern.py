"""The places of a symmetric matrix's entries. What follows from them alone is worked out once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices, sums_at
from mhe_traffic.linalg.ordering import half_bandwidth, narrow_order, ranks_of


@dataclass(frozen=True, eq=False)
class BandLayout:
    """Where the entries go in LAPACK's lower band storage, once the variables stand in `order`."""

    order: Indices
    ranks: Indices
    half_bandwidth: int
    entries: Indices
    slots: Indices


class Pattern:
    """Both triangles and the whole diagonal, in the order of a CSC matrix."""

    def __init__(self, size: int, rows: Indices, columns: Indices, orders: Sequence[Indices] = ()) -> None:
        """The smallest pattern that holds the given entries. `orders` are hints towards a narrow band."""
        self.orders = orders
        diagonal = np.arange(size)
        places = np.r_[rows, diagonal], np.r_[columns, diagonal]
        marks = sp.csc_matrix((np.ones(len(places[0]), dtype=bool), places), shape=(size, size))
        self._template = sp.csc_matrix(marks + marks.T)
        self._template.sort_indices()
        self.size = size
        self.indices: Indices = self._template.indices
        self.indptr: Indices = self._template.indptr
        self.nnz = len(self.indices)
        self._keys = self.columns() * size + self.indices
        self.diagonal = self.locate(diagonal, diagonal)

    def columns(self) -> Indices:
        """The column of each entry; `indices` holds the rows."""
        return np.arange(self.size).repeat(np.diff(self.indptr))

    def locate(self, rows: Indices, columns: Indices) -> Indices:
        """Where these entries, which must be in the pattern, stand among a matrix's values."""
        return self._keys.searchsorted(columns * np.int64(self.size) + rows)

    def values_of(self, matrix: sp.spmatrix) -> Array:
        """The values, in this pattern, of a matrix that fits into it."""
        entries = sp.coo_matrix(matrix)
        return sums_at(self.locate(entries.row, entries.col), entries.data, self.nnz)

    def matrix(self, values: Array) -> sp.csc_matrix:
        matrix = sp.csc_matrix.__new__(sp.csc_matrix)  # skips SciPy's checks, which cost as much as a solve
        vars(matrix).update(vars(self._template), data=values)
        return matrix

    def same_as(self, other: Pattern) -> bool:
        return self is other or np.array_equal(self._keys, other._keys)

    @cached_property
    def band(self) -> BandLayout:
        order = narrow_order(self._template, self.orders)
        ranks, width = ranks_of(order), half_bandwidth(self._template, order)
        rows, columns = ranks[self.indices], ranks[self.columns()]
        entries = np.flatnonzero(rows >= columns)
        return BandLayout(order, ranks, width, entries, rows[entries] + columns[entries] * width)
