"""The machine code of a part of the package: a folder or a module, such as "engines.simplex"."""

import functools
import importlib.util
import pkgutil
from collections.abc import Iterator
from types import ModuleType

from cvxpy_persp.compiled import failure
from cvxpy_persp.compiled.jit import Entry

_PACKAGE = "cvxpy_persp"


@functools.cache
def entries(part: str = "") -> tuple[Entry, ...]:
    """Those that the part defines, and by default all."""
    return tuple(
        value
        for module in _modules(f"{_PACKAGE}.{part}" if part else _PACKAGE)
        for value in vars(module).values()
        if isinstance(value, Entry) and value.py_func.__module__ == module.__name__
    )


def _modules(name: str) -> Iterator[ModuleType]:
    if name == __package__:  # it defines no kernels, and some of its modules import numba
        return
    module = importlib.import_module(name)
    yield module
    if not hasattr(module, "__path__"):
        return
    # From Python 3.13, `invalidate_caches` drops a zip file's index, and `pkgutil` fails until a
    # search has read it again.
    importlib.util.find_spec(f"{name}.__init__")
    for inner in pkgutil.iter_modules(module.__path__, f"{name}."):
        # Kernels live in folders. A module at the top, such as `torch`, may need an extra.
        if inner.ispkg or name != _PACKAGE:
            yield from _modules(inner.name)


_known_at_hand: set[str] = set()


def is_at_hand(part: str) -> bool:
    """Whether the part would run at full speed. If not, it is compiled in the background.

    This neither compiles nor, as a rule, imports numba.
    """
    if part not in _known_at_hand or failure.reason:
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
