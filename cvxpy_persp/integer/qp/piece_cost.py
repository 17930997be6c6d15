"""A priced piece costs  c0 + c1 t + c2 t^2 + c3 curve(t),  with c2, c3 >= 0.

The curve is  |t - pivot|^1.5,  whose pivot is never strictly inside the piece. Or else it is a
smooth term of  scale (t - pivot).
"""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core import smooth
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.integer.structure.local import NONE
from cvxpy_persp.integer.structure.pieces import Table

_NEARLY_ZERO = 1e-100  # at the end of a domain. A value that is too low only weakens a bound


@kernel
def priced(table: Table, piece: int, price: Floats) -> tuple[float, float, float, float]:
    c0 = c1 = c2 = c3 = 0.0
    use, end = table.first_use[piece], table.first_use[piece + 1]
    while use < end:
        p, at = price[table.feature[use]], 4 * use
        c0, c1 = c0 + p * table.coefficients[at], c1 + p * table.coefficients[at + 1]
        c2, c3 = c2 + p * table.coefficients[at + 2], c3 + p * table.coefficients[at + 3]
        use += 1
    return c0, c1, c2, c3


@kernel
def curve(table: Table, piece: int, t: float) -> float:
    distance, k = t - table.pivot[piece], table.term[piece]
    if k == NONE:
        return abs(distance) * math.sqrt(abs(distance))
    r, side = _argument(table, piece, distance)
    return float(side * smooth.value(table.function[k], table.exponent[k], r))


@kernel
def derivatives(table: Table, piece: int, t: float) -> tuple[float, float]:
    """The first and the second of the curve."""
    distance, k, scale = t - table.pivot[piece], table.term[piece], table.scale[piece]
    if k == NONE:
        root = math.sqrt(abs(distance))
        return math.copysign(1.5 * root, distance), 0.75 / root
    (r, side), function, q = _argument(table, piece, distance), table.function[k], table.exponent[k]
    bend = side * scale * scale * smooth.curvature(function, q, r) if side > 0.0 else 0.0
    return side * scale * smooth.slope(function, q, r), bend


@kernel
def _argument(table: Table, piece: int, distance: float) -> tuple[float, float]:
    """Of a smooth term, and the factor on that side."""
    r, k = table.scale[piece] * distance, table.term[piece]
    r = max(r, _NEARLY_ZERO) if smooth.needs_positive(table.function[k]) else r
    return r, table.up[k] if r > 0.0 else table.down[k]


@kernel
def minimiser(
    table: Table, piece: int, c1: float, c2: float, c3: float, lo: float, hi: float
) -> float:
    pivot, k = table.pivot[piece], table.term[piece]
    if c3 > 0.0 and k != NONE:
        scale = table.scale[piece]
        pull = -(c1 + 2 * c2 * pivot) / scale
        weight, square = c3 * (table.up[k] if pull > 0.0 else table.down[k]), 2 * c2 / scale**2
        t = (
            pivot
            + smooth.minimiser(table.function[k], table.exponent[k], weight, square, pull) / scale
        )
    elif c3 > 0.0:
        # With v^2 = |t - pivot|, the slope away from the pivot is  slope + 1.5 c3 v + 2 c2 v^2.
        side = 1.0 if hi - pivot > pivot - lo else -1.0
        slope, t = side * (c1 + 2 * c2 * pivot), pivot
        if slope < 0.0:
            t += side * (2 * slope / (1.5 * c3 + math.sqrt(2.25 * c3 * c3 - 8 * c2 * slope))) ** 2
    elif c2 > 0.0:
        t = -0.5 * c1 / c2
    else:
        t = lo if c1 > 0.0 else hi if c1 < 0.0 else 0.0
    return min(max(t, lo), hi)
