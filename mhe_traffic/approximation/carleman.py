"""Truncated Carleman linearisation makes a polynomial step linear, by taking its monomials as states."""

from itertools import combinations_with_replacement
from math import comb

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mhe_traffic.approximation.taylor import Polynomial, monomials
from mhe_traffic.core.arrays import Array, Indices, check_memory, concatenated_ranges

_FLOATS_PER_PRODUCT = 20


class Carleman:
    """This is Carleman's linear form of a Taylor polynomial.

    z[k] = `A` z[k−1], where z holds each monomial of x − point once, up to the polynomial's order.

    Attributes:
        factors: for each entry of z, the entries of (1, x − point) whose product it is. They are sorted by
            degree, so z starts with 1 and x − point.
        A: sparse. Products of a higher degree than the order are dropped.
    """

    def __init__(self, polynomial: Polynomial) -> None:
        self.point = polynomial.point
        size = len(polynomial.point)
        order = polynomial.factors.shape[1]
        self._what = f"Carleman linearisation of order {order} with {size:,} states"
        self._check_memory(comb(size + order, order))
        self.factors = np.array(list(combinations_with_replacement(range(size + 1), order)))
        self._digits = (size + 1) ** np.arange(order)[::-1]
        self._keys = self.factors @ self._digits
        self._degrees = np.count_nonzero(self.factors, axis=1)

        values = np.r_[1.0, polynomial.coefficients, -self.point]
        rows = np.r_[0, polynomial.rows + 1, np.arange(1, size + 1)]
        columns = np.r_[0, self._index(polynomial.factors), np.zeros(size, dtype=np.intp)]
        first = self.A = sp.csr_matrix((values, (rows, columns)), shape=(size + 1, len(self.factors)))
        first.eliminate_zeros()
        for degree in range(2, order + 1):
            factors = self.factors[self._degrees == degree]
            shorter = self._index(np.c_[np.zeros(len(factors), dtype=np.intp), factors[:, :-1]])
            self.A = sp.vstack([self.A, self._products(self.A, shorter, first, factors[:, -1])], format="csr")

    def lift(self, x: ArrayLike) -> Array:
        """Return z, from a state."""
        return monomials(self.factors, x, self.point)

    def state(self, z: Array) -> Array:
        """Return the state, from z."""
        return self.point + z[1 : len(self.point) + 1]

    def _products(
        self, left: sp.csr_matrix, left_rows: Indices, right: sp.csr_matrix, right_rows: Indices
    ) -> sp.csr_matrix:
        """Multiply the polynomials in these rows, pair by pair, without the terms beyond the order."""
        order = self.factors.shape[1]
        self._check_memory(left.getnnz(axis=1)[left_rows].sum())
        terms = left[left_rows].tocoo()
        # A row's terms come by degree, so those that may follow a left term are its first ones.
        right.sort_indices()
        up_to_degree = np.array(
            [right[:, self._degrees <= degree].getnnz(axis=1) for degree in range(order + 1)]
        )
        counts = up_to_degree[order - self._degrees[terms.col], right_rows[terms.row]]
        self._check_memory(counts.sum())
        partners = concatenated_ranges(right.indptr[right_rows[terms.row]], counts)
        both = np.c_[self.factors[terms.col.repeat(counts)], self.factors[right.indices[partners]]]
        columns = self._index(np.sort(both, axis=1)[:, order:])
        values = terms.data.repeat(counts) * right.data[partners]
        return sp.csr_matrix((values, (terms.row.repeat(counts), columns)), shape=terms.shape)

    def _index(self, factors: Indices) -> Indices:
        return self._keys.searchsorted(factors @ self._digits)

    def _check_memory(self, products: int) -> None:
        check_memory(
            _FLOATS_PER_PRODUCT * int(products), self._what, "choose a lower order or a shorter road"
        )
