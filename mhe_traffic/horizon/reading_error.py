"""The cost of the readings in a window."""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices, concatenated_ranges
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise
from mhe_traffic.horizon.window import WindowReadings


class ReadingCost:
    """The Huber loss of (reading − mean of its output over its span) / σ, by reweighted least squares."""

    def __init__(self, model: Model, noise: ModelNoise, scale: Array) -> None:
        self._model, self._noise, self._scale = model, noise, scale
        slopes = model.output_jacobian.result_pattern(1)
        by_output = sp.csc_matrix(
            (np.arange(slopes.nnz), slopes.indices, slopes.indptr), slopes.shape
        ).tocsr()
        self._starts, self._counts = by_output.indptr[:-1], np.diff(by_output.indptr)
        self._states, self._entries = by_output.indices, by_output.data
        together = (slopes.T @ slopes).tocoo()
        self.rows, self.columns = together.row, together.col

    def value(self, readings: WindowReadings, states: Array, variances: Array) -> float:
        misses = readings.values - self._predicted(readings, states)
        return self._noise.robust_loss(misses / np.sqrt(variances))

    def least_squares(
        self, readings: WindowReadings, points: Array, variables: Indices
    ) -> tuple[sp.csr_matrix, Array, Array]:
        """J, t and σ² for which the cost is ‖J z − t‖², with the outputs linearised at `points`."""
        outputs, slopes = self._model.output_jacobian(points)
        reading, row = readings.terms()
        output, count = readings.outputs[reading], len(readings.rows)
        predicted = np.bincount(reading, outputs[row, output], count) / readings.spans
        variances, misses = readings.variances_at(predicted), readings.values - predicted
        weights = np.sqrt(self._noise.robust_weights(misses / np.sqrt(variances)) / variances)

        counts = self._counts[output]
        entry = concatenated_ranges(self._starts[output], counts)
        reading, row, state = reading.repeat(counts), row.repeat(counts), self._states[entry]
        slope = slopes[row, self._entries[entry]] * (weights / readings.spans)[reading]
        targets = weights * misses + np.bincount(reading, slope * points[row, state], count)
        parts = slope * self._scale[state], variables[row, state], reading.searchsorted(np.arange(count + 1))
        jacobian = sp.csr_matrix(parts, shape=(count, variables.max() + 1))
        jacobian.sum_duplicates()
        return jacobian, targets, variances

    def _predicted(self, readings: WindowReadings, states: Array) -> Array:
        reading, row = readings.terms()
        outputs = self._model.output(states)[row, readings.outputs[reading]]
        return np.bincount(reading, outputs, len(readings.rows)) / readings.spans
