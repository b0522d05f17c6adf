"""Orders the variables of a sparse symmetric matrix so that its entries lie in a narrow band."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mhe_traffic.core.arrays import Indices

_SMOOTHING_PASSES = 6


def ranks_of(order: Indices) -> Indices:
    """Where each variable stands in `order`."""
    ranks = np.empty(len(order), dtype=np.intp)
    ranks[order] = np.arange(len(order))
    return ranks


def half_bandwidth(graph: sp.csc_matrix, order: Indices) -> int:
    ranks = ranks_of(order)
    return int((np.maximum.reduceat(ranks[graph.indices], graph.indptr[:-1]) - ranks).max())


def narrow_order(graph: sp.csc_matrix) -> Indices:
    """The best of several orders, for a symmetric pattern with a full diagonal."""
    orders = [np.arange(graph.shape[0]), reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.intp)]
    # Cuthill-McKee is careless within a level. Moving each variable to its neighbours' middle repairs that.
    for _ in range(_SMOOTHING_PASSES):
        neighbours = ranks_of(orders[-1])[graph.indices]
        middles = sum(end.reduceat(neighbours, graph.indptr[:-1]) for end in (np.minimum, np.maximum))
        means = np.add.reduceat(neighbours, graph.indptr[:-1]) / np.diff(graph.indptr)
        orders.append(np.argsort(middles + means, kind="stable"))
    return min(orders, key=lambda order: half_bandwidth(graph, order))
