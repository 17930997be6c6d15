"""numba, set up to keep each kernel on disk as soon as it is compiled.

A compilation that is cut short therefore loses only the kernels that it was in the middle of.

This needs private hooks of numba. Without those of its cache, each process compiles for itself.
Without any other, an exception leaves the entry to run as plain Python.
"""

import contextlib
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import numba
from numba.core import caching, compiler, serialize

from cvxpy_persp.compiled import cache, fingerprint
from cvxpy_persp.compiled.jit import unregistered
from cvxpy_persp.compiled.lowering import OPTIONS, argument_type
from cvxpy_persp.compiled.record import ARRAYS

cache_faults: list[str] = []


def machine_code(entry: Any) -> Callable[..., Any]:
    """The entry's compiled form, from the cache if it is there."""
    _register(entry)
    if cache_faults:  # so `load_overload` may never be called
        _register_all()
    direct = entry.dispatcher.compile(_declared(entry))
    # The dispatcher checks the types of arrays, at the price of a few microseconds a call.
    return entry.dispatcher if any(kind in ARRAYS for kind in entry.kinds) else direct


@contextlib.contextmanager
def _optional_caching() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cache_faults.append(f"kernels cannot be cached with numba {numba.__version__}: {error!r}")


def _register_all() -> None:
    while unregistered:
        _register(unregistered.pop())


def _register(marked: Any) -> None:
    """Give a kernel or an entry the dispatcher that numba then sees in its place."""
    if hasattr(marked, "dispatcher"):
        return
    is_entry = marked is not marked.py_func
    dispatcher = numba.njit(no_cpython_wrapper=not is_entry, **OPTIONS)(marked.py_func)
    with _optional_caching():
        if "_cache" not in vars(dispatcher):  # where cache=True puts numba's own
            raise AttributeError("a dispatcher has no _cache")
        dispatcher._cache = _KernelCache(marked)
    resolve = dispatcher.get_call_template

    def resolve_without_literals(args: Any, keywords: Any) -> Any:
        # numba would compile a separate copy for each constant that a caller passes.
        plain = numba.types.unliteral
        return resolve(tuple(map(plain, args)), {k: plain(v) for k, v in keywords.items()})

    dispatcher.get_call_template = resolve_without_literals
    marked.dispatcher, marked._numba_type_ = dispatcher, numba.types.Dispatcher(dispatcher)


class _KernelCache(caching.NullCache):
    def __init__(self, marked: Any) -> None:
        self._marked = marked

    def _name(self, signature: Any) -> str:
        marked = self._marked
        if marked is not marked.py_func and signature == _declared(marked):
            return str(marked.file_name)
        return fingerprint.file_name(marked.py_func, ["as called", *map(str, signature)])

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        # numba's own cache first imports all that a compilation needs, which loading does not.
        if payload := cache.read(self._name(signature)):
            with _optional_caching():
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        _register_all()  # a compilation follows, which may call any of them
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with _optional_caching():
            cache.write(self._name(signature), serialize.dumps(compiled._reduce()))


def _declared(entry: Any) -> tuple[Any, ...]:
    return tuple(map(argument_type, entry.kinds))
