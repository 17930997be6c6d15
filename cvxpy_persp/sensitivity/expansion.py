"""The lines' values and the terms' slopes and bends at a point, and the Lagrangian's gradient."""

import math

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.core import smooth
from cvxpy_persp.core.arrays import Ints
from cvxpy_persp.core.program import NORM, PERSPECTIVE, SQUARE
from cvxpy_persp.core.tolerances import NOUGHT, ON_FACE, TINY
from cvxpy_persp.linalg.compressed import gather
from cvxpy_persp.linalg.vectors import clear, dot
from cvxpy_persp.sensitivity.conditions import DENOMINATOR, ZERO, Conditions

_ALIGNED = 0.5  # the cosine between a norm's body and its multiplier, below which the body is noise


@kernel
def expand_terms(s: Conditions) -> None:
    """The inner ones first, and then the rows. Each term's column goes onto its tangent."""
    for t in range(s.terms):
        first, end = s.body_start[t], s.body_start[t + 1]
        for line in range(first, end):
            s.value[line], s.lag[line] = gather(s.matrix, line, s.x), 0.0
        if s.kind[t] == SQUARE:
            s.x[s.term_column[t]] = _expand_square(s, t, first, end - first)
        elif s.kind[t] == NORM:
            s.x[s.term_column[t]] = _expand_norm(s, t, first, end - first)
        elif s.kind[t] == PERSPECTIVE:
            s.x[s.term_column[t]] = _expand_perspective(s, t, first)
        else:
            s.x[s.term_column[t]] = _expand_smooth(s, t, first)
    for line in range(s.first_body):
        s.value[line] = gather(s.matrix, line, s.x)


@kernel
def _expand_square(s: Conditions, t: int, first: int, count: int) -> float:
    """Under a vast price, the multiplier knows a body that is lost in rounding."""
    for line in range(first, first + count):
        lag = s.value[line] - s.y[line] / (2 * s.price[t] + TINY)
        s.lag[line] = lag if abs(lag) < ZERO * s.peak[line] else 0.0
        s.slope[line], s.bend[line] = 2 * (s.value[line] - s.lag[line]), 2.0
    return dot(s.value, first, s.value, first, count)


@kernel
def _expand_norm(s: Conditions, t: int, first: int, count: int) -> float:
    """The Hessian of |r| is the projection across r, over |r|."""
    length = math.sqrt(dot(s.value, first, s.value, first, count))
    pull, along = math.sqrt(dot(s.y, first, s.y, first, count)), 0.0
    is_small = length * length < ON_FACE**2 * dot(s.peak, first, s.peak, first, count)
    is_noise = is_small and dot(s.value, first, s.y, first, count) <= _ALIGNED * length * pull
    is_noise = is_noise or length * length < ZERO**2 * dot(s.peak, first, s.peak, first, count)
    is_noise = is_noise and pull > 0.0
    for line in range(first, first + count):
        direction = s.y[line] / pull if is_noise else s.value[line] / (length + TINY)
        s.slope[line] = 0.0 if s.is_at_apex[t] else direction
        along += s.slope[line] * s.value[line]
    for line in range(first, first + count):
        s.lag[line] = s.value[line] - along * s.slope[line]
        s.bend[line] = 1.0 / along if along > 0.0 else math.inf
    return along


@kernel
def is_at_end(s: Conditions, t: int) -> bool:
    """Of its domain, where its slope is infinite."""
    line = s.body_start[t]
    is_near = s.value[line] <= (0.0 if s.price[t] > 0.0 else ZERO * s.peak[line])
    return bool(s.kind[t] != PERSPECTIVE and smooth.needs_positive(s.function[t]) and is_near)


@kernel
def is_flat(s: Conditions, t: int) -> bool:
    """A power above two at zero. It has no curvature, and yet only one minimiser."""
    line, is_high = s.body_start[t], s.function[t] == smooth.POWER and s.exponent[t] > 2.0
    return bool(is_high and s.price[t] > 0.0 and abs(s.value[line]) <= ON_FACE * s.peak[line])


@entry
def list_irregular(s: Conditions, found: Ints) -> int:
    """The terms of which the expansion may not tell how the solution moves."""
    count = 0
    for t in range(s.terms):
        if is_at_end(s, t) or is_flat(s, t):
            found[count], count = t, count + 1
    return count


@kernel
def _expand_smooth(s: Conditions, t: int, line: int) -> float:
    """Where f is infinitely curved at zero, the multiplier tells r better than the point does."""
    function, q, r, u = s.function[t], s.exponent[t], s.value[line], s.y[line]
    is_sharp = function == smooth.ENTROPY or (function <= smooth.ROOT and q < 2.0)
    is_outside = smooth.needs_positive(function) and r <= 0.0
    if s.price[t] == 0.0 and is_at_end(s, t):  # only its domain is left, which is a row
        s.lag[line] = s.slope[line] = s.bend[line] = 0.0
        return 0.0
    side, (least, most) = s.up[t] if u > 0.0 else s.down[t], smooth.slopes(function)
    anchor, slope = math.inf, u / s.price[t]
    if (is_sharp or is_outside) and s.price[t] * side > 0.0 and least < u < most and u != 0.0:
        anchor = smooth.argument(function, q, slope / side)
    # Towards the end of a domain the multiplier's step is safe, and away from it the point's.
    if not abs(anchor) < math.inf or (smooth.needs_positive(function) and 0.0 < r < anchor):
        anchor, side = TINY if is_outside else r, s.up[t] if r > 0.0 else s.down[t]
        slope = side * smooth.slope(function, q, anchor)
    s.lag[line], s.slope[line] = r - anchor, slope
    s.bend[line] = side * smooth.curvature(function, q, anchor) if side > 0.0 else 0.0
    return side * smooth.value(function, q, anchor) + slope * s.lag[line]


@kernel
def _expand_perspective(s: Conditions, t: int, line: int) -> float:
    """It is  divisor f(ratio).  With a divisor of zero it has no Hessian, and K is not finite."""
    r, divisor = s.value[line], s.value[line + 1]
    s.value[line] = r / divisor if divisor > ZERO * s.peak[line + 1] else math.nan
    value = _expand_smooth(s, t, line)
    ratio = s.value[line] - s.lag[line]
    s.slope[line + 1], s.mix[line + 1] = value - s.slope[line] * s.value[line], -ratio
    s.value[line], s.lag[line], s.bend[line] = r, s.lag[line] * divisor, s.bend[line] / divisor
    return divisor * value


@kernel
def set_gradient(s: Conditions, follows_slopes: bool) -> None:
    """The outer terms first, since they price the inner ones."""
    clear(s.gradient, s.n + 1)
    clear(s.force, s.n + 1)
    s.y[0], s.y[DENOMINATOR] = 1.0, -s.value[0] / s.value[DENOMINATOR] if s.is_ratio else 0.0
    for line in range(s.first_body):
        _add_to_gradient(s, line)
    for t in range(s.terms - 1, -1, -1):
        j = s.term_column[t]
        is_priced = s.gradient[j] * s.unit[j] > NOUGHT * s.objective_size
        s.price[t] = s.gradient[j] if is_priced else 0.0
        s.gradient[j] -= s.price[t]
        for line in range(s.body_start[t], s.body_start[t + 1]):
            if follows_slopes and not s.is_at_apex[t]:
                s.y[line] = s.price[t] * s.slope[line]
            _add_to_gradient(s, line)


@kernel
def _add_to_gradient(s: Conditions, line: int) -> None:
    if s.y[line] != 0.0:
        for at in range(s.matrix.start[line], s.matrix.start[line + 1]):
            term = s.y[line] * s.matrix.value[at]
            s.gradient[s.matrix.index[at]] += term
            s.force[s.matrix.index[at]] += abs(term)
