"""Turn the cost of violating linear constraints into a problem with bounds alone."""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, pairs_within, sums_at
from mhe_traffic.core.constraint import Constraint
from mhe_traffic.linalg.pattern import Pattern
from mhe_traffic.qp.problem import Problem


class Slacks:
    """Each row of A gets a new variable s that is bounded by the row's range, and costs w (A z − s)².

    The slacks follow z. They are divided by their row's norm, so that they are of z's size.
    """

    def __init__(self, pattern: Pattern, rows: Constraint) -> None:
        self.rows = rows
        self._extended_rows = extended = sp.hstack([rows.A, sp.diags(-self.rows.norms)], format="csr")
        counts = np.diff(extended.indptr)
        first, second = pairs_within(counts)
        self._row = np.arange(len(rows)).repeat(counts**2)
        self._products = extended.data[first] * extended.data[second]
        coordinates = (
            np.r_[pattern.indices, extended.indices[first]],
            np.r_[pattern.columns(), extended.indices[second]],
        )
        # A slack stands amid its variables, so that the band stays narrow.
        ranks = pattern.band.ranks
        middles = np.add.reduceat(ranks[rows.A.indices], rows.A.indptr[:-1]) / (counts - 1)
        self.pattern = Pattern(
            extended.shape[1], *coordinates, orders=[np.r_[ranks, middles].argsort(kind="stable")]
        )
        self._slots = self.pattern.locate(*coordinates)

    def problem(self, base: Problem, weights: Array, multipliers: Array | float = 0.0) -> Problem:
        """Return `base` without its constraints, plus weights · (A z − s)² + multipliers · (A z − s)."""
        values = np.r_[base.H.data, weights[self._row] * self._products]
        q = np.r_[base.q, np.zeros(len(weights))] + self._extended_rows.T @ np.broadcast_to(
            multipliers, len(weights)
        )
        lower = np.r_[base.lower, self.rows.lower / self.rows.norms]
        upper = np.r_[base.upper, self.rows.upper / self.rows.norms]
        return Problem.on_pattern(
            self.pattern, sums_at(self._slots, values, self.pattern.nnz), q, lower, upper
        )

    def extended(self, z: Array) -> Array:
        """Return z, followed by the slacks that suit it best."""
        return np.r_[z, self.rows.clip(self.rows.A @ z) / self.rows.norms]

    def violations(self, extended: Array) -> Array:
        """Return A z − s."""
        return self._extended_rows @ extended
