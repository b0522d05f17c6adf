"""`core/jit/simd.py` as Numba's public interface allows it, for `compiled.py` to compare with."""

import operator
from typing import NamedTuple

import numpy as np
from numba.extending import overload

from mhe_traffic.core.jit.buffers import allocation_free

SIMD_WIDTH = 4


class Vector(NamedTuple):
    a: float
    b: float
    c: float
    d: float


@allocation_free(forceinline=True)
def load(array, index):
    flat, i = array.flat, np.uintp(index)
    return Vector(flat[i], flat[i + np.uintp(1)], flat[i + np.uintp(2)], flat[i + np.uintp(3)])


@allocation_free(forceinline=True)
def store(array, index, vector):
    flat, i = array.flat, np.uintp(index)
    flat[i] = vector.a
    flat[i + np.uintp(1)] = vector.b
    flat[i + np.uintp(2)] = vector.c
    flat[i + np.uintp(3)] = vector.d


@allocation_free(forceinline=True)
def repeated(value):
    return Vector(value, value, value, value)


@allocation_free(forceinline=True)
def summed(vector):
    return (vector.a + vector.c) + (vector.b + vector.d)


def _define(operation):
    @overload(operation, jit_options={"forceinline": True, "fastmath": {"contract"}, "_nrt": False})
    def _(x, y):
        if getattr(x, "instance_class", None) is Vector:
            return lambda x, y: Vector(
                operation(x.a, y.a), operation(x.b, y.b), operation(x.c, y.c), operation(x.d, y.d)
            )
        return None


for _operation in operator.add, operator.sub, operator.mul:
    _define(_operation)
