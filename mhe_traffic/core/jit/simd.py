"""A SIMD vector holds four floats, for loops that are too short for the compiler to vectorise well.

Neither `load` nor `store` checks its index, which counts through the whole of a C-ordered array.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import lower_builtin, models, register_model, type_callable

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.jit.buffers import leave_loops_alone

SIMD_WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), SIMD_WIDTH)


def load(array: Array, index: int) -> Array:
    """Return four entries. They can be added, subtracted and multiplied."""
    return array.reshape(-1)[index : index + SIMD_WIDTH].copy()


def store(array: Array, index: int, vector: Array) -> None:
    """Write four entries."""
    array.reshape(-1)[index : index + SIMD_WIDTH] = vector


def repeated(value: float) -> Array:
    """Return a vector with the same value four times."""
    return np.full(SIMD_WIDTH, value)


def summed(vector: Array) -> float:
    """Return the sum of a vector's entries."""
    return float(vector.sum())


class _Vector(types.Type):
    pass


_NUMBA_VECTOR = _Vector("quad")
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
type_callable(load)(lambda _: lambda array, index: _NUMBA_VECTOR)
type_callable(store)(lambda _: lambda array, index, vector: types.none)
type_callable(repeated)(lambda _: lambda value: _NUMBA_VECTOR)
type_callable(summed)(lambda _: lambda vector: types.float64)


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    leave_loops_alone(builder)
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _VECTOR.as_pointer())


@lower_builtin(load, types.Array, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_pointer(context, builder, signature, values), align=8, typ=_VECTOR)


@lower_builtin(store, types.Array, types.Integer, _Vector)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _pointer(context, builder, signature, values), align=8)
    return context.get_dummy_value()


@lower_builtin(repeated, types.Float)
def _repeated(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
    vector = _VECTOR(None)
    for entry in range(SIMD_WIDTH):
        vector = builder.insert_element(vector, values[0], ir.IntType(32)(entry))
    return vector


@lower_builtin(summed, _Vector)
def _summed(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
    a, b, c, d = (builder.extract_element(values[0], ir.IntType(32)(entry)) for entry in range(SIMD_WIDTH))
    return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))


def _define(operation: Any, instruction: str) -> None:
    type_callable(operation)(
        lambda _: lambda first, second: _NUMBA_VECTOR if first == second == _NUMBA_VECTOR else None
    )
    lower_builtin(operation, _Vector, _Vector)(
        lambda _context, builder, _signature, values: getattr(builder, instruction)(
            *values, flags=["contract"]
        )
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
