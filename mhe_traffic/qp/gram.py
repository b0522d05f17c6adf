"""The entries of JᵀJ for a sparse J."""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices, pairs_within

_FEW_PRODUCTS = 4000  # below this, SciPy takes longer to check its arguments than NumPy to multiply


def gram_entries(rows: Indices, columns: Indices, values: Array, size: int) -> tuple[Indices, Indices, Array]:
    """Rows, columns and values, from those of J with `rows` in order. In both, places may repeat."""
    counts = np.bincount(rows)
    if counts @ counts <= _FEW_PRODUCTS:
        first, second = pairs_within(counts)
        return columns[second], columns[first], values[first] * values[second]
    matrix = sp.csr_matrix((values, columns, np.r_[0, counts.cumsum()]), (len(counts), size), copy=True)
    matrix.sum_duplicates()
    gram = matrix.T @ matrix
    return gram.indices, np.arange(size).repeat(np.diff(gram.indptr)), gram.data
