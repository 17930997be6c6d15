"""Kernels as plain Python, with the arithmetic of their machine code.

There 1 / 0 is infinite and the root of -1 is NaN, and kernels rely on it. Python's floats raise an
exception instead. So a copy of each kernel is run in which every float is NumPy's.
"""

import math
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from cvxpy_persp.compiled.record import in_kernel

_MAY_RAISE = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt")
_MATH = SimpleNamespace(**(vars(math) | {name: getattr(np, name) for name in _MAY_RAISE}))
_copies: dict[Any, Any] = {}


def run(function: Any, *arguments: Any) -> Any:
    token = in_kernel.set(True)
    try:
        with np.errstate(all="ignore"):
            value = _copy(function)(*map(_as_numpy, arguments))
    finally:
        in_kernel.reset(token)
    return value.item() if isinstance(value, np.generic) and not in_kernel.get() else value


def _as_numpy(value: Any) -> Any:
    return np.float64(value) if isinstance(value, float) else value


def _copy(function: Any) -> Any:
    if function not in _copies:
        code = function.__code__
        code = code.replace(co_consts=tuple(map(_as_numpy, code.co_consts)))
        scope = dict(function.__globals__)
        # Listed before its callees are, since a name that it uses may lead back to it.
        _copies[function] = FunctionType(
            code, scope, None, function.__defaults__, function.__closure__
        )
        scope.update(_stand_ins(function.__globals__, code.co_names))
    return _copies[function]


def _stand_ins(scope: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """For those of the names that the scope defines."""

    def stand_in(value: Any) -> Any:
        if isinstance(value, ModuleType) and value.__name__.startswith("cvxpy_persp."):
            return SimpleNamespace(**_stand_ins(vars(value), names))
        if isinstance(value, FunctionType) and hasattr(value, "py_func"):
            return _copy(value)
        return _MATH if value is math else _as_numpy(value)

    return {name: stand_in(scope[name]) for name in names if name in scope}
