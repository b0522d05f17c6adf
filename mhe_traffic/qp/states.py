"""Where a window's states lie among the variables of its problem."""

from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices


class StateLayout(NamedTuple):
    """State j of row k is `z[variables[k, j]] * scale[j]`, in the model's units."""

    variables: Indices
    scale: Array

    def states(self, z: Array) -> Array:
        return np.asarray(z)[self.variables] * self.scale
