"""A pattern says where a symmetric matrix has entries. What follows from that alone is worked out once."""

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
    """This says where the entries go in LAPACK's lower band storage, once the variables stand in `order`."""

    order: Indices
    ranks: Indices
    half_bandwidth: int
    entries: Indices
    slots: Indices


class Pattern:
    """A pattern has both triangles and the whole diagonal, in the order of a CSC matrix."""

    def __init__(self, size: int, rows: Indices, columns: Indices, orders: Sequence[Indices] = ()) -> None:
        """Make the smallest pattern that holds these entries. `orders` are hints towards a narrow band."""
        self.orders = orders
        diagonal = np.arange(size)
        coordinates = np.r_[rows, diagonal], np.r_[columns, diagonal]
        marks = sp.csc_matrix((np.ones(len(coordinates[0]), dtype=bool), coordinates), shape=(size, size))
        self._template = sp.csc_matrix(marks + marks.T)
        self._template.sort_indices()
        self.size = size
        self.indices: Indices = self._template.indices
        self.indptr: Indices = self._template.indptr
        self.nnz = len(self.indices)
        self._keys = self.columns() * size + self.indices
        self.diagonal = self.locate(diagonal, diagonal)

    def columns(self) -> Indices:
        """Return the column of each entry; `indices` holds the rows."""
        return np.arange(self.size).repeat(np.diff(self.indptr))

    def locate(self, rows: Indices, columns: Indices) -> Indices:
        """Return where these entries, which must be in the pattern, stand among a matrix's values."""
        return self._keys.searchsorted(columns * np.int64(self.size) + rows)

    def values_of(self, matrix: sp.spmatrix) -> Array:
        """Return the values, in this pattern, of a matrix that fits into it."""
        entries = sp.coo_matrix(matrix)
        return sums_at(self.locate(entries.row, entries.col), entries.data, self.nnz)

    def matrix(self, values: Array) -> sp.csc_matrix:
        """Return the sparse matrix with these values."""
        matrix = sp.csc_matrix.__new__(sp.csc_matrix)  # skips SciPy's checks, which cost as much as a solve
        vars(matrix).update(vars(self._template), data=values)
        return matrix

    def same_as(self, other: Pattern) -> bool:
        """Return whether both have the same entries."""
        return self is other or np.array_equal(self._keys, other._keys)

    @cached_property
    def band(self) -> BandLayout:
        """Return the layout of the narrowest band that is found."""
        order = narrow_order(self._template, self.orders)
        ranks = ranks_of(order)
        width = half_bandwidth(self._template, order)
        rows = ranks[self.indices]
        columns = ranks[self.columns()]
        entries = np.flatnonzero(rows >= columns)
        return BandLayout(order, ranks, width, entries, rows[entries] + columns[entries] * width)
