"""Predicts one detector from its working neighbours, as the earlier days show it to go with them."""

import numpy as np

from mhe_traffic.core.arrays import Array, Indices

_SHRINK = 0.003
_SIMILAR = 30  # intervals
_REGRESSION_SHARE = 0.75
_LEAST_VARIANCE_SHARE = 0.06  # of the usual one, since thirty misses may be small by chance


class Regression:
    """A ridge regression, put right by its misses in the earlier intervals that were most like this one.

    Args:
        features: one row per earlier interval.
        wanted: the same rows, with a column per quantity.
        days: each row's day. Misses are taken on a day that the fit did not see, so that they are honest.
        likeness: the columns of `features` by which intervals are compared, and `sizes` their units.
    """

    def __init__(
        self, features: Array, wanted: Array, days: Indices, likeness: Indices, sizes: Array
    ) -> None:
        self._mean, self._std = features.mean(axis=0), features.std(axis=0) + 1e-9
        rows = self._standard(features)
        ridge = np.diag(np.r_[np.full(features.shape[1], _SHRINK * len(rows)), 1e-9])
        gram, moments = rows.T @ rows + ridge, rows.T @ wanted
        self._weights = np.linalg.solve(gram, moments)
        self._wanted, self._misses = wanted, wanted - rows @ self._weights
        self._unseen_misses = self._misses.copy()
        halves = np.arange(len(days)) * 2 // len(days)
        parts = days if days[0] != days[-1] else halves
        for own in np.split(np.arange(len(rows)), 1 + np.flatnonzero(np.diff(parts))):
            others = np.linalg.solve(gram - rows[own].T @ rows[own], moments - rows[own].T @ wanted[own])
            self._unseen_misses[own] = wanted[own] - rows[own] @ others
        self.std = np.sqrt(np.mean(self._unseen_misses**2, axis=0)) + 1e-9
        self._likeness, self._sizes = likeness, sizes
        self._places = features[:, likeness] / sizes
        self._norms = (self._places**2).sum(axis=1)

    def linear(self, features: Array) -> Array:
        """The regression alone, for one row of features."""
        return ((features - self._mean) / self._std) @ self._weights[:-1] + self._weights[-1]

    def predict(self, features: Array) -> tuple[Array, Array]:
        """Each quantity and its standard deviation."""
        place = features[self._likeness] / self._sizes
        distances = self._norms - 2 * self._places @ place + place @ place
        similar = np.argpartition(distances, _SIMILAR)[:_SIMILAR]
        corrected = self.linear(features) + _median(self._misses[similar])
        recalled = _median(self._wanted[similar])
        # Where today is unlike anything before, the two ways disagree and the likest intervals lie far off.
        variance = np.mean(self._unseen_misses[similar] ** 2, axis=0) + ((corrected - recalled) / 2) ** 2
        variance += self.std**2 * (_LEAST_VARIANCE_SHARE + distances[similar].mean())
        return _REGRESSION_SHARE * corrected + (1 - _REGRESSION_SHARE) * recalled, np.sqrt(variance)

    def _standard(self, features: Array) -> Array:
        return np.c_[(features - self._mean) / self._std, np.ones(len(features))]


def _median(rows: Array) -> Array:
    """Of an even number of rows; `np.median` takes ten times as long on so few."""
    ordered, half = np.sort(rows, axis=0), len(rows) // 2
    return (ordered[half - 1] + ordered[half]) / 2
