"""Four floats at once, for loops that are too short for the compiler to vectorise well by itself.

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
    """Four entries. They can be added, subtracted and multiplied."""
    return array.reshape(-1)[index : index + SIMD_WIDTH].copy()


def store(array: Array, index: int, quad: Array) -> None:
    array.reshape(-1)[index : index + SIMD_WIDTH] = quad


def repeated(value: float) -> Array:
    return np.full(SIMD_WIDTH, value)


def summed(quad: Array) -> float:
    return float(quad.sum())


class _Quad(types.Type):
    pass


_QUAD = _Quad("quad")
register_model(_Quad)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
type_callable(load)(lambda _: lambda array, index: _QUAD)
type_callable(store)(lambda _: lambda array, index, quad: types.none)
type_callable(repeated)(lambda _: lambda value: _QUAD)
type_callable(summed)(lambda _: lambda quad: types.float64)


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    leave_loops_alone(builder)
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _VECTOR.as_pointer())


@lower_builtin(load, types.Array, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_pointer(context, builder, signature, values), align=8, typ=_VECTOR)


@lower_builtin(store, types.Array, types.Integer, _Quad)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _pointer(context, builder, signature, values), align=8)
    return context.get_dummy_value()


@lower_builtin(repeated, types.Float)
def _repeated(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
    quad = _VECTOR(None)
    for lane in range(SIMD_WIDTH):
        quad = builder.insert_element(quad, values[0], ir.IntType(32)(lane))
    return quad


@lower_builtin(summed, _Quad)
def _summed(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
    a, b, c, d = (builder.extract_element(values[0], ir.IntType(32)(lane)) for lane in range(SIMD_WIDTH))
    return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))


def _define(operation: Any, instruction: str) -> None:
    type_callable(operation)(lambda _: lambda first, second: _QUAD if first == second == _QUAD else None)
    lower_builtin(operation, _Quad, _Quad)(
        lambda _context, builder, _signature, values: getattr(builder, instruction)(
            *values, flags=["contract"]
        )
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
