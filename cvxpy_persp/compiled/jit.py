"""The decorators that mark kernels, and the choice between their machine code and their Python."""

import inspect
import os
import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property, partial, update_wrapper
from typing import Any, TypeVar, cast

from cvxpy_persp.compiled import background, cache, interpreter
from cvxpy_persp.compiled.record import ARRAYS, INTEGERS, NUMBERS, type_name, wrong_type
from cvxpy_persp.compiled.stopwatch import compilation

Function = TypeVar("Function", bound=Callable[..., Any])

IS_DISABLED = os.environ.get("NUMBA_DISABLE_JIT", "0") != "0"
# Seconds of plain Python after which a process waits for the compiler. Python is some hundred
# times slower, so a model that needs longer would not finish much before the compiler does.
PATIENCE = 8.0

# Every kernel and entry that `compiler` has not yet made known to numba.
unregistered: list[Any] = []
_without_machine_code = threading.RLock()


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
        self._ready: Any = partial(interpreter.run, function) if IS_DISABLED else None
        unregistered.append(self)

    def __call__(self, *arguments: Any) -> Any:
        for at, allowed in self._checks:
            if not isinstance(arguments[at], allowed):
                place = f"argument {at} of {self.py_func.__name__}"
                raise wrong_type(place, self._type_names[at], arguments[at])
        if self._ready is None:
            # One thread at a time, as in Python anyway, so that the stopwatch stays simple.
            with _without_machine_code:
                if not self.is_at_hand() and compilation.seconds < PATIENCE:
                    self.request()
                    with compilation.running():
                        return interpreter.run(self.py_func, *arguments)
                self.load()
        return self._ready(*arguments)

    @cached_property
    def file_name(self) -> str:
        return cache.file_name(self.py_func, self._type_names)

    def is_cached(self) -> bool:
        return cache.read(self.file_name) is not None

    def is_at_hand(self) -> bool:
        return self._ready is not None or waits_for_compiler() or self.is_cached()

    def request(self) -> None:
        """Have it compiled in the background."""
        background.request(f"{self.py_func.__module__}:{self.py_func.__name__}", self.file_name)

    def load(self) -> None:
        """Get the machine code from the cache, or else wait for the compiler."""
        if self._ready is None:
            with _without_machine_code, compilation.running():
                from cvxpy_persp.compiled import compiler

                with nullcontext() if self.is_cached() else background.suspended():
                    self._ready = compiler.machine_code(self)
