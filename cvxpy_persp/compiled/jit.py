"""The decorators that mark kernels, and the choice between their machine code and their Python."""

import inspect
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial, update_wrapper
from typing import Any, TypeVar, cast

from cvxpy_persp.compiled import background, cache, failure, fingerprint, interpreter, stopwatch
from cvxpy_persp.compiled.record import ARRAYS, INTEGERS, NUMBERS, type_name, wrong_type
from cvxpy_persp.compiled.stopwatch import compilation

Function = TypeVar("Function", bound=Callable[..., Any])

# Seconds of plain Python after which a process waits for the compiler. Python is some hundred
# times slower, so a model that needs longer would not finish much before the compiler does.
PATIENCE = 8.0

# Every kernel and entry that `compiler` has not yet made known to numba.
unregistered: list[Any] = []
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # a fork must not inherit it, or numba's, from another thread
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@contextmanager
def _without_machine_code() -> Iterator[None]:
    """One thread at a time, as in Python anyway. A wait for another is lost time too."""
    with stopwatch.of_this_thread().running(), _lock, compilation.running():
        yield


def is_disabled() -> bool:
    """Whether numba's JIT is off. It is slow to import, so it is asked only if it may say yes."""
    has_settings = "NUMBA_DISABLE_JIT" in os.environ or os.path.exists(".numba_config.yaml")
    if not has_settings and "numba" not in sys.modules:
        return False
    try:
        from numba import config

        return bool(config.DISABLE_JIT)
    except Exception:  # `Entry.load` will say why
        return False


def waits_for_compiler() -> bool:
    """Tests and benchmarks ask for this, so that they do not depend on the state of the cache."""
    return os.environ.get("CVXPY_PERSP_COMPILE") == "wait"


def kernel(function: Function) -> Function:
    """Mark a function that other kernels call. From Python it stays plain Python."""
    function.py_func = function  # type: ignore[attr-defined]
    unregistered.append(function)
    return function


def entry(function: Function) -> Function:
    """Mark a function that Python calls. Its annotations are its signature."""
    return cast(Function, Entry(function))


class Entry:
    """Runs its machine code if that is at hand, and else its Python while a child compiles it."""

    def __init__(self, function: Any) -> None:
        update_wrapper(self, function)
        self.py_func = function
        annotations = inspect.get_annotations(function, eval_str=True)
        self.kinds = [annotations.get(name) for name in inspect.signature(function).parameters]
        self._type_names = [type_name(kind) for kind in self.kinds]
        # Machine code would take any object's address for a record, and truncate a float to an int.
        self._checks: list[tuple[int, Any]] = [
            (at, INTEGERS if kind is int else kind)
            for at, kind in enumerate(self.kinds)
            if kind is int or not (kind in NUMBERS or kind in ARRAYS)
        ]
        self._ready: Any = None
        self.has_failed = False  # to compile, so that it stays plain Python
        unregistered.append(self)

    def __call__(self, *arguments: Any) -> Any:
        for at, allowed in self._checks:
            if not isinstance(arguments[at], allowed):
                place = f"argument {at} of {self.py_func.__name__}"
                raise wrong_type(place, self._type_names[at], arguments[at])
        if self._ready is None:
            with _without_machine_code():
                if not self.is_at_hand() and compilation.seconds < PATIENCE:
                    self.request()
                    return interpreter.run(self.py_func, *arguments)
                self.load()
        return self._ready(*arguments)

    @cached_property
    def file_name(self) -> str:
        return fingerprint.file_name(self.py_func, self._type_names)

    def is_cached(self) -> bool:
        return cache.read(self.file_name) is not None

    def is_at_hand(self) -> bool:
        if self._ready is not None:
            return not self.has_failed
        return waits_for_compiler() or self.is_cached() or is_disabled()

    def request(self) -> None:
        """Have it compiled in the background."""
        if not self.has_failed:
            background.request(self.file_name)

    def load(self) -> None:
        """Get the machine code from the cache, or else wait for the compiler."""
        if self._ready is None:
            with _without_machine_code():
                if self._ready is None and (fault := self._compile()):
                    failure.report(fault)

    def _compile(self) -> str | None:
        """Leaves the entry ready to run, whatever happens. Returns what went wrong."""
        as_python = partial(interpreter.run, self.py_func)
        if is_disabled():
            self._ready = as_python
            return None
        try:
            from cvxpy_persp.compiled import compiler

            if not self.is_cached():
                background.tell(
                    "waiting for the compiler. This happens once, and may take a minute."
                )
            self._ready = compiler.machine_code(self)
        except Exception as error:  # a new numba may break us in any way
            self._ready, self.has_failed = as_python, True
            details = "".join(traceback.format_exception_only(error))
            return f"numba could not compile {self.py_func.__name__}: {details}"
        return next(iter(compiler.cache_faults), None)
