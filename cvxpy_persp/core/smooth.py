"""The smooth convex functions of one number, in one table.

Each formula takes a number inside a kernel, and an array outside one. q is a power's exponent.

    function   f(r)              domain    slopes
    POWER      |r|^q, q > 1      all       all
    ROOT       -r^q, 0 < q < 1   r >= 0    v < 0
    INVERSE    r^q, q < 0        r > 0     v < 0
    LOG        -log r            r > 0     v < 0
    ENTROPY    r log r           r >= 0    all
    EXP        e^r               all       v > 0
    LOGISTIC   log(1 + e^r)      all       0 < v < 1

The perspective of f is  s f(r / s),  for s >= 0. Its tangents are  v r - f*(v) s.
"""

import math
from typing import Any

import numpy as np

from cvxpy_persp.compiled.jit import kernel

POWER, ROOT, INVERSE, LOG, ENTROPY, EXP, LOGISTIC = range(7)

_TINY = 1e-300
_MOST_STEPS, _LAST_STEP = 100, 1e-9  # of Newton's method, whose next step would be the square


@kernel
def needs_positive(function: int) -> bool:
    return ROOT <= function <= ENTROPY


@kernel
def slopes(function: int) -> tuple[float, float]:
    """The ends of the range of f', which is the domain of the conjugate."""
    if function == POWER or function == ENTROPY:
        return -math.inf, math.inf
    if function == EXP or function == LOGISTIC:
        return 0.0, math.inf if function == EXP else 1.0
    return -math.inf, 0.0


@kernel
def value(function: int, q: float, r: Any) -> Any:
    """NaN or infinite outside the domain."""
    if function == POWER:
        return np.abs(r) ** q
    if function == ROOT or function == INVERSE:
        return -np.sign(q) * np.sqrt(r) ** (2 * q)
    if function == LOG:
        return -np.log(r)
    if function == ENTROPY:
        return r * np.log(r + _TINY)
    return np.exp(r) if function == EXP else np.maximum(r, 0.0) + np.log1p(np.exp(-np.abs(r)))


@kernel
def slope(function: int, q: float, r: Any) -> Any:
    if function == POWER:
        return q * np.sign(r) * np.abs(r) ** (q - 1)
    if function == ROOT or function == INVERSE:
        return -abs(q) * r ** (q - 1)
    if function == LOG:
        return -1.0 / r
    if function == ENTROPY:
        return np.log(r + _TINY) + 1.0
    return np.exp(r) if function == EXP else 1.0 / (1.0 + np.exp(-r))


@kernel
def curvature(function: int, q: float, r: Any) -> Any:
    if function <= INVERSE:
        return abs(q * (q - 1)) * np.abs(r) ** (q - 2)
    if function == LOG or function == ENTROPY:
        return 1.0 / (r * r if function == LOG else r)
    return np.exp(r) if function == EXP else 0.25 / np.cosh(r / 2) ** 2


@kernel
def argument(function: int, q: float, v: Any) -> Any:
    """The r at which f has the slope v."""
    if function <= INVERSE:
        size = np.abs(v / q) ** (1 / (q - 1))
        return np.sign(v) * size if function == POWER else size
    if function == LOG:
        return -1.0 / v
    if function == ENTROPY:
        return np.exp(v - 1.0)
    return np.log(v) if function == EXP else np.log(v) - np.log1p(-v)


@kernel
def conjugate(function: int, q: float, v: Any) -> Any:
    """f*(v), the most of  v r - f(r).  Past the range of the slopes it is NaN or infinite."""
    if function == POWER:
        return (q - 1) * np.abs(v / q) ** (q / (q - 1))
    if function == ROOT or function == INVERSE:
        return np.sign(q) * (1 - q) * np.sqrt(-v / abs(q)) ** (2 * q / (q - 1))
    if function == LOG:
        return -1.0 - np.log(-v)
    if function == ENTROPY:
        return np.exp(v - 1.0)
    if function == EXP:
        return value(ENTROPY, q, v) - v
    # With `value`, the compiler may add its tiny number to the 1, where it is lost.
    logarithms = np.log(np.maximum(v, _TINY)), np.log(np.maximum(1.0 - v, _TINY))
    return v * logarithms[0] + (1.0 - v) * logarithms[1] + 0.0 * np.sqrt(v * (1.0 - v))


@kernel
def perspective(function: int, q: float, r: float, s: float) -> float:
    """At s = 0 it is r times the slope that f has far out."""
    if s > 0.0:
        return float(s * value(function, q, r / s))
    least, most = slopes(function)
    return math.nan if s != 0.0 else 0.0 if r == 0.0 else r * (most if r > 0.0 else least)


@kernel
def minimiser(function: int, q: float, weight: float, square: float, pull: float) -> float:
    """The r with the least  weight f(r) + square r^2 / 2 - pull r.  It may be infinite."""
    least, most = slopes(function)
    low, high = 0.0 if needs_positive(function) else -math.inf, math.inf
    is_a_slope = weight > 0.0 and least * weight < pull < most * weight
    if square == 0.0 and not is_a_slope:
        return low if pull < 0.0 or (pull == 0.0 and most > 0.0) else high
    if weight == 0.0:
        return max(pull / square, low)
    if function == LOG:  # the positive root of  square r^2 - pull r - weight
        root = math.sqrt(pull * pull + 4 * square * weight)
        return (root + pull) / (2 * square) if pull > 0.0 else 2 * weight / (root - pull)
    r = argument(function, q, pull / weight) if is_a_slope else pull / square
    if square == 0.0 or (r == 0.0 and function <= ENTROPY and is_a_slope):
        return float(r)
    r = r if low < r < high else max(pull / square, 1.0)
    for _ in range(_MOST_STEPS):
        # Newton's step in r. Where f bends more, also that in the slope which the square leaves it.
        v, bend = (pull - square * r) / weight, weight * curvature(function, q, r)
        other = (pull - weight * slope(function, q, r)) / square
        step = (other - r) / (1.0 + bend / square)
        if bend > square and least < v < most:
            at_v = argument(function, q, v)
            in_v = (at_v - r) / (1.0 + square / (weight * curvature(function, q, at_v)))
            # Either step is short far from the root, if f is nearly flat or nearly vertical there.
            other, step = (other, step) if abs(step) > abs(in_v) else (at_v, in_v)
        if abs(step) <= _LAST_STEP * abs(r) and abs(other - r) < math.inf:
            return float(r + step)
        low, high = (r, min(high, other)) if other > r else (max(low, other), r)
        if not low < r + step < high:
            step = _middle(low, high) - r
        r += step
    return float(r)


@kernel
def _middle(low: float, high: float) -> float:
    """Of a bracket that may be open, or span many powers of ten."""
    if high - low == math.inf:
        return low + 1.0 + abs(low) if high == math.inf else high - 1.0 - abs(high)
    if low * high > 0.0:
        return math.copysign(math.sqrt(low * high), low)
    return 0.0 if low < 0.0 < high else 1e-3 * (low + high)
