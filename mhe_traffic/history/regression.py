"""This module fits a ridge regression, and corrects its predictions by their nearest neighbours."""

import numpy as np

from mhe_traffic.core.arrays import Array, Indices

_RIDGE_PENALTY = 0.003  # per training row, on standardised features
_NEAREST_NEIGHBOURS = 30
_REGRESSION_SHARE = 0.75  # of a prediction; the rest is the neighbours' median
_LEAST_VARIANCE_SHARE = 0.06  # of the overall variance, since the neighbours' errors may be small by chance


class Regression:
    """A ridge regression is corrected by its residuals in the most similar earlier intervals.

    Args:
        features: (intervals, features) the training inputs.
        targets: (intervals, quantities) the values to predict.
        days: (intervals,) each row's day. Errors are cross-validated by leaving out one day at a time, or
            one half of a single day.
        distance_columns: the columns of `features` in which nearest neighbours are sought.
        distance_scales: what each of those columns is divided by.

    Attributes:
        std: (quantities,) the root mean square of the cross-validation errors, in the targets' units.
    """

    def __init__(
        self,
        features: Array,
        targets: Array,
        days: Indices,
        distance_columns: Indices,
        distance_scales: Array,
    ) -> None:
        self._feature_mean = features.mean(axis=0)
        self._feature_std = features.std(axis=0) + 1e-9
        design = np.c_[self._standardised(features), np.ones(len(features))]
        penalties = np.r_[np.full(features.shape[1], _RIDGE_PENALTY * len(design)), 1e-9]
        gram = design.T @ design + np.diag(penalties)
        moments = design.T @ targets
        self._weights = np.linalg.solve(gram, moments)
        self._targets = targets
        self._residuals = targets - design @ self._weights

        halves = np.arange(len(days)) * 2 // len(days)
        folds = days if days[0] != days[-1] else halves
        self._validation_errors = self._residuals.copy()
        for fold in np.split(np.arange(len(design)), 1 + np.flatnonzero(np.diff(folds))):
            training_gram = gram - design[fold].T @ design[fold]
            training_moments = moments - design[fold].T @ targets[fold]
            weights = np.linalg.solve(training_gram, training_moments)
            self._validation_errors[fold] = targets[fold] - design[fold] @ weights
        self.std = np.sqrt(np.mean(self._validation_errors**2, axis=0)) + 1e-9

        self._distance_columns = distance_columns
        self._distance_scales = distance_scales
        self._points = features[:, distance_columns] / distance_scales
        self._squared_norms = (self._points**2).sum(axis=1)

    def linear(self, features: Array) -> Array:
        """Return the ridge regression's own prediction, (quantities,), for one row of features."""
        return self._standardised(features) @ self._weights[:-1] + self._weights[-1]

    def predict(self, features: Array) -> tuple[Array, Array]:
        """Return the corrected prediction and its standard deviation, each (quantities,), for one row."""
        point = features[self._distance_columns] / self._distance_scales
        squared_distances = self._squared_norms - 2 * self._points @ point + point @ point
        neighbours = np.argpartition(squared_distances, _NEAREST_NEIGHBOURS)[:_NEAREST_NEIGHBOURS]
        corrected = self.linear(features) + _median(self._residuals[neighbours])
        neighbours_median = _median(self._targets[neighbours])
        prediction = _REGRESSION_SHARE * corrected + (1 - _REGRESSION_SHARE) * neighbours_median
        variance = np.mean(self._validation_errors[neighbours] ** 2, axis=0)
        # Where today is unlike any earlier day, the two predictions disagree and the neighbours are far.
        variance += ((corrected - neighbours_median) / 2) ** 2
        variance += self.std**2 * (_LEAST_VARIANCE_SHARE + squared_distances[neighbours].mean())
        return prediction, np.sqrt(variance)

    def _standardised(self, features: Array) -> Array:
        return (features - self._feature_mean) / self._feature_std


def _median(rows: Array) -> Array:
    """Return the median of an even number of rows; `np.median` takes ten times as long on so few."""
    ordered = np.sort(rows, axis=0)
    half = len(rows) // 2
    return (ordered[half - 1] + ordered[half]) / 2
