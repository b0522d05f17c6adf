"""The states that share a residual decide the order and the width of a banded arrival cost."""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Indices, Mask
from mhe_traffic.core.covariance import Covariance
from mhe_traffic.core.model import Model
from mhe_traffic.linalg.pattern import Pattern

_NARROWEST_CLIQUE = 12


class Coupling:
    """States are coupled by the model's error, by a reading or by an equality.

    Args:
        jacobian_index: `StageFunctions.jacobian_index`.
        is_equality: (constraints,).

    Attributes:
        order: the states, so that coupled ones are close.
        spans: for each in that order, how many states its coupling spans.
    """

    def __init__(
        self, model: Model, process: Covariance, jacobian_index: sp.csr_matrix, is_equality: Mask
    ) -> None:
        states = model.n_states
        moving = states - model.n_parameters
        whitener = abs(sp.csr_matrix(process.whitener))
        jacobian = jacobian_index.sign()
        errors = whitener[:moving, :moving] @ (jacobian[:states] + sp.identity(states))[:moving]
        measured = jacobian[states:][np.r_[np.ones(model.n_outputs, bool), is_equality]]
        rows = sp.vstack([whitener, errors, measured])
        together = (rows.T @ rows).tocoo()
        self._pattern = pattern = Pattern(states, together.row, together.col)
        self._inequalities = jacobian[states + model.n_outputs :][~is_equality].tolil().rows
        self.order = pattern.band.order
        last = np.maximum.reduceat(pattern.band.ranks[pattern.indices], pattern.indptr[:-1])
        reached = np.maximum.accumulate(last[self.order])
        self.spans = np.maximum(reached - np.arange(states) + 1, _NARROWEST_CLIQUE)

    def elimination(self, width: int) -> tuple[Indices, Indices]:
        """Return `ProblemData.order` and `envelope`. A slack stands just before its first state."""
        states = len(self.order)
        pattern = self._pattern
        firsts = [pattern.band.ranks[members].min(initial=states) - 0.5 for members in self._inequalities]
        order = np.argsort(np.r_[pattern.band.ranks, firsts], kind="stable")
        ranks = np.argsort(order)
        last = ranks.copy()
        np.maximum.at(last, pattern.columns(), ranks[pattern.indices])
        clique_ends = self.order[np.minimum(np.arange(states) + width - 1, states - 1)]
        np.maximum.at(last, self.order, ranks[clique_ends])
        for slack, members in enumerate(self._inequalities, states):
            np.maximum.at(last, [slack, *members], ranks[members].max(initial=0))
        return order, order[last]
