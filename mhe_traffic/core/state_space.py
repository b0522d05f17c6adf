"""A model's states, inputs and outputs have sizes, bounds and labels."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Mask, as_bounds, as_finite_vector
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.tables import usual_names

Labels = Sequence[str] | None


class StateSpace:
    """This is all of a `Model` but its functions. `Model` describes the arguments."""

    def __init__(
        self,
        sizes: Sequence[int],
        *,
        lower: ArrayLike,
        upper: ArrayLike,
        scale: ArrayLike | None,
        parameters: int,
        angles: ArrayLike,
        names: Sequence[Labels],
        units: Sequence[Labels],
    ) -> None:
        self.n_states, self.n_inputs, self.n_disturbances, self.n_outputs = sizes
        self.lower, self.upper = as_bounds(lower, upper, self.n_states, "state")
        self.scale = checked_scale(scale, self.n_states)
        if not 0 <= parameters <= self.n_states:
            raise InputError(f"parameters must lie between 0 and the {self.n_states} states")
        self.n_parameters = parameters
        self.is_angle = marked_angles(angles, self.n_outputs)
        self.state_names = checked_labels(names[0], usual_names("x", self.n_states), "state_names")
        self.input_names = checked_labels(names[1], usual_names("u", self.n_inputs), "input_names")
        self.output_names = checked_labels(names[2], usual_names("y", self.n_outputs), "output_names")
        self.state_units = checked_labels(units[0], [""] * self.n_states, "state_units")
        self.input_units = checked_labels(units[1], [""] * self.n_inputs, "input_units")
        self.output_units = checked_labels(units[2], [""] * self.n_outputs, "output_units")

    def __repr__(self) -> str:
        sizes = self.n_states, self.n_inputs, self.n_disturbances, self.n_outputs
        return "{}(states={}, inputs={}, disturbances={}, outputs={})".format(type(self).__name__, *sizes)

    def clip(self, x: Array) -> Array:
        """Return the nearest state, or states, within the bounds."""
        return np.minimum(np.maximum(x, self.lower), self.upper)


def checked_scale(scale: ArrayLike | None, states: int) -> Array | None:
    """Return a user's typical size of each state, if any."""
    sizes = None if scale is None else as_finite_vector(scale, states, "scale")
    if sizes is not None and (sizes <= 0).any():
        raise InputError("scale must be positive")
    return sizes


def marked_angles(angles: ArrayLike, size: int) -> Mask:
    """Return which of `size` outputs are angles, from their numbers."""
    numbers = np.ravel(angles)
    if numbers.size and (numbers.dtype.kind not in "iu" or numbers.min() < 0 or numbers.max() >= size):
        raise InputError(f"angles must be numbers of outputs, from 0 to {size - 1}, as in angles=[0]")
    return np.isin(np.arange(size), numbers)


def checked_labels(given: Labels, usual: Sequence[str], what: str) -> tuple[str, ...]:
    """Return a user's labels, or else the `usual` ones."""
    labels = tuple(usual if given is None else [given] if isinstance(given, str) else given)
    if len(labels) != len(usual):
        raise InputError(f"{what} has {len(labels)} entries; expected {len(usual)}")
    return labels
