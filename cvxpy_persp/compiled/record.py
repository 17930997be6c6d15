"""Named state that Python and compiled kernels share.

A record is a table of eight-byte slots, one for each annotated field: a number, or the address of
an array or of another record. A kernel receives the table's address, so a call passes one word
however much state there is, counts no references, and compiles several times faster than it does
with tuples of arrays.

Inside a kernel an array field is a bare pointer: it can be indexed, but has no length and no
slices, and only Python can replace it. With NUMBA_DISABLE_JIT=1 the same code runs on the NumPy
arrays themselves, with bounds checks.
"""

import inspect
import zlib
from typing import Any, ClassVar

import numpy as np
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
    unbox,
)
from numpy.typing import NDArray

_NUMBERS: dict[Any, Any] = {int: types.int64, float: types.float64, bool: types.boolean}
_ARRAYS: dict[Any, Any] = {NDArray[np.float64]: types.float64, NDArray[np.int64]: types.int64}

# For each record type by name: field -> (slot, numba type).
_LAYOUTS: dict[str, dict[str, tuple[int, Any]]] = {}


class _RecordType(types.Type):
    """The numba type of one subclass of Record."""


class _Number:
    """A field whose value lives in the table, so that kernels can change it."""

    def __init__(self, slot: int, kind: type) -> None:
        self.slot, self.kind = slot, kind

    def __get__(self, record: "Record", owner: type) -> Any:
        if self.kind is float:
            return record._reals[self.slot]
        return self.kind(record._words[self.slot])

    def __set__(self, record: "Record", value: Any) -> None:
        if self.kind is float:
            record._reals[self.slot] = float(value)
        else:
            record._words[self.slot] = int(value)


class _Reference:
    """A field that holds an array or a record alive, and publishes its address."""

    def __init__(self, slot: int, name: str, dtype: str | None) -> None:
        self.slot, self.name, self.dtype = slot, name, dtype

    def __set__(self, record: "Record", value: Any) -> None:
        if self.dtype is None:
            record._words[self.slot] = value._address
        else:
            value = np.ascontiguousarray(value, self.dtype).reshape(-1)
            record._words[self.slot] = value.ctypes.data
        record.__dict__[self.name] = value


class Record:
    """Subclass it and annotate the fields. Numbers start at zero; set every other field."""

    _numba_type_: ClassVar[Any]
    _slots: ClassVar[int]

    def __init_subclass__(cls) -> None:
        layout = {}
        for slot, (name, kind) in enumerate(inspect.get_annotations(cls).items()):
            if kind in _NUMBERS:
                layout[name] = slot, _NUMBERS[kind]
                setattr(cls, name, _Number(slot, kind))
            elif kind in _ARRAYS:
                layout[name] = slot, types.CPointer(_ARRAYS[kind])
                setattr(cls, name, _Reference(slot, name, _ARRAYS[kind].name))
            else:
                layout[name] = slot, kind._numba_type_
                setattr(cls, name, _Reference(slot, name, None))
        cls._slots = len(layout)
        # The layout is in the name, so that no cached kernel meets a record of another shape.
        stamp = zlib.crc32(repr(layout).encode())
        cls._numba_type_ = _RecordType(f"{cls.__name__}_{stamp:08x}")
        _LAYOUTS[cls._numba_type_.name] = layout

    def __init__(self) -> None:
        table = np.zeros(self._slots, np.int64)
        self._address = table.ctypes.data
        self._words: Any = table.data
        self._reals: Any = table.view(np.float64).data


register_model(_RecordType)(models.OpaqueModel)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, record_type: Any, name: str) -> Any:
        field = _LAYOUTS[record_type.name].get(name)
        return field and field[1]


def _locate(context: Any, builder: Any, record_type: Any, table: Any, name: str) -> tuple[Any, Any]:
    """A typed pointer to the field's slot, and the type that the slot stores."""
    slot, kind = _LAYOUTS[record_type.name][name]
    stored = types.int64 if kind == types.boolean else kind
    address = builder.gep(table, [ir.IntType(64)(8 * slot)])
    return builder.bitcast(address, context.get_value_type(stored).as_pointer()), stored


@lower_getattr_generic(_RecordType)
def _read(context: Any, builder: Any, record_type: Any, table: Any, name: str) -> Any:
    pointer, stored = _locate(context, builder, record_type, table, name)
    value = builder.load(pointer)
    if not isinstance(stored, types.Number):
        # Addresses never change during a call, so LLVM may hoist this load out of loops.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return context.cast(builder, value, stored, _LAYOUTS[record_type.name][name][1])


@lower_setattr_generic(_RecordType)
def _write(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    pointer, stored = _locate(context, builder, signature.args[0], args[0], name)
    if not isinstance(stored, types.Number):
        raise TypeError(f"a kernel cannot replace the field {name}")
    builder.store(context.cast(builder, args[1], signature.args[1], stored), pointer)


@unbox(_RecordType)
def _unbox(record_type: Any, record: Any, boxer: Any) -> Any:
    address = boxer.pyapi.object_getattr_string(record, "_address")
    table = boxer.pyapi.long_as_voidptr(address)
    boxer.pyapi.decref(address)
    return NativeValue(table)
