import copy
from dataclasses import dataclass

import numpy as np
from numba import njit

from mhe_traffic.core.jit.buffers import Buffers, Scalar


@dataclass(eq=False)
class Tally(Buffers):
    values: np.ndarray
    count = Scalar(0)
    total = Scalar(0.0)
    is_full = Scalar(False)


@njit
def take(counter):
    counter.total += counter.values[counter.count]
    counter.count += 1
    counter.is_full = counter.count == len(counter.values)


def test_python_and_kernels_share_a_scalar_and_a_copy_has_its_own():
    counter = Tally(np.array([1.5, 2.0, 4.0]))
    counter.count = 1
    take(counter)
    twin = copy.deepcopy(counter)
    counter.total = 10
    take(counter)
    assert (counter.count, counter.total, counter.is_full) == (3, 14.0, True)
    assert (twin.count, twin.total, twin.is_full) == (2, 2.0, False)
