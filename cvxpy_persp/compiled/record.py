"""Named state that Python and compiled kernels share.

A record is a table of eight-byte slots, one for each annotated field: a number, or the address of
an array or of another record. A kernel receives the table's address, so a call passes one word
however much state there is, counts no references, and compiles several times faster than it does
with tuples of arrays.

Inside a kernel an array field is a bare pointer: it can be indexed, but has no length and no
slices, and only Python can replace it. As plain Python the same code runs on the NumPy arrays
themselves, with bounds checks, and either form can carry on where the other stopped.
"""

import ctypes
import inspect
import zlib
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

NUMBERS = (int, float, bool)
INTEGERS = (int, np.integer, np.bool_)  # what an int field or argument takes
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


def wrong_type(place: str, wanted: str, value: Any) -> TypeError:
    found = f"{value.dtype}[]" if isinstance(value, np.ndarray) else type(value).__name__
    return TypeError(f"{place} takes {wanted}, not {found}")


def _address(array: Any) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # a fifth of the time
    except (TypeError, ValueError):  # it is read-only, or empty
        return int(array.ctypes.data)


class _Field:
    def __init__(self, owner: type, name: str, slot: int, kind: Any) -> None:
        self.name, self.slot, self.kind = name, slot, kind
        self.dtype = np.dtype(ARRAYS[kind]) if kind in ARRAYS else None
        self.is_whole = ARRAYS.get(kind) == "int64"
        self.refusal = partial(wrong_type, f"{owner.__name__}.{name}", type_name(kind))


class _Number(_Field):
    """A field whose value lives in the table, so that kernels can change it."""

    def __get__(self, record: "Record", owner: type) -> Any:
        if self.kind is float:
            value = record._reals[self.slot]
            return np.float64(value) if in_kernel.get() else value
        return self.kind(record._words[self.slot])

    def store(self, record: "Record", value: Any) -> None:
        if self.kind is float:
            record._reals[self.slot] = float(value)
        elif isinstance(value, INTEGERS) or in_kernel.get():  # a kernel casts, as its machine code
            record._words[self.slot] = int(value)
        else:
            raise self.refusal(value)


class _Reference(_Field):
    """A field that holds an array or a record alive, and publishes its address."""

    def store(self, record: "Record", value: Any) -> None:
        if self.dtype is not None:
            value = np.asarray(value)
            if self.is_whole and value.dtype.kind not in "biu" and value.size:
                raise self.refusal(value)
            value = np.ascontiguousarray(value, self.dtype).ravel()
            record._words[self.slot] = _address(value)
        elif isinstance(value, self.kind):
            record._words[self.slot] = value._address
        else:
            raise self.refusal(value)
        record.__dict__[self.name] = value


class Record:
    """Subclass it and annotate the fields. Numbers start at zero; set every other field.

    Any other attribute must be listed in `python_only`. Kernels do not see it.
    """

    layout_name: ClassVar[str]
    python_only: ClassVar[tuple[str, ...]] = ()
    _fields: ClassVar[dict[str, _Number | _Reference]]
    _address: int
    _words: Any
    _reals: Any

    def __init_subclass__(cls) -> None:
        if any(issubclass(base, Record) for base in cls.__bases__ if base is not Record):
            raise TypeError(f"{cls.__name__} would pass for its base class, whose layout it lacks")
        kinds = inspect.get_annotations(cls, eval_str=True)
        cls._fields = {}
        for slot, (name, kind) in enumerate(kinds.items()):
            cls._fields[name] = (_Number if kind in NUMBERS else _Reference)(cls, name, slot, kind)
            if kind in NUMBERS:
                setattr(cls, name, cls._fields[name])
        # The layout is in the name, so that no cached kernel meets a record of another shape.
        layout = [(name, type_name(kind)) for name, kind in kinds.items()]
        cls.layout_name = f"{cls.__name__}_{zlib.crc32(repr(layout).encode()):08x}"
        LAYOUTS[cls.layout_name] = kinds

    def __init__(self) -> None:
        table = np.zeros(len(self._fields), np.int64)
        reals = table.view(np.float64)
        vars(self).update(_address=_address(table), _words=table.data, _reals=reals.data)

    def copied(self, made: dict[int, Any] | None = None) -> Self:
        """With arrays and records of its own. What two fields shared, their copies share."""
        made = {} if made is None else made
        twin = made[id(self)] = object.__new__(type(self))
        Record.__init__(twin)
        twin._words[:] = self._words
        for name, value in vars(self).items():
            if name in self._fields:
                if id(value) not in made:
                    made[id(value)] = (
                        value.copied(made) if isinstance(value, Record) else value.copy()
                    )
                setattr(twin, name, made[id(value)])
        return twin

    if not TYPE_CHECKING:  # or else mypy would allow every name

        def __setattr__(self, name: str, value: Any) -> None:
            if field := self._fields.get(name):
                field.store(self, value)
            elif name in self.python_only:
                self.__dict__[name] = value
            else:
                raise AttributeError(f"{type(self).__name__} has no field {name}")
