"""The machine code of a part of the package: a folder or a module, such as "engines.simplex"."""

import functools
import importlib
from pathlib import Path

from cvxpy_persp.compiled.jit import Entry

_PACKAGE = Path(__file__).parents[1]


@functools.cache
def entries(part: str = "") -> tuple[Entry, ...]:
    """Those that the part defines, and by default all."""
    root, found = _PACKAGE.joinpath(*part.split(".")), []
    for path in sorted(root.rglob("*.py")) if root.is_dir() else [root.with_suffix(".py")]:
        if b"\n@entry" in path.read_bytes():  # other modules may need packages that are optional
            name = ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts)
            values = vars(importlib.import_module(name)).values()
            found += [v for v in values if isinstance(v, Entry) and v.py_func.__module__ == name]
    return tuple(found)


_known_at_hand: set[str] = set()


def is_at_hand(part: str) -> bool:
    """Whether the part would run at full speed. If not, it is compiled in the background.

    This neither compiles nor imports numba.
    """
    if part not in _known_at_hand:
        missing = [entry for entry in entries(part) if not entry.is_at_hand()]
        for entry in missing:
            entry.request()
        if missing:
            return False
        _known_at_hand.add(part)
    return True


def load(part: str = "") -> None:
    """Wait for the part's machine code: for work that is too long for plain Python."""
    for entry in entries(part):
        entry.load()
