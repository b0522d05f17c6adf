"""A Gaussian over the latest steps, held without the covariance between every two of them.

That covariance is the one of a free run from the first row, less what the readings since have explained.
Applying it to a few readings takes one pass backwards and one forwards.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.estimators.kalman.filter import InnovationStatistics
from mhe_traffic.estimators.kalman.gaussian import condition

# From the numbers that a stage keeps of its slope, the dense or sparse matrix.
AsMatrix = Callable[[Array], Any]


class Stage(NamedTuple):
    """One step as it was filtered: its slope in the step before, and its covariance before and after its
    own readings."""

    slope: Array
    predicted: Array
    covariance: Array


class Innovation(NamedTuple):
    """By how much some readings differ from what was expected, with the covariance of that.

    `slopes` and the covariance with the states, `cross`, have the shape (rows, states, readings).
    """

    value: Array
    covariance: Array
    slopes: Array
    cross: Array


class Belief(NamedTuple):
    """One row per step.

    Attributes:
        means: given all readings so far.
        explained: each row's covariance with each whitened innovation that came after the first row.
        read_rows: the row at which each of those innovations came.
        innovation: of the update that led to this belief, if one did.
    """

    means: Array
    stages: tuple[Stage, ...]
    explained: Array
    read_rows: Indices
    innovation: Innovation | None = None

    @classmethod
    def of(cls, mean: Array, covariance: Array) -> Belief:
        """Of a single step."""
        return cls._single(mean[None], Stage(np.empty(0), covariance, covariance))

    @property
    def mean(self) -> Array:
        return self.means[-1]

    @property
    def covariance(self) -> Array:
        return self.stages[-1].covariance

    def last_covariance(self) -> Array:
        return self.covariance.copy()

    def covariance_of(self, row: int) -> Array:
        """Given all readings so far."""
        later = self.explained[row][:, self.read_rows > row % len(self.means)]
        return self.stages[row].covariance - later @ later.T

    def extended(self, mean: Array, stage: Stage, as_matrix: AsMatrix) -> Belief:
        carried = self.explained[-1]
        if carried.size:
            carried = as_matrix(stage.slope) @ carried
        means, explained = (
            np.concatenate([self.means, mean[None]]),
            np.concatenate([self.explained, carried[None]]),
        )
        return Belief(means, (*self.stages, stage), explained, self.read_rows)

    def latest(self, rows: int) -> Belief:
        if rows == 1:
            return self._single(self.means[-1:], self.stages[-1])
        first = max(len(self.means) - rows, 0)
        old = self.read_rows.searchsorted(first, side="right")
        explained, read_rows = self.explained[first:, :, old:].copy(), self.read_rows[old:] - first
        return Belief(self.means[first:], self.stages[first:], explained, read_rows)

    def cross_covariance(self, slopes: Array, as_matrix: AsMatrix) -> Array:
        """Of each row with the readings Σ slopes[row]ᵀ x[row]."""
        stages = self.stages
        if len(stages) == 1:
            return self.covariance @ slopes
        steps = [as_matrix(stage.slope) for stage in stages[1:]]
        through_later = np.zeros_like(slopes)
        for row in reversed(range(len(steps))):
            through_later[row] = steps[row].T @ (slopes[row + 1] + through_later[row + 1])
        whole, cross = slopes + through_later, np.empty_like(slopes)
        cross[0] = stages[0].covariance @ whole[0]
        for row, step in enumerate(steps):
            inherited = step @ (cross[row] - stages[row].covariance @ through_later[row])
            cross[row + 1] = inherited + stages[row + 1].predicted @ whole[row + 1]
        return cross - self.explained @ (self.explained.mT @ slopes).sum(axis=0)

    def conditioned(self, innovation: Innovation) -> tuple[Belief, InnovationStatistics]:
        """Given more readings."""
        value, spread, _, cross = innovation
        mean, covariance, surprise = condition(self.mean, self.covariance, cross[-1], spread, value)
        stages = (*self.stages[:-1], self.stages[-1]._replace(covariance=covariance))
        if len(stages) == 1:
            return Belief(mean[None], stages, self.explained, self.read_rows, innovation), surprise
        whiten = solve_triangular(
            np.linalg.cholesky(spread), np.eye(len(value)), lower=True, check_finite=False
        )
        explained = cross @ whiten.T
        means = np.concatenate([self.means[:-1] + explained[:-1] @ (whiten @ value), mean[None]])
        explained = np.concatenate([self.explained, explained], axis=2)
        read_rows = np.concatenate([self.read_rows, np.full(len(value), len(stages) - 1)])
        return Belief(means, stages, explained, read_rows, innovation), surprise

    def arrays(self) -> dict[str, np.ndarray]:
        of_stages = {
            f"{name}_{row}": array
            for row, stage in enumerate(self.stages)
            for name, array in stage._asdict().items()
        }
        return {"means": self.means, "explained": self.explained, "read_rows": self.read_rows, **of_stages}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Belief:
        rows = range(len(arrays["means"]))
        stages = tuple(Stage(*(arrays[f"{name}_{row}"] for name in Stage._fields)) for row in rows)
        return cls(arrays["means"], stages, arrays["explained"], arrays["read_rows"])

    @classmethod
    def _single(cls, means: Array, stage: Stage) -> Belief:
        return cls(means, (stage,), np.empty((*means.shape, 0)), np.empty(0, dtype=np.intp))
