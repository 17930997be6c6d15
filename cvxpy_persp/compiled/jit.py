"""The decorators that compile kernels, and the cache that keeps them."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from cvxpy_persp.compiled.cache import KernelCache
from cvxpy_persp.compiled.stopwatch import compilation

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no runtime. They may reorder sums, which vectorises them,
# but must honour infinities.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    if numba.config.DISABLE_JIT:
        return function
    compiled = numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)
    resolve = compiled.get_call_template

    def resolve_without_literals(args: Any, keywords: Any) -> Any:
        # numba would compile a separate copy for each constant that a caller passes.
        return resolve(tuple(map(numba.types.unliteral, args)), keywords)

    compiled.get_call_template = resolve_without_literals
    return cast(Function, compiled)


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    if numba.config.DISABLE_JIT:
        return function
    compiled = numba.njit(**_OPTIONS)(function)
    compiled._cache = KernelCache(function)  # where cache=True puts numba's own
    return cast(Function, compiled)


class _CompilationNotice(event.Listener):
    """Tells the user why the first solve pauses, and stops the solve's clock meanwhile."""

    def __init__(self) -> None:
        self._told: set[str] = set()

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__
        if not module.startswith("cvxpy_persp."):
            return
        compilation.enter()
        part = "branch and bound" if ".integer." in module else "the simplex engine"
        if part not in self._told and "branch and bound" not in self._told:
            self._told.add(part)
            print(f"cvxpy-persp: compiling {part}. This happens once.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"].py_func.__module__.startswith("cvxpy_persp."):
            compilation.leave()


event.register("numba:compile", _CompilationNotice())
