"""The convex envelope of one column's cost, d (x - centre)^2 / 2 and the prices of its items.

For an on-off column the least of  price z + d x^2 / 2z  is linear in |x| up to a knee at
sqrt(2 price / d), kept within the range that is open, and there z = |x| / knee. Beyond it z = 1.
Hinges add kinks, at which the knee may stop. For a whole column the envelope joins the costs of
neighbouring whole numbers.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.integer.perspective.on_off import NONE
from cvxpy_persp.integer.perspective.state import Columns, Prices, State
from cvxpy_persp.linalg.compressed import scatter
from cvxpy_persp.linalg.vectors import clear

_LAST_KNOT = 64.0  # each whole number costs a pivot, so larger ones keep the parabola


@kernel
def _may_be(b: Prices, k: int, state: int, lo: Floats, hi: Floats) -> bool:
    j = b.source[k]
    return lo[j] <= state ^ b.is_reversed[k] <= hi[j]


@kernel
def load_bounds(s: State, lo: Floats, hi: Floats) -> bool:
    """From those of the model's integer variables. False if they leave some column no value."""
    c, is_possible = s.columns, True
    for j in range(c.named):
        if c.is_whole[j]:
            c.lo[j], c.hi[j] = lo[c.source[j]] - c.shift[j], hi[c.source[j]] - c.shift[j]
        if c.is_on_off[j]:
            _load_sides(c, s.prices, j, lo, hi)
        c.is_grid[j] = c.is_whole[j] and not c.may_rest[j]
        is_possible = is_possible and c.lo[j] <= c.hi[j]
    s.work += 12 * c.named
    return is_possible


@kernel
def _load_sides(c: Columns, b: Prices, j: int, lo: Floats, hi: Floats) -> None:
    """Which sides are open, and the hull of the values that are left."""
    least, most = math.inf, -math.inf
    may_rest = not c.is_whole[j] or c.lo[j] <= 0.0 <= c.hi[j]
    for side in range(2):
        at, outward = 2 * j + side, 2.0 * side - 1.0
        if c.is_whole[j]:
            c.near[at] = max(c.nearest[at], c.lo[j] if side else -c.hi[j])
            c.far[at] = min(c.furthest[at], c.hi[j] if side else -c.lo[j])
        k, other = c.opener[at], c.opener[at ^ 1]
        is_open = k != NONE and _may_be(b, k, 1, lo, hi) and c.near[at] <= c.far[at]
        if other != NONE and other != k and not _may_be(b, other, 0, lo, hi):
            is_open = False
        if k != NONE and not _may_be(b, k, 0, lo, hi):
            may_rest = False
        c.is_open[at] = is_open
        if is_open:
            least = min(least, outward * c.near[at], outward * c.far[at])
            most = max(most, outward * c.near[at], outward * c.far[at])
    c.may_rest[j] = may_rest and least <= most
    c.lo[j], c.hi[j] = (min(least, 0.0), max(most, 0.0)) if may_rest else (least, most)


@kernel
def set_prices(s: State) -> None:
    """Price the hinges and the binaries that may be on, and place the knees."""
    c, b = s.columns, s.prices
    for k in range(b.binaries, b.items):
        _set_price(b, k, s.tau)
    for at in range(2 * c.named):
        if c.is_open[at]:
            _set_price(b, c.opener[at], s.tau)
            _place_knee(c, b, at)
            s.work += 20
    s.work += 2 * c.named + 10 * (b.items - b.binaries)


@kernel
def _set_price(b: Prices, k: int, tau: float) -> None:
    usage, price, pure_price = b.usage, tau * b.fee[k], 0.0
    for entry in range(usage.start[k], usage.start[k + 1]):
        term = usage.value[entry] * b.multiplier[usage.index[entry]]
        price, pure_price = price + term, pure_price + term * b.is_pure[usage.index[entry]]
    b.price[k], b.pure_price[k] = price, pure_price


@kernel
def _place_knee(c: Columns, b: Prices, at: int) -> None:
    """Where a line from the off point touches the cost of being on."""
    j, outward = at >> 1, 2.0 * (at & 1) - 1.0
    first, end, d, far = c.first_hinge[j], c.first_hinge[j + 1], c.diagonal[j], c.far[at]
    price = b.price[c.opener[at]]
    least, net = c.near[at], price  # a hinge that the knee has passed lowers the intercept
    for step in range(end - first):
        k = first + step if at & 1 else end - 1 - step
        distance = outward * c.kink[k]
        if 0.0 < distance < far and 2 * net > d * distance * distance:
            least, net = max(least, distance), net - b.price[k] * distance
    knee, c.give[at] = least, 0.0
    if 2 * net > d * far * far:
        knee = far
    elif 2 * net > d * least * least:
        knee, c.give[at] = math.sqrt(2 * net / d), 0.5 / net
    c.knee[at] = knee if c.may_rest[j] else 0.0
    for k in range(first, end):
        price += b.price[k] * (max(outward * knee, c.kink[k]) - max(0.0, c.kink[k]))
    c.slope[at] = price / knee + 0.5 * d * knee if knee > 0.0 else 0.0


@kernel
def piece(s: State, j: int, x: float, side: int) -> tuple[float, float, float, float]:
    """The piece just below x (side 0) or above it: its ends, its slope at 0, and its curvature."""
    c = s.columns
    d, lo, hi = c.diagonal[j], c.lo[j], c.hi[j]
    slope = -d * c.centre[j]
    if c.is_grid[j] and d > 0.0:
        below = np.floor(x) if side else np.ceil(x) - 1.0
        if below >= _LAST_KNOT:
            lo = max(lo, _LAST_KNOT)
        elif below < -_LAST_KNOT:
            hi = min(hi, -_LAST_KNOT)
        else:
            lo, hi, slope, d = below, below + 1.0, slope + d * (below + 0.5), 0.0
    elif c.may_rest[j] and (x > 0.0 or (x == 0.0 and side)):
        lo = c.knee[2 * j + 1]
        if x < lo or (x == lo and not side):
            return 0.0, lo, slope + c.slope[2 * j + 1], 0.0
    elif c.may_rest[j]:
        hi = -c.knee[2 * j]
        if x > hi or (x == hi and side):
            return hi, 0.0, slope - c.slope[2 * j], 0.0
    for k in range(c.first_hinge[j], c.first_hinge[j + 1]):
        if x > c.kink[k] or (x == c.kink[k] and side):
            lo, slope = max(lo, c.kink[k]), slope + s.prices.price[k]
        else:
            hi = min(hi, c.kink[k])
    return lo, hi, slope, d


@kernel
def read_levels(s: State) -> float:
    """Set z and its activities from x. Returns the diagonal's part of s^2, with the perspective."""
    c, b, square = s.columns, s.prices, 0.0
    clear(b.z, b.binaries)
    for j in range(c.named):
        x, d = s.x[j], c.diagonal[j]
        square += d * (x - c.centre[j]) ** 2
        if c.is_grid[j] and abs(x) < _LAST_KNOT:
            square += d * (x - np.floor(x)) * (np.ceil(x) - x)
        at, share = 2 * j + (x > 0.0 or (x == 0.0 and c.is_open[2 * j + 1] == 1)), 1.0
        if c.is_open[at] and abs(x) < c.knee[at]:  # a mixture of the off point and the knee
            share = b.z[c.opener[at]] = abs(x) / c.knee[at]
            square += d * abs(x) * (c.knee[at] - abs(x))
            x = math.copysign(c.knee[at], x)
        elif c.is_open[at] and (x != 0.0 or not c.may_rest[j] or b.price[c.opener[at]] < 0.0):
            b.z[c.opener[at]] = 1.0
        for k in range(c.first_hinge[j], c.first_hinge[j + 1]):
            b.z[k] = share * max(x, c.kink[k]) + (1.0 - share) * max(0.0, c.kink[k])
    clear(b.activity, b.rows + b.counts)
    for k in range(b.items):
        if b.z[k] != 0.0:
            scatter(b.usage, k, b.z[k], b.activity)
    s.work += 8 * c.named + 2 * b.items
    return square
