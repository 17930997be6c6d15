"""Named state that Python and compiled kernels share.

A record is a table of eight-byte slots, one for each annotated field: a number, or the address of
an array or of another record. A kernel receives the table's address, so a call passes one word
however much state there is, counts no references, and compiles several times faster than it does
with tuples of arrays.

Inside a kernel an array field is a bare pointer: it can be indexed, but has no length and no
slices, and only Python can replace it. As plain Python the same code runs on the NumPy arrays
themselves, with bounds checks, and either form can carry on where the other stopped.
"""

import inspect
import zlib
from contextvars import ContextVar
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

NUMBERS = (int, float, bool)
ARRAYS: dict[Any, str] = {NDArray[np.float64]: "float64", NDArray[np.int64]: "int64"}

# For each `layout_name`, the annotation of each field, in the order of the slots.
LAYOUTS: dict[str, dict[str, Any]] = {}
in_kernel = ContextVar("in_kernel", default=False)  # see `interpreter`


def type_name(kind: Any) -> str:
    """A name for an annotation, which is the same in every process."""
    if kind in ARRAYS:
        return f"{ARRAYS[kind]}[]"
    if kind in NUMBERS:
        return str(kind.__name__)
    if isinstance(kind, type) and issubclass(kind, Record):
        return kind.layout_name
    raise TypeError(f"kernels take int, float, bool, Floats, Ints and records, but not {kind}")


class _Number:
    """A field whose value lives in the table, so that kernels can change it."""

    def __init__(self, slot: int, kind: type) -> None:
        self.slot, self.kind = slot, kind

    def __get__(self, record: "Record", owner: type) -> Any:
        if self.kind is float:
            value = record._reals[self.slot]
            return np.float64(value) if in_kernel.get() else value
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

    layout_name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        fields = inspect.get_annotations(cls, eval_str=True)
        for slot, (name, kind) in enumerate(fields.items()):
            field = (
                _Number(slot, kind) if kind in NUMBERS else _Reference(slot, name, ARRAYS.get(kind))
            )
            setattr(cls, name, field)
        # The layout is in the name, so that no cached kernel meets a record of another shape.
        layout = [(name, type_name(kind)) for name, kind in fields.items()]
        cls.layout_name = f"{cls.__name__}_{zlib.crc32(repr(layout).encode()):08x}"
        LAYOUTS[cls.layout_name] = fields

    def __init__(self) -> None:
        table = np.zeros(len(LAYOUTS[self.layout_name]), np.int64)
        self._address = table.ctypes.data
        self._words: Any = table.data
        self._reals: Any = table.view(np.float64).data
