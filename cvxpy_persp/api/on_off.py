"""`on_off`: the binaries and rows of a variable that is zero, or else within a range of sizes."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api.user_errors import InputError


def on_off(x: Any, most: Any, least: Any = 0) -> tuple[cp.Variable, list[Any]]:
    """A boolean Variable `on` of x's shape, and plain CVXPY constraints that say:

    x is 0 where `on` is 0, and otherwise `least <= abs(x) <= most`.

    x is any affine expression, of either sign. `most` and `least` are numbers, arrays or
    Parameters that broadcast to its shape.
    """
    x = cp.Expression.cast_to_const(x)
    if not x.is_affine() or x.is_complex():
        raise InputError("cvxpy-persp: on_off takes a real, affine expression.")
    most, least = _size("most", most, x.shape), _size("least", least, x.shape)
    on = cp.Variable(x.shape, boolean=True, name="on")
    above, below = cp.multiply(most, on), cp.multiply(least, on)
    if x.is_nonneg() or x.is_nonpos():
        size = x if x.is_nonneg() else -x
        return on, [size <= above] + [size >= below] * (not least.is_zero())
    if least.is_zero():
        return on, [x <= above, -x <= above]
    # Each side has its own binary. With on - up for one, a large `most` would round `least` away.
    up, down = (cp.Variable(x.shape, boolean=True, name=name) for name in ("up", "down"))
    highest = cp.multiply(most, up) - cp.multiply(least, down)
    lowest = cp.multiply(least, up) - cp.multiply(most, down)
    return on, [x <= highest, x >= lowest, up + down == on]


def _size(name: str, given: Any, shape: tuple[int, ...]) -> Any:
    size = given if isinstance(given, cp.Expression) else cp.Constant(np.asarray(given, float))
    values = 0.0 if size.parameters() or not size.is_constant() else size.value
    if not (size.is_constant() and np.isfinite(values).all() and np.min(values, initial=0) >= 0):
        raise InputError(f"cvxpy-persp: on_off needs `{name}` to be finite data, and not negative.")
    ends = zip(size.shape[::-1], shape[::-1], strict=False)
    if size.ndim > len(shape) or any(own not in (1, full) for own, full in ends):
        raise InputError(f"cvxpy-persp: `{name}` has the shape {size.shape}, and x has {shape}.")
    return size
