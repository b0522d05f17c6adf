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
def take(tally):
    tally.total += tally.values[tally.count]
    tally.count += 1
    tally.is_full = tally.count == len(tally.values)


def test_python_and_kernels_share_a_scalar_and_a_copy_has_its_own():
    tally = Tally(np.array([1.5, 2.0, 4.0]))
    tally.count = 1
    take(tally)
    twin = copy.deepcopy(tally)
    tally.total = 10
    take(tally)
    assert (tally.count, tally.total, tally.is_full) == (3, 14.0, True)
    assert (twin.count, twin.total, twin.is_full) == (2, 2.0, False)
