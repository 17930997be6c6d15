"""How the blocks respond to prices, with the kinks rounded off over a width e, the smoothing.

A block shares itself among its pieces so as to minimise  sum share * cost + e/2 (|share|^2 - 1).
A straight piece gets the curvature of a bulge e (t - lo)(t - hi) / (hi - lo)^2, and so does each
unit step of a whole number. Where two pieces would tie, a handicap decides for the one whose
binaries use less, or else every idle name would be half on.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.integer.qp import piece_cost
from cvxpy_persp.integer.qp.hull.state import Blocks, Hull
from cvxpy_persp.integer.qp.lagrangian import WORK_OF_SMOOTH
from cvxpy_persp.integer.structure.local import NONE
from cvxpy_persp.integer.structure.separable import FAR
from cvxpy_persp.integer.structure.usage import OBJECTIVE
from cvxpy_persp.linalg.vectors import clear

_HANDICAP = 1.01  # times the smoothing, for each binary
_LEAST_RISK = 1e-6  # of the interval's upper end


@kernel
def load(h: Hull) -> None:
    """List the node's pieces, with the costs that the last bound left. Risks come last."""
    g, b, table = h.lagrangian, h.blocks, h.lagrangian.table
    first_column, count = 1 + g.m + g.risks, 0
    clear(h.fixed_use, first_column + g.n)
    for at in range(h.open_columns):
        h.is_open[h.open_column[at]] = 0
    b.count, h.open_columns, h.fixed_size = 0, 0, 0.0
    for block in range(table.blocks + g.risks):
        first = count
        for piece in range(table.first[block], table.first[block + 1]):
            if g.piece_lo[piece] <= g.piece_hi[piece]:
                _add_piece(h, count, piece, block >= table.blocks)
                count += 1
        if count == first + 1 and b.lo[first] == b.hi[first]:
            t, before = b.lo[first], h.fixed_use[OBJECTIVE]
            add_use(
                h, b.piece[first], 1.0, t, t * t, piece_cost.curve(table, b.piece[first], t), True
            )
            h.fixed_size, count = h.fixed_size + abs(h.fixed_use[OBJECTIVE] - before), first
        elif count > first:
            b.count += 1
            b.first[b.count] = count
    for at in range(count):
        for use in range(table.first_use[b.piece[at]], table.first_use[b.piece[at] + 1]):
            j = table.feature[use] - first_column
            if j >= 0 and not h.is_open[j]:
                h.is_open[j], h.open_column[h.open_columns] = 1, j
                h.open_columns += 1
    g.work += g.n + 4 * table.first[table.blocks] + 25 * count


@kernel
def _add_piece(h: Hull, at: int, piece: int, is_risk: bool) -> None:
    g, b, lead = h.lagrangian, h.blocks, h.lagrangian.table.lead[piece]
    lo, hi, c = g.piece_lo[piece], g.piece_hi[piece], 4 * piece
    if is_risk:
        c0, c1, c2, c3 = piece_cost.priced(g.table, piece, g.price)
    else:
        c0, c1 = g.coefficients[c], g.coefficients[c + 1]
        c2, c3 = g.coefficients[c + 2], g.coefficients[c + 3]
    b.cost[4 * at], b.cost[4 * at + 1], b.cost[4 * at + 2], b.cost[4 * at + 3] = c0, c1, c2, c3
    b.piece[at], b.handicap[at] = piece, _HANDICAP * h.handicap[piece]
    b.is_stepped[at] = lead != NONE and g.is_integer[lead] and lo < hi and c2 >= 2 * h.smoothing
    if lead != NONE and c2 == 0.0 and c3 == 0.0:  # the bulge needs ends
        near, reach = min(max(0.0, lo), hi), FAR * g.unit[lead]
        lo, hi = max(lo, near - reach), min(hi, near + reach)
    is_straight = lo < hi and c2 * (hi - lo) ** 2 < h.smoothing and hi - lo < math.inf
    b.lo[at], b.hi[at], b.flatness[at] = lo, hi, (hi - lo) ** -2 if is_straight else 0.0
    if is_risk and lo < hi:  # the bulge is e at the s^2 that is likely, and not half way to b^2
        k = piece - g.table.first[g.table.blocks]
        likely = max(g.low[k], g.s[k], _LEAST_RISK * g.high[k]) ** 2
        b.flatness[at] = max((g.high[k] ** 2 - g.low[k] ** 2) / (4 * likely), 1.0)


@kernel
def respond(h: Hull, block: int, length: float) -> tuple[float, float]:
    """The block's value this far along the step, and its slope. It leaves each t and share."""
    b, width, best = h.blocks, h.smoothing, math.inf
    first, end = b.first[block], b.first[block + 1]
    for at in range(first, end):
        _minimise(h, b, at, length)
        best = min(best, b.value[at])

    # share = max(level - value, 0) / width, and Michelot's iteration finds the level.
    level, count, before = width, end - first + 1, end - first + 2
    while count < before:  # rounding can make the count swing for ever
        before, count, total = count, 0, width
        for at in range(first, end):
            if b.value[at] - best < level:
                count, total = count + 1, total + (b.value[at] - best)
        level = total / count
        if count == 1:
            break
    value, slope = best - 0.5 * width, 0.0
    for at in range(first, end):
        share = b.share[at] = max(level - (b.value[at] - best), 0.0) / width
        if share > 0.0:
            value += share * (b.value[at] - best + 0.5 * width * share)
            slope += share * b.slope[at]
    return value, slope


@kernel
def _minimise(h: Hull, b: Blocks, at: int, length: float) -> None:
    d0, d1, lo, hi = b.change[4 * at], b.change[4 * at + 1], b.lo[at], b.hi[at]
    c0 = b.cost[4 * at] + length * d0 + h.smoothing * b.handicap[at]
    table, piece = h.lagrangian.table, b.piece[at]
    if lo == 0.0 and hi == 0.0 and table.pivot[piece] == 0.0 and table.term[piece] == NONE:
        b.t[at], b.value[at], b.slope[at] = 0.0, c0, d0
        return
    if table.term[piece] != NONE:
        h.lagrangian.work += WORK_OF_SMOOTH
    d2, d3 = b.change[4 * at + 2], b.change[4 * at + 3]
    c1, c2 = b.cost[4 * at + 1] + length * d1, b.cost[4 * at + 2] + length * d2
    c3, bulge = b.cost[4 * at + 3] + length * d3, h.smoothing * b.flatness[at]
    if bulge > 0.0:
        t = piece_cost.minimiser(table, piece, c1 - bulge * (lo + hi), c2 + bulge, c3, lo, hi)
        c0 += bulge * (t - lo) * (t - hi)
    else:
        t = piece_cost.minimiser(table, piece, c1, c2, c3, lo, hi)
    if b.is_stepped[at] and lo < t < hi:
        k = np.floor(t)
        powers = piece_cost.curve(table, piece, k + 1.0) - piece_cost.curve(table, piece, k)
        rise = c1 + c2 * (2 * k + 1.0) + c3 * powers
        part = min(max(0.5 - 0.5 * rise / h.smoothing, 0.0), 1.0)
        t, c0 = k + part, c0 + h.smoothing * part * (part - 1.0)
    square, power = moments(h, at, t)
    b.t[at], b.value[at] = t, c0 + c1 * t + c2 * square + c3 * power
    b.slope[at] = d0 + d1 * t + d2 * square + d3 * power


@kernel
def moments(h: Hull, at: int, t: float) -> tuple[float, float]:
    """t^2 and the curve; on a stepped piece, their chords between whole numbers."""
    b, table, piece = h.blocks, h.lagrangian.table, h.blocks.piece[at]
    if b.is_stepped[at] and t != np.floor(t):
        k = np.floor(t)
        below, above = piece_cost.curve(table, piece, k), piece_cost.curve(table, piece, k + 1.0)
        return k * k + (t - k) * (2 * k + 1.0), below + (t - k) * (above - below)
    return t * t, piece_cost.curve(table, piece, t)


@kernel
def add_use(
    h: Hull, piece: int, share: float, t: float, square: float, power: float, is_fixed: bool
) -> None:
    table, total = h.lagrangian.table, h.fixed_use if is_fixed else h.use
    use, end, c = table.first_use[piece], table.first_use[piece + 1], table.coefficients
    while use < end:
        amount = c[4 * use] + c[4 * use + 1] * t + c[4 * use + 2] * square + c[4 * use + 3] * power
        total[table.feature[use]] += share * amount
        use += 1
