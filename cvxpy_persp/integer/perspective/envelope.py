"""The convex envelope of one column's cost, d (x - centre)^2 / 2 and the price of its binary.

For an on-off column the least of  price z + d x^2 / 2z  is linear in |x| up to a knee at
sqrt(2 price / d), kept within the range that is open, and there z = |x| / knee. Beyond it z = 1.
For a whole column the envelope joins the costs of neighbouring whole numbers.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.integer.perspective.form import CONTINUOUS, ON_OFF, WHOLE
from cvxpy_persp.integer.perspective.on_off import NONE
from cvxpy_persp.integer.perspective.state import Binaries, Columns, State
from cvxpy_persp.linalg.compressed import scatter
from cvxpy_persp.linalg.vectors import clear

_LAST_KNOT = 64.0  # each whole number costs a pivot, so larger ones keep the parabola


@kernel
def _may_be(b: Binaries, k: int, state: int, lo: Floats, hi: Floats) -> bool:
    j = b.source[k]
    return lo[j] <= state ^ b.is_reversed[k] <= hi[j]


@kernel
def load_bounds(s: State, lo: Floats, hi: Floats) -> bool:
    """From those of the model's integer variables. False if they leave some column no value."""
    c, b, is_possible = s.columns, s.binaries, True
    for j in range(c.named):
        if c.kind[j] == WHOLE:
            c.lo[j], c.hi[j] = lo[c.source[j]], hi[c.source[j]]
        elif c.kind[j] == ON_OFF:
            least, most, may_rest = math.inf, -math.inf, True
            for side in range(2):
                at, outward = 2 * j + side, 2.0 * side - 1.0
                k, other = c.opener[at], c.opener[at ^ 1]
                is_open = k != NONE and _may_be(b, k, 1, lo, hi)
                if other != NONE and other != k and not _may_be(b, other, 0, lo, hi):
                    is_open = may_rest = False
                c.is_open[at] = is_open
                if k != NONE and not _may_be(b, k, 0, lo, hi):
                    may_rest = False
                if is_open:
                    least = min(least, outward * c.near[at], outward * c.far[at])
                    most = max(most, outward * c.near[at], outward * c.far[at])
            if may_rest:
                least, most = min(least, 0.0), max(most, 0.0)
            c.lo[j], c.hi[j], c.may_rest[j] = least, most, may_rest
            is_possible = is_possible and least <= most
    s.work += 12 * c.named
    return is_possible


@kernel
def set_prices(s: State) -> None:
    """Price the binaries that may be on, and place their knees."""
    c, b, usage = s.columns, s.binaries, s.binaries.usage
    for at in range(2 * c.named):
        if not c.is_open[at]:
            continue
        k, d = c.opener[at], c.diagonal[at >> 1]
        price, count_price = s.tau * b.fee[k], 0.0
        for entry in range(usage.start[k], usage.start[k + 1]):
            term = usage.value[entry] * b.multiplier[usage.index[entry]]
            price += term
            count_price += term if usage.index[entry] >= b.rows else 0.0
        b.price[k], b.count_price[k] = price, count_price
        knee = c.near[at]
        if 2 * price > d * c.far[at] ** 2:
            knee = c.far[at]
        elif 2 * price > d * knee * knee:
            knee = math.sqrt(2 * price / d)
        c.knee[at] = knee if c.may_rest[at >> 1] else 0.0
        c.slope[at] = price / knee + 0.5 * d * knee if knee > 0.0 else 0.0
        s.work += 15
    s.work += 2 * c.named


@kernel
def piece(c: Columns, j: int, x: float, side: int) -> tuple[float, float, float, float]:
    """The piece just below x (side 0) or above it: its ends, its slope at 0, and its curvature."""
    d, lo, hi = c.diagonal[j], c.lo[j], c.hi[j]
    slope = -d * c.centre[j]
    if c.kind[j] == CONTINUOUS or (c.kind[j] == WHOLE and d == 0.0):
        return lo, hi, slope, d
    if c.kind[j] == WHOLE:
        below = np.floor(x) if side else np.ceil(x) - 1.0
        if below >= _LAST_KNOT:
            return max(lo, _LAST_KNOT), hi, slope, d
        if below < -_LAST_KNOT:
            return lo, min(hi, -_LAST_KNOT), slope, d
        return below, below + 1.0, slope + d * (below + 0.5), 0.0
    if not c.may_rest[j]:
        return lo, hi, slope, d
    if x > 0.0 or (x == 0.0 and side):
        knee = c.knee[2 * j + 1]
        if x > knee or (x == knee and side):
            return knee, hi, slope, d
        return 0.0, knee, slope + c.slope[2 * j + 1], 0.0
    knee = -c.knee[2 * j]
    if x < knee or (x == knee and not side):
        return lo, knee, slope, d
    return knee, 0.0, slope - c.slope[2 * j], 0.0


@kernel
def read_binaries(s: State) -> float:
    """Set z and its activities from x. Returns the diagonal's part of s^2, with the perspective."""
    c, b, square = s.columns, s.binaries, 0.0
    clear(b.z, b.count)
    for j in range(c.named):
        x, d = s.x[j], c.diagonal[j]
        square += d * (x - c.centre[j]) ** 2
        if c.kind[j] == WHOLE and abs(x) < _LAST_KNOT:
            square += d * (x - np.floor(x)) * (np.ceil(x) - x)
        at = 2 * j + (x > 0.0 or (x == 0.0 and c.is_open[2 * j + 1]))
        if not c.is_open[at]:
            continue
        k, knee = c.opener[at], c.knee[at]
        if abs(x) < knee:
            b.z[k] = abs(x) / knee
            square += d * abs(x) * (knee - abs(x))
        elif x != 0.0 or not c.may_rest[j] or b.price[k] < 0.0:
            b.z[k] = 1.0
    clear(b.activity, b.rows + b.counts)
    for k in range(b.count):
        if b.z[k] != 0.0:
            scatter(b.usage, k, b.z[k], b.activity)
    s.work += 8 * c.named
    return square
