"""A priced piece costs  c0 + c1 t + c2 t^2 + c3 |t - pivot|^1.5,  with c2, c3 >= 0.

The pivot is never strictly inside the piece.
"""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.integer.structure.pieces import Table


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
def power(t: float, pivot: float) -> float:
    return abs(t - pivot) * math.sqrt(abs(t - pivot))


@kernel
def minimiser(c1: float, c2: float, c3: float, pivot: float, lo: float, hi: float) -> float:
    if c3 > 0.0:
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
