"""The scalar weights of Vishnoi et al. (2022) stand for variances."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, as_finite_vector
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior


def typical_sizes(model: Model, otherwise: Array) -> Array:
    """Return the model's scale, or else the range between its bounds, or else `otherwise`."""
    if model.scale is not None:
        return model.scale
    extent = model.upper - model.lower
    # A bound like 1e20 stands for "none", and says nothing of the size.
    return np.where((extent > 0) & (extent < 1e4 * otherwise), extent, otherwise)


@dataclass(frozen=True)
class Weights:
    """The weights μ, w₁ and w₂ apply to errors that are divided by `state_scale` and `output_scale`."""

    prior: float
    reading: float
    model: float
    output_scale: ArrayLike = 1.0
    state_scale: ArrayLike | None = None

    def __post_init__(self) -> None:
        if not all(0 < weight < np.inf for weight in (self.prior, self.reading, self.model)):
            raise InputError("weights must be positive")

    def scale(self, model: Model, guess: Array) -> Array:
        """Return the typical size of each state."""
        if self.state_scale is None:
            return typical_sizes(model, np.maximum(np.abs(guess), 1.0))
        return _sizes(self.state_scale, model.n_states, "state_scale")

    def as_variances(self, model: Model, guess: Array) -> tuple[Noise, Prior]:
        """Return the noise and the prior that have these weights."""
        if model.n_disturbances not in (0, model.n_states):
            raise InputError("the weights are one per state, so they do not fit this model's disturbances")
        squares = self.scale(model, guess) ** 2
        readings = _sizes(self.output_scale, model.n_outputs, "output_scale") ** 2 / self.reading
        return Noise(squares / self.model, readings), Prior(guess, squares / self.prior)


def _sizes(given: ArrayLike, count: int, name: str) -> Array:
    sizes = as_finite_vector(given, count, name)
    if not (sizes > 0).all():
        raise InputError(f"{name} must be positive")
    return sizes
