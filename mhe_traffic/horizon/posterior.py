"""A factored window read as a Gaussian. Bounds on the states and inequalities do not narrow it."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices, pairs_within, sums_at
from mhe_traffic.core.estimate import Spread
from mhe_traffic.core.model import Model
from mhe_traffic.horizon import work as w
from mhe_traffic.horizon.arrival import gather_covariance
from mhe_traffic.horizon.record import Record
from mhe_traffic.horizon.work import Work
from mhe_traffic.qp.factor import Factor, roots_of


class OutputTerms:
    """Each output's variance is a sum of terms: two of its slopes times the covariance of their states."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @cached_property
    def entries(self) -> sp.coo_matrix:
        return sp.coo_matrix(self.model.output_jacobian.result_pattern(1))

    @cached_property
    def terms(self) -> tuple[Indices, Indices, Indices, Indices]:
        """For each, the two slopes' numbers and their pair of states; and then (2, pairs): those states."""
        outputs, states, size = self.entries.row, self.entries.col.astype(np.intp), self.model.n_states
        first, second = np.argsort(outputs, kind="stable")[np.array(pairs_within(np.bincount(outputs)))]
        first, second = first[first < second], second[first < second]
        pairs, pair = np.unique(states[first] * size + states[second], return_inverse=True)
        return first, second, pair, np.array(np.divmod(pairs, size))

    def slopes(self, state: Array, conditions: Array) -> Array:
        return self.model.output_jacobian(state[None], conditions[None, : self.model.n_inputs])[1][0]


class Posterior:
    """Keeps what the spread of some rows takes, so that the buffers can go on to other windows."""

    def __init__(self, outputs: OutputTerms, work: Work, record: Record, states: Array, rows: slice) -> None:
        self._outputs, self._conditions, self._states = outputs, record.conditions[rows], states[rows]
        self._places = places = work.places[: len(states), : work.terms.states][rows].copy()
        self._factor = None if work.terms.is_local else work.factor.first(work.notes[w.SIZE])
        if self._factor is None:
            gather_covariance(work, 0, work.record.arrival[:0])
            middle, length, (first, second) = (
                work.notes[w.WIDTH] - 1,
                work.covariances.shape[1],
                outputs.terms[3],
            )
            self._variances = work.covariances.take(places * length + middle)
            self._covariances = work.covariances.take(
                (places * (length - 1) + middle).take(first, axis=1) + places.take(second, axis=1)
            )

    def spread(self, row: int) -> Spread:
        entries = self._outputs.entries
        slopes = self._outputs.slopes(self._states[row], self._conditions[row])
        if self._factor is not None:
            roots = roots_at(self._factor, len(self._factor.band), self._places[row])
            dense = np.zeros(entries.shape)
            dense[entries.row, entries.col] = slopes
            return Spread(np.linalg.norm(roots, axis=1), np.linalg.norm(dense @ roots, axis=1))
        (first, second, pair, _), own = self._outputs.terms, self._variances[row]
        mixed = slopes.take(first) * slopes.take(second) * self._covariances[row].take(pair)
        variances = sums_at(entries.row, slopes**2 * own.take(entries.col), entries.shape[0])
        variances += 2 * sums_at(entries.row.take(first), mixed, entries.shape[0])
        return Spread(np.sqrt(own), np.sqrt(np.maximum(variances, 0)))


def roots_at(factor: Factor, size: int, places: Indices) -> Array:
    """A row for each of these variables. Times its transpose, it is their covariance."""
    roots = np.zeros((len(places), size))
    roots_of(factor, size, places, roots)
    return roots
