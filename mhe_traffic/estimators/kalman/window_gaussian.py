"""A Gaussian over the latest steps is held without the covariance between every two of them.

With Gₖ the `gains` of step k, that covariance is Cov(xⱼ, xₖ) = Πⱼₖ − Gⱼ Gₖᵀ. Here Π is that of a run
without readings from the first step on: Πⱼₖ = Fⱼ Πⱼ₋₁,ₖ for j > k. Multiplying it by a few columns takes one
pass backwards and one forwards.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, solve_triangular

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.innovations import InnovationStatistics
from mhe_traffic.core.model import Model
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.estimators.kalman.covariance_kernels import gaussian_fit
from mhe_traffic.estimators.kalman.partly_linear import BlockJacobian
from mhe_traffic.estimators.snapshots import shaped, under_prefix, with_prefix

Jacobian: TypeAlias = sp.csr_matrix | sp.csc_matrix | BlockJacobian


class Stage(NamedTuple):
    """A stage is one step as it was filtered. Its matrices are (states, states).

    Attributes:
        jacobian: F, with respect to the state before. The first stage needs none.
        predicted: the covariance P⁻ before the step's own readings.
        covariance: P, after them.
    """

    jacobian: Any  # a `Jacobian`, or None
    predicted: Array
    covariance: Array


class Innovation(NamedTuple):
    """The innovation is the readings less their prediction.

    Attributes:
        value: (readings,) y − ŷ.
        covariance: (readings, readings) S.
        jacobians: (steps, readings, states) H, with respect to each step's state.
        cross_covariance: (steps, states, readings) of each step's state with the readings.
    """

    value: Array
    covariance: Array
    jacobians: Array
    cross_covariance: Array


class WindowGaussian(NamedTuple):
    """This is the Gaussian of the covariance form. Its steps are in rows, oldest first.

    Attributes:
        means: (steps, states), given all readings so far.
        stages: one per step.
        gains: (steps, states, innovations), the Kalman gains K S^½ for whitened innovations. Each is the
            covariance of a step's state with a whitened innovation that came after the first step.
        innovation_rows: (innovations,) the step at which each of those came.
        innovation: of the update that led to this Gaussian, if one did. The smoother needs it.
    """

    means: Array
    stages: tuple[Stage, ...]
    gains: Array
    innovation_rows: Indices
    innovation: Innovation | None = None

    @classmethod
    def of(cls, mean: Array, covariance: Array) -> WindowGaussian:
        """Return the Gaussian of a single step."""
        return cls._single(mean[None], Stage(None, covariance, covariance))

    @property
    def mean(self) -> Array:
        """Return the last step's mean."""
        return self.means[-1]

    @property
    def covariance(self) -> Array:
        """Return the last step's covariance."""
        return self.stages[-1].covariance

    def covariance_of(self, row: int) -> Array:
        """Return one step's covariance, given all readings so far."""
        later = self.gains[row][:, self.innovation_rows > row % len(self.means)]
        return self.stages[row].covariance - later @ later.T

    def extended(self, mean: Array, covariance: Array, jacobian: Jacobian | None) -> WindowGaussian:
        """Append a predicted step."""
        stage = Stage(jacobian, covariance, covariance)
        gain = self.gains[-1]
        if gain.size:
            gain = stage.jacobian @ gain
        means = np.concatenate([self.means, mean[None]])
        gains = np.concatenate([self.gains, gain[None]])
        return WindowGaussian(means, (*self.stages, stage), gains, self.innovation_rows)

    def ending_with(self, mean: Array, covariance: Array) -> WindowGaussian:
        """Replace the mean and covariance of the last step."""
        stages = (*self.stages[:-1], self.stages[-1]._replace(covariance=covariance))
        return self._replace(means=np.concatenate([self.means[:-1], mean[None]]), stages=stages)

    def latest(self, steps: int) -> WindowGaussian:
        """Marginalise all but the latest steps."""
        if steps == 1:
            return self._single(self.means[-1:], self.stages[-1])
        first = max(len(self.means) - steps, 0)
        dropped = self.innovation_rows.searchsorted(first, side="right")
        gains = self.gains[first:, :, dropped:].copy()
        return WindowGaussian(
            self.means[first:], self.stages[first:], gains, self.innovation_rows[dropped:] - first
        )

    def clipped(self, model: Model) -> WindowGaussian:
        """Clip the means to the model's bounds."""
        return self._replace(means=model.clip(self.means))

    def cross_covariance(self, jacobians: Array) -> Array:
        """Return the covariance of each step's state with y = Σₖ Hₖ xₖ.

        The backward pass gives the gradients tₖ = Hₖᵀ + Fₖ₊₁ᵀ tₖ₊₁. The forward pass gives the covariances
        without readings, cₖ = Fₖ cₖ₋₁ + Qₖ tₖ, where Qₖ = P⁻ₖ − Fₖ Pₖ₋₁ Fₖᵀ.
        The result is cₖ − Gₖ Σⱼ (Hⱼ Gⱼ)ᵀ.

        Args:
            jacobians: (steps, readings, states), the Hₖ.

        Returns:
            (steps, states, readings).
        """
        stages = self.stages
        direct = np.ascontiguousarray(jacobians.mT)
        if len(stages) == 1:
            return self.covariance @ direct
        # Backwards: the gradient of y with respect to each state, by way of the later states.
        indirect = np.zeros_like(direct)
        for row in reversed(range(1, len(stages))):
            indirect[row - 1] = stages[row].jacobian.T @ (direct[row] + indirect[row])
        total = direct + indirect
        # Forwards: each state inherits the covariance of the one before it.
        cross = np.empty_like(direct)
        cross[0] = stages[0].covariance @ total[0]
        for row in range(1, len(stages)):
            inherited = cross[row - 1] - stages[row - 1].covariance @ indirect[row - 1]
            cross[row] = stages[row].jacobian @ inherited + stages[row].predicted @ total[row]
        return cross - self.gains @ (self.gains.mT @ direct).sum(axis=0)

    def conditioned(self, innovation: Innovation) -> tuple[WindowGaussian, InnovationStatistics]:
        """Apply the Kalman update to every step.

        With S = L Lᵀ, the whitened innovation is L⁻¹ (y − ŷ), and its gain is G = P⁻ Hᵀ L⁻ᵀ. So the means
        move by K (y − ŷ) = G L⁻¹ (y − ŷ), and the covariance falls by K S Kᵀ = G Gᵀ.
        """
        root = cholesky(innovation.covariance, lower=True)
        whitened = solve_triangular(root, innovation.value, lower=True)
        gains = np.array(
            [solve_triangular(root, cross.T, lower=True).T for cross in innovation.cross_covariance]
        )
        means = self.means + gains @ whitened
        reduction = gains[-1] @ gains[-1].T
        covariance = np.subtract(self.covariance, reduction, out=reduction)
        statistics = InnovationStatistics(innovation.value, *gaussian_fit(root, whitened), whitened=whitened)

        stages = (*self.stages[:-1], self.stages[-1]._replace(covariance=covariance))
        posterior = self._replace(means=means, stages=stages, innovation=innovation)
        if len(stages) == 1:
            return posterior, statistics
        rows = np.concatenate([self.innovation_rows, np.full(len(whitened), len(stages) - 1)])
        return posterior._replace(
            gains=np.concatenate([self.gains, gains], axis=2), innovation_rows=rows
        ), statistics

    def arrays(self) -> Snapshot:
        """Return the arrays of a snapshot."""
        arrays = {"means": self.means, "gains": self.gains, "innovation_rows": self.innovation_rows}
        for row, stage in enumerate(self.stages):
            arrays[f"predicted_{row}"] = stage.predicted
            arrays[f"covariance_{row}"] = stage.covariance
            if row:
                arrays |= with_prefix(f"jacobian_{row}_", _jacobian_arrays(stage.jacobian))
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Snapshot, size: int) -> WindowGaussian:
        """Read the arrays of a snapshot, for a model with `size` states."""
        means = shaped(arrays, "means", None, size)
        rows = shaped(arrays, "innovation_rows", None).astype(np.intp)
        gains = shaped(arrays, "gains", len(means), size, len(rows))
        stages = []
        for row in range(len(means)):
            jacobian = _stored_jacobian(under_prefix(f"jacobian_{row}_", arrays), size) if row else None
            predicted = shaped(arrays, f"predicted_{row}", size, size)
            stages.append(Stage(jacobian, predicted, shaped(arrays, f"covariance_{row}", size, size)))
        return cls(means, tuple(stages), gains, rows)

    @classmethod
    def _single(cls, means: Array, stage: Stage) -> WindowGaussian:
        return cls(means, (stage,), np.empty((*means.shape, 0)), np.empty(0, dtype=np.intp))


def _jacobian_arrays(jacobian: Jacobian) -> Snapshot:
    if isinstance(jacobian, BlockJacobian):
        block = {"block": jacobian.block, "block_rows": jacobian.rows, "block_columns": jacobian.columns}
        return _jacobian_arrays(jacobian.sparse) | block
    entries = jacobian.tocoo()
    return {"values": entries.data, "rows": entries.row, "columns": entries.col}


def _stored_jacobian(arrays: Snapshot, size: int) -> Jacobian:
    rows, columns = np.array([arrays["rows"], arrays["columns"]], dtype=np.intp)
    sparse = sp.csr_matrix((shaped(arrays, "values", None), (rows, columns)), (size, size))
    if "block" not in arrays:
        return sparse
    rows = arrays["block_rows"].astype(np.intp)
    columns = arrays["block_columns"].astype(np.intp)
    return BlockJacobian(sparse, arrays["block"].reshape(len(rows), len(columns)), rows, columns)
