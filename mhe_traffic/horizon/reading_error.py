"""The cost of the readings in a window."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices, concatenated_ranges, sums_at
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise
from mhe_traffic.horizon.record import WindowReadings
from mhe_traffic.qp.gram import gram_entries


class ReadingTerms(NamedTuple):
    """What the readings add to H, as entries whose places may repeat, and to q."""

    rows: Indices
    columns: Indices
    values: Array
    q: Array
    predicted: Array
    variances: Array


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

    def predicted(self, readings: WindowReadings, states: Array) -> Array:
        reading, row = readings.terms()
        outputs = self._model.output(states)[row, readings.outputs[reading]]
        return sums_at(reading, outputs, len(readings.rows)) / readings.spans

    def value(self, misses: Array, variances: Array) -> float:
        return self._noise.robust_loss(misses / np.sqrt(variances))

    def quadratic(self, readings: WindowReadings, points: Array, variables: Indices) -> ReadingTerms:
        """With the outputs linearised at `points`."""
        outputs, slopes = self._model.output_jacobian(points)
        reading, row = readings.terms()
        output, count = readings.outputs[reading], len(readings.rows)
        predicted = sums_at(reading, outputs[row, output], count) / readings.spans
        variances, misses = readings.variances_at(predicted), readings.values - predicted
        weights = np.sqrt(self._noise.robust_weights(misses / np.sqrt(variances)) / variances)

        counts = self._counts[output]
        entry = concatenated_ranges(self._starts[output], counts)
        reading, row, state = reading.repeat(counts), row.repeat(counts), self._states[entry]
        slope = slopes[row, self._entries[entry]] * (weights / readings.spans)[reading]
        targets = weights * misses + sums_at(reading, slope * points[row, state], count)
        # The cost is ‖J z − targets‖², where J has these entries in its rows `reading`.
        entries, columns, size = slope * self._scale[state], variables[row, state], variables[-1, -1] + 1
        q = sums_at(columns, -2 * entries * targets[reading], size)
        return ReadingTerms(*gram_entries(reading, columns, entries, size), q, predicted, variances)
