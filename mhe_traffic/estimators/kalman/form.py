"""A Kalman filter's predict and update have two forms, behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from mhe_traffic.core.angles import unwrapped
from mhe_traffic.core.arrays import Array
from mhe_traffic.core.covariance import Covariance
from mhe_traffic.core.estimate import StandardDeviations
from mhe_traffic.core.innovations import InnovationStatistics
from mhe_traffic.core.model import Model, finite
from mhe_traffic.core.noise import ProcessNoise
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.estimator import Snapshot

G = TypeVar("G")
R = TypeVar("R")


class LinearOutputs(NamedTuple):
    """Near the mean m of the state, some outputs are y ≈ `mean` + `jacobian` (x − m) + e.

    Attributes:
        mean: (readings,).
        jacobian: (readings, states).
        error_covariance: (readings, readings) of the linearisation error e, or 0.
    """

    mean: Array
    jacobian: Array
    error_covariance: Array | float = 0.0


class KalmanForm(ABC, Generic[G, R]):
    """A form works on Gaussians `G` over the states of a model's latest steps, and never changes one.

    A Gaussian has the `means` of its steps, oldest first, and the `mean` and `covariance` of the last one.
    Predicted readings `R` have the `mean` and `covariance` of what the sensors would read without noise.
    The equations are those of Särkkä (2013), chapter 5.
    """

    model: Model

    @abstractmethod
    def gaussian(self, mean: Array, covariance: Covariance) -> G:
        """Return the Gaussian of a single step."""

    @abstractmethod
    def predict(self, gaussian: G, inputs: Array, process: ProcessNoise, steps: int) -> G:
        """Append the next step: m⁻ = f(m, u), clipped to the bounds, and P⁻ = F P Fᵀ + Q.

        Args:
            inputs: (inputs,) u.
            process: the noise of this step, whose covariance is Q.
            steps: how many of the latest steps to keep, the new one included.
        """

    @abstractmethod
    def predict_readings(self, gaussian: G, observation: Observation, inputs: Array) -> R:
        """Return ŷ = h(m⁻) and H P⁻ Hᵀ. Each reading is the mean of the steps that it covers.

        Args:
            inputs: (steps, inputs) of the Gaussian's steps.
        """

    @abstractmethod
    def linear_readings(self, gaussian: G, outputs: LinearOutputs) -> R:
        """Do as `predict_readings`, for a Gaussian of one step whose outputs are linearised already."""

    @abstractmethod
    def update(
        self, gaussian: G, readings: R, observation: Observation, variances: Array
    ) -> tuple[G, InnovationStatistics]:
        """Condition on the readings: m = m⁻ + K (y − ŷ), not clipped, and P = P⁻ − K S Kᵀ.

        Here S = H P⁻ Hᵀ + R is the innovation covariance, and K = P⁻ Hᵀ S⁻¹ the gain.

        Args:
            variances: (readings,) the diagonal of R. The observation has its correlations.
        """

    @abstractmethod
    def merge(self, weights: Array, gaussians: Sequence[G]) -> G:
        """Match the moments of a mixture of single steps: m = Σ wᵢ mᵢ, P = Σ wᵢ (Pᵢ + (mᵢ − m)(mᵢ − m)ᵀ)."""

    @abstractmethod
    def standard_deviations(self, gaussian: G, inputs: Array, row: int) -> StandardDeviations:
        """Return those of the states and outputs of one step, which is a `row` of the Gaussian's means."""

    @abstractmethod
    def restored(self, arrays: Snapshot) -> G:
        """Return the Gaussian in a snapshot, with its shapes checked."""


def linearise_outputs(model: Model, state: Array, inputs: Array, observation: Observation) -> LinearOutputs:
    """Return the outputs that are read and their Jacobian, with each angle nearest to its reading."""
    (values,), (nonzeros,) = model.output_jacobian(state[None], inputs[None])
    pattern = model.output_jacobian.result_pattern(1)
    readings, entries = np.nonzero(observation.outputs[:, None] == pattern.indices)
    columns = pattern.indptr.searchsorted(entries, side="right") - 1
    jacobian = np.zeros((len(observation), model.n_states))
    jacobian[readings, columns] = nonzeros[entries]
    mean = finite(values[observation.outputs], "output", model)
    return LinearOutputs(unwrapped(mean, observation.values, model.is_angle[observation.outputs]), jacobian)
