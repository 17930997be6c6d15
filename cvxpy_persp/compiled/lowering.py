"""How numba compiles kernels and records. A change to this file renews all machine code."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from cvxpy_persp.compiled.record import ARRAYS, LAYOUTS, Record

# Kernels allocate nothing, so they need no runtime. They may reorder sums, which vectorises them,
# but must honour infinities.
OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}

_NUMBERS: dict[Any, Any] = {int: types.int64, float: types.float64, bool: types.boolean}


class RecordType(types.Type):
    """The numba type of one subclass of Record."""

    @property
    def fields(self) -> dict[str, Any]:
        return LAYOUTS[self.name]


def numba_type(kind: Any) -> Any:
    """Of a field with this annotation."""
    if kind in ARRAYS:
        return types.CPointer(getattr(types, ARRAYS[kind]))
    return _NUMBERS[kind] if kind in _NUMBERS else RecordType(kind.layout_name)


def argument_type(kind: Any) -> Any:
    """Of an entry's argument with this annotation. Unlike a field, an array keeps its length."""
    return numba_type(kind).dtype[::1] if kind in ARRAYS else numba_type(kind)


@typeof_impl.register(Record)
def _type_of(record: Record, context: Any) -> Any:
    return RecordType(record.layout_name)


register_model(RecordType)(models.OpaqueModel)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record_type: Any, name: str) -> Any:
        kind = record_type.fields.get(name)
        return kind and numba_type(kind)


def _locate(context: Any, builder: Any, record_type: Any, table: Any, name: str) -> tuple[Any, Any]:
    """A typed pointer to the field's slot, and the type that the slot stores."""
    fields = record_type.fields
    slot, stored = (
        list(fields).index(name),
        numba_type(int if fields[name] is bool else fields[name]),
    )
    address = builder.gep(table, [ir.IntType(64)(8 * slot)])
    return builder.bitcast(address, context.get_value_type(stored).as_pointer()), stored


@lower_getattr_generic(RecordType)
def _read(context: Any, builder: Any, record_type: Any, table: Any, name: str) -> Any:
    pointer, stored = _locate(context, builder, record_type, table, name)
    value = builder.load(pointer)
    if not isinstance(stored, types.Number):
        # Addresses never change during a call, so LLVM may hoist this load out of loops.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return context.cast(builder, value, stored, numba_type(record_type.fields[name]))


@lower_setattr_generic(RecordType)
def _write(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    pointer, stored = _locate(context, builder, signature.args[0], args[0], name)
    if not isinstance(stored, types.Number):
        raise TypeError(f"a kernel cannot replace the field {name}")
    builder.store(context.cast(builder, args[1], signature.args[1], stored), pointer)


@unbox(RecordType)
def _unbox(record_type: Any, record: Any, boxer: Any) -> Any:
    address = boxer.pyapi.object_getattr_string(record, "_address")
    table = boxer.pyapi.long_as_voidptr(address)
    boxer.pyapi.decref(address)
    return NativeValue(table)
