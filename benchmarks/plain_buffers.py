"""`core/jit/buffers.py` on Numba's `structref`, for `compiled.py` to compare with.

A `structref` counts references, so its kernels must too. Only a `Scalar` needs Numba's internals.
"""

from dataclasses import fields
from functools import cached_property, partial

import numba
from numba.core import types
from numba.experimental import structref
from numba.extending import lower_getattr_generic, lower_setattr_generic

from mhe_traffic.core.jit import buffers
from mhe_traffic.core.jit.kernels import kernel


class _Type(types.StructRef):
    @property
    def mangling_args(self):
        return "Buffers", ()


structref.default_manager.register(_Type, structref.models.StructRefModel)
structref.define_boxing(_Type, structref.StructRefProxy)


@buffers.infer_getattr
class _Fields(buffers.AttributeTemplate):
    key = _Type

    def generic_resolve(self, kind, name):
        members = kind.field_dict
        return members[f"scalar_{name}"].dtype if f"scalar_{name}" in members else members.get(name)


def _payload(context, builder, kind, value):
    return structref._Utils(context, builder, kind).get_data_struct(value)


def _cell(context, builder, kind, value, name):
    array = getattr(_payload(context, builder, kind, value), f"scalar_{name}")
    return context.make_array(kind.field_dict[f"scalar_{name}"])(context, builder, array).data


@lower_getattr_generic(_Type)
def _get(context, builder, kind, value, name):
    buffers.leave_loops_alone(builder)
    if f"scalar_{name}" in kind.field_dict:
        dtype = kind.field_dict[f"scalar_{name}"].dtype
        return context.unpack_value(builder, dtype, _cell(context, builder, kind, value, name))
    member = getattr(_payload(context, builder, kind, value), name)
    context.nrt.incref(builder, kind.field_dict[name], member)
    return member


@lower_setattr_generic(_Type)
def _set(context, builder, signature, values, name):
    kind, given = signature.args
    if f"scalar_{name}" in kind.field_dict:
        dtype = kind.field_dict[f"scalar_{name}"].dtype
        cell = _cell(context, builder, kind, values[0], name)
        context.pack_value(builder, dtype, context.cast(builder, values[1], given, dtype), cell)
    else:
        context.nrt.incref(builder, given, values[1])
        setattr(_payload(context, builder, kind, values[0]), name, values[1])


def _members(owner):
    members = {field.name: getattr(owner, field.name) for field in fields(owner)}
    return members | {f"scalar_{name}": cell for name, cell in owner._cells().items()}


def _numba_type(owner):
    return _Type([(name, numba.typeof(value)) for name, value in _members(owner).items()])


_CONSTRUCTORS = {}


def _meminfo(owner):
    kind, members = owner._numba_type_, _members(owner)
    if kind not in _CONSTRUCTORS:
        body = "".join(f"    made.{name} = {name}\n" for name in members)
        names = {"new": structref.new, "kind": kind}
        exec(f"def make({', '.join(members)}):\n    made = new(kind)\n{body}    return made", names)
        _CONSTRUCTORS[kind] = numba.njit(names["make"])
    return _CONSTRUCTORS[kind](*members.values())._meminfo


def _entry(function=None, **options):
    if function is None:
        return partial(_entry, **options)
    compiled = kernel(function, fastmath={"contract"}, **options)
    template = compiled.get_call_template
    compiled.get_call_template = lambda given, named: template(tuple(map(types.unliteral, given)), named)
    return compiled


def install():
    for name, function in ("_numba_type_", _numba_type), ("_meminfo", _meminfo):
        attribute = cached_property(function)
        attribute.__set_name__(buffers.Buffers, name)
        setattr(buffers.Buffers, name, attribute)
    buffers.allocation_free_entry = _entry
    buffers.allocation_free = partial(_entry, no_cpython_wrapper=True)
