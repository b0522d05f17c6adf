"""Order the variables of a sparse symmetric matrix so that its entries lie in a narrow band."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mhe_traffic.core.arrays import Indices

_SMOOTHING_PASSES = 8


def ranks_of(order: Indices) -> Indices:
    """Return where each variable stands in `order`."""
    ranks = np.empty(len(order), dtype=np.intp)
    ranks[order] = np.arange(len(order))
    return ranks


def half_bandwidth(graph: sp.csc_matrix, order: Indices) -> int:
    """Return how far from the diagonal an entry lies at most, in this order."""
    ranks = ranks_of(order)
    return int((np.maximum.reduceat(ranks[graph.indices], graph.indptr[:-1]) - ranks).max())


def narrow_order(graph: sp.csc_matrix, hints: Sequence[Indices] = ()) -> Indices:
    """Return the best of several orders, for a symmetric pattern with a full diagonal."""
    hinted = min([np.arange(graph.shape[0]), *hints], key=lambda order: half_bandwidth(graph, order))
    starts = hinted, reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.intp)
    return min((tried for start in starts for tried in _smoothed(graph, start)), key=lambda tried: tried[0])[
        1
    ]


def _smoothed(graph: sp.csc_matrix, order: Indices) -> Iterator[tuple[int, Indices]]:
    """Yield widths and orders, as each variable shifts again and again towards its neighbours' middle."""
    for passes in range(_SMOOTHING_PASSES):
        ranks = ranks_of(order)
        neighbours = ranks[graph.indices]
        first, last = (end.reduceat(neighbours, graph.indptr[:-1]) for end in (np.minimum, np.maximum))
        yield int((last - ranks).max()), order
        # After one bold move, its own place counts too, or neighbours would swap back and forth.
        order = np.argsort(first + last + ranks * (passes > 0), kind="stable")
