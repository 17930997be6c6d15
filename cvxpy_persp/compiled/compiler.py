"""numba, set up to keep each kernel on disk as soon as it is compiled.

A compilation that is cut short therefore loses only the kernels that it was in the middle of.
"""

import pickle
from collections.abc import Callable
from typing import Any

import numba
from numba.core import caching, compiler, serialize

from cvxpy_persp.compiled import cache
from cvxpy_persp.compiled.jit import unregistered
from cvxpy_persp.compiled.lowering import OPTIONS, argument_type
from cvxpy_persp.compiled.record import ARRAYS


def machine_code(entry: Any) -> Callable[..., Any]:
    """The entry's compiled form, from the cache if it is there."""
    _register(entry)
    direct = entry.dispatcher.compile(_declared(entry))
    # The dispatcher checks the types of arrays, at the price of a few microseconds a call.
    return entry.dispatcher if any(kind in ARRAYS for kind in entry.kinds) else direct


def _register(marked: Any) -> None:
    """Give a kernel or an entry the dispatcher that numba then sees in its place."""
    if hasattr(marked, "dispatcher"):
        return
    is_entry = marked is not marked.py_func
    dispatcher = numba.njit(no_cpython_wrapper=not is_entry, **OPTIONS)(marked.py_func)
    dispatcher._cache = _KernelCache(marked)  # where cache=True puts numba's own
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
        return cache.file_name(marked.py_func, ["as called", *map(str, signature)])

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        # numba's own cache first imports all that a compilation needs, which loading does not.
        if payload := cache.read(self._name(signature)):
            return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        while unregistered:  # a compilation follows, which may call any of them
            _register(unregistered.pop())
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        cache.write(self._name(signature), serialize.dumps(compiled._reduce()))


def _declared(entry: Any) -> tuple[Any, ...]:
    return tuple(map(argument_type, entry.kinds))
