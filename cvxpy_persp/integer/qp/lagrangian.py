"""The safe bound: weak duality, from any multipliers and the model's own data.

Take a multiplier y of each long row, and for each risk a vector u and a weight w. Risk k is
s^2 = |Fx + f|^2 + q(x), where q holds the blocks' own squares. Every feasible point has

    y'(Ax - b) <= 0                             b is the side that y points at
    u'(Fx + f) - |u| s <= 0                     for a risk with no q
    u'(Fx + f) - |u|^2 / 2w + w (q(x) - s^2) / 2 <= 0       for the others

Add these to the objective. What results separates: into each s, each loose column and each block.
The sum of their minima is a lower bound, however the multipliers were found. With a weight of zero
on the objective, a positive sum proves that there is no point.

A smooth term with a multiplier v on its argument r adds  v r - f*(v).  Its caller puts that in
the costs and the shift.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.qp import piece_cost
from cvxpy_persp.integer.structure.local import NONE
from cvxpy_persp.integer.structure.pieces import Table
from cvxpy_persp.integer.structure.separable import FAR, Separable
from cvxpy_persp.integer.structure.usage import OBJECTIVE
from cvxpy_persp.linalg.compressed import Compressed, scatter
from cvxpy_persp.linalg.vectors import clear, dot

_ROUNDING = 32 * tolerances.EPSILON  # of the magnitudes of the terms
NOISE = 1e-11  # of a side: a point that misses it by no more counts as feasible
_OF_WORTH = 1e-6
_LEAST_UNIT = 1e-3  # of the largest, for a column that can hardly move
WORK_OF_SMOOTH = 200  # to minimise over a piece with a smooth term
_LEAST_RISK = 1e-3  # of the risk at the columns' typical sizes


class Lagrangian(Record):
    # The Separable.
    n: int
    cost: Floats
    shift: float
    least: Floats  # implied bounds
    most: Floats
    unit: Floats
    is_integer: Ints
    loose_count: int
    loose: Ints
    table: Table
    m: int
    rows: Compressed
    row_lo: Floats
    row_hi: Floats
    width: int
    dense_column: Ints
    dense_depth: int
    dense: Floats
    depth: int
    sparse: Compressed
    offset: Floats
    owner: Ints
    risks: int
    omega: Floats
    gamma: Floats
    epigraph: Ints
    power: Ints
    constant: Floats
    has_squares: Ints
    risk_unit: Floats  # without it, any slope would pass for noise at a risk of zero
    is_monotone: bool  # the objective is a rising function of one risk, and no more
    # The multipliers. y, w and the columns' reduced costs are parts of `price`.
    price: Floats
    y: Floats
    w: Floats
    reduced_cost: Floats
    u: Floats
    # The node: the interval of each risk, and the range of each piece, empty if it is dead.
    low: Floats
    high: Floats
    piece_lo: Floats
    piece_hi: Floats
    # A point near the minimiser, and the objective's size. They only scale `_least_on`'s noise.
    x: Floats
    s: Floats
    size: float
    # Left by the last bound.
    u_squared: Floats
    coefficients: Floats  # four for each piece
    piece_value: Floats
    block_value: Floats
    magnitude: float
    worth: float  # the part of it that no multiplier can inflate
    room: float  # how far the sum must rise for the bound to reach the cutoff
    work: int

    def __init__(self, form: Separable, table: Table | None = None) -> None:
        """The table may have further pieces after the blocks'."""
        super().__init__()
        model, p, factors, risks = form.model, form.model.polyhedron, form.factors, form.model.risks
        self.n, self.cost, self.least, self.most = model.n, model.c.copy(), form.lo, form.hi
        self.unit, self.is_integer = form.units, np.bincount(model.integer, minlength=model.n)
        self.loose_count, self.loose = len(form.loose), form.loose
        self.table = table or Table(form.pieces, model.smooth_costs)
        self.m, self.rows = len(form.rows), Compressed.of(form.priced_rows)
        lo, hi = p.row_lo[form.rows], p.row_hi[form.rows]
        room = NOISE * _largest_terms(form)
        self.row_lo, self.row_hi = lo - NOISE * np.abs(lo) - room, hi + NOISE * np.abs(hi) + room
        self.dense_column, self.dense = factors.columns, factors.dense
        self.width, self.dense_depth = factors.dense.shape
        self.depth, self.sparse = len(factors.offset), Compressed.of(factors.sparse)
        self.offset, self.owner, self.constant = factors.offset, factors.owner, factors.constant
        self.risks, self.omega, self.gamma = risks.count, risks.omega, risks.gamma
        self.epigraph, self.power = risks.epigraph, risks.power
        self.has_squares = form.has_squares.astype(np.int64)
        self.risk_unit = _LEAST_RISK * risks.magnitudes(form.units)
        self.price = np.zeros(form.first_column + model.n)
        ends = OBJECTIVE + 1, form.first_weight, form.first_column
        _, self.y, self.w, self.reduced_cost = np.split(self.price, ends)
        self.u, self.x, self.high = (
            np.zeros(self.depth),
            np.zeros(model.n),
            form.largest_risks.copy(),
        )
        self.low, self.s, self.u_squared = np.zeros((3, risks.count))
        self.piece_lo, self.piece_hi = self.table.lo.copy(), self.table.hi.copy()
        pieces = len(self.table.lo)
        self.coefficients, self.piece_value = np.zeros(4 * pieces), np.zeros(pieces)
        self.block_value = np.zeros(self.table.blocks)


def _largest_terms(form: Separable) -> Floats:
    """Of each long row. The ends of pieces are rounded, so even a side of zero needs room."""
    matrix, units = form.model.polyhedron.matrix, form.units.copy()
    units[form.model.integer] = 0.0
    units = np.maximum(units, _LEAST_UNIT * min(units.max(initial=0.0), 1.0))
    units[form.model.integer] = 0.0
    peaks = np.zeros(matrix.csr.shape[0])
    np.maximum.at(peaks, matrix.entry_rows, np.abs(matrix.csr.data) * units[matrix.csr.indices])
    return peaks[form.rows]


@kernel
def load_pieces(g: Lagrangian, lo: Floats, hi: Floats) -> None:
    """Cut the pieces to the node's bounds on the integers."""
    table = g.table
    for piece in range(table.first[table.blocks]):
        first, last, lead = table.lo[piece], table.hi[piece], table.lead[piece]
        if lead != NONE and g.is_integer[lead]:
            first, last = max(first, lo[lead]), min(last, hi[lead])
        at, end = table.first_condition[piece], table.first_condition[piece + 1]
        while at < end and lo[table.column[at]] <= table.value[at] <= hi[table.column[at]]:
            at += 1
        g.piece_lo[piece], g.piece_hi[piece] = (first, last) if at == end else (math.inf, -math.inf)
    g.work += 8 * table.first[table.blocks]


@entry
def box_bound(g: Lagrangian, lo: Floats, hi: Floats) -> float:
    """`lower_bound`, for Python."""
    load_pieces(g, lo, hi)
    return lower_bound(g, lo, hi, math.inf)


@kernel
def lower_bound(g: Lagrangian, lo: Floats, hi: Floats, cutoff: float) -> float:
    """On the objective of every point in the box and the intervals. The pieces must be loaded."""
    g.price[OBJECTIVE] = 1.0
    total = _sum_without_risks(g, lo, hi)
    if g.is_monotone:
        return _monotone_bound(g, total - _ROUNDING * g.magnitude, cutoff)
    total += _sum_of_risks(g) + _counted(g, g.shift)
    total -= _ROUNDING * g.magnitude
    g.room = cutoff - total
    return total if total > -math.inf else -math.inf  # never NaN


@kernel
def proves_empty(g: Lagrangian, lo: Floats, hi: Floats) -> bool:
    """Farkas's lemma."""
    g.price[OBJECTIVE] = 0.0
    total = _sum_without_risks(g, lo, hi) + _sum_of_risks(g)
    return total == math.inf or total > tolerances.ROUNDING * g.magnitude


@kernel
def _sum_without_risks(g: Lagrangian, lo: Floats, hi: Floats) -> float:
    """All but the terms in s."""
    total, g.magnitude = 0.0, g.price[OBJECTIVE] * g.size
    for j in range(g.n):
        g.reduced_cost[j] = g.price[OBJECTIVE] * g.cost[j]
        g.magnitude += abs(g.reduced_cost[j] * g.x[j])
    g.worth = g.magnitude
    for k in range(g.risks):
        g.worth += g.price[OBJECTIVE] * (g.omega[k] + g.gamma[k] * g.s[k]) * g.s[k]
    for i in range(g.m):
        side = g.row_hi[i] if g.y[i] > 0.0 else g.row_lo[i]
        if g.y[i] != 0.0 and abs(side) < math.inf:
            scatter(g.rows, i, g.y[i], g.reduced_cost)
            total += _counted(g, -g.y[i] * side)
            g.work += g.rows.start[i + 1] - g.rows.start[i]
        else:
            g.y[i] = 0.0
    add_factor_prices(g, g.u, g.reduced_cost)

    clear(g.u_squared, g.risks)
    for i in range(g.depth):
        total += _counted(g, g.u[i] * g.offset[i])
        g.u_squared[g.owner[i]] += g.u[i] * g.u[i]
    for k in range(g.risks):
        w = g.w[k]
        if g.has_squares[k]:
            total += _counted(g, 0.5 * w * g.constant[k])
            total -= _counted(g, 0.5 * g.u_squared[k] / w) if g.u_squared[k] > 0.0 else 0.0
        else:  # the constant is one more row of F, with the multiplier w times itself
            total += _counted(g, w * g.constant[k])
            g.u_squared[k] += w * w * g.constant[k]
        g.magnitude += math.sqrt(g.u_squared[k]) * g.s[k]

    for at in range(g.loose_count):
        j = g.loose[at]
        first, last = max(lo[j], g.least[j]), min(hi[j], g.most[j])
        value, g.reduced_cost[j] = _least_on(g, g.reduced_cost[j], first, last, g.x[j], g.unit[j])
        total += _counted(g, value)
    for block in range(g.table.blocks):
        best = math.inf
        for piece in range(g.table.first[block], g.table.first[block + 1]):
            g.piece_value[piece] = math.inf
            if g.piece_lo[piece] <= g.piece_hi[piece]:
                g.piece_value[piece] = _least_on_piece(g, piece)
                best = min(best, g.piece_value[piece])
        if best == math.inf:
            return math.inf
        g.block_value[block] = best
        total += _counted(g, best)
    g.work += g.n + 4 * (g.m + g.depth + g.loose_count)
    return total


@kernel
def add_factor_prices(g: Lagrangian, u: Floats, out: Floats) -> None:
    """out += F'u"""
    for at in range(g.width):
        out[g.dense_column[at]] += dot(g.dense, at * g.dense_depth, u, 0, g.dense_depth)
    for i in range(g.dense_depth, g.depth):
        if u[i] != 0.0:
            scatter(g.sparse, i - g.dense_depth, u[i], out)
    g.work += g.width * (16 + g.dense_depth) // 6 + 2 * g.sparse.start[g.depth - g.dense_depth]


@kernel
def _counted(g: Lagrangian, term: float) -> float:
    g.magnitude += abs(term)
    return term


@kernel
def _least_on(
    g: Lagrangian, slope: float, lo: float, hi: float, x: float, unit: float
) -> tuple[float, float]:
    """The least of slope * x from lo to hi, and the slope that may be relied on.

    Where the end is far or missing, a slope of mere rounding error would spoil the bound. It is
    then taken for zero, and charged for a move of x's own size. If it is small only beside vast
    multipliers, it may be real, and is charged for a far longer move.
    """
    if slope == 0.0:
        return 0.0, 0.0
    x = min(max(x, lo), hi)
    end, reach = lo if slope > 0.0 else hi, abs(x) + unit
    if abs(end - x) > FAR * reach and abs(slope) * reach <= tolerances.NODE_GAP * g.magnitude:
        is_noise = abs(slope) * reach <= _OF_WORTH * g.worth
        return slope * x - abs(slope) * reach * (1.0 if is_noise else FAR), 0.0
    return slope * end, slope


@kernel
def _least_on_piece(g: Lagrangian, piece: int) -> float:
    table, lo, hi, at = g.table, g.piece_lo[piece], g.piece_hi[piece], 4 * piece
    c0, c1, c2, c3 = piece_cost.priced(table, piece, g.price)
    g.coefficients[at], g.coefficients[at + 1] = c0, c1
    g.coefficients[at + 2], g.coefficients[at + 3] = c2, c3
    g.work += 6 + WORK_OF_SMOOTH * (table.term[piece] != NONE)
    g.work += 3 * (table.first_use[piece + 1] - table.first_use[piece])
    lead = table.lead[piece]
    if lead == NONE:
        return c0
    if c2 == 0.0 and c3 == 0.0:
        return c0 + _least_on(g, c1, lo, hi, 0.0, g.unit[lead])[0]
    t, least = piece_cost.minimiser(table, piece, c1, c2, c3, lo, hi), math.inf
    if g.is_integer[lead] and t != np.floor(t):
        t = np.floor(t) + 1.0
        least = (c1 + c2 * t) * t + c3 * piece_cost.curve(table, piece, t)
        t -= 1.0
    least = min(least, (c1 + c2 * t) * t + c3 * piece_cost.curve(table, piece, t))
    return c0 + least - _ROUNDING * abs(c0)  # the two may cancel


@kernel
def _sum_of_risks(g: Lagrangian) -> float:
    """The least of  linear s + square s^2  over each risk's interval.

    Nothing is lost by holding an epigraph variable on its risk, so its reduced cost joins these.
    """
    total = 0.0
    for k in range(g.risks):
        linear, square = g.price[OBJECTIVE] * g.omega[k], g.price[OBJECTIVE] * g.gamma[k]
        if g.epigraph[k] >= 0:
            price = g.reduced_cost[g.epigraph[k]]
            linear, square = (
                (linear + price, square) if g.power[k] == 1 else (linear, square + price)
            )
        if g.has_squares[k]:
            square -= 0.5 * g.w[k]
        else:
            linear -= math.sqrt(g.u_squared[k])
        low, high, s = g.low[k], g.high[k], g.s[k]
        if square > 0.0:
            s = min(max(-0.5 * linear / square, low), high)
            least = (linear + square * s) * s
        elif square < 0.0 and high < math.inf:
            least = min((linear + square * low) * low, (linear + square * high) * high)
        else:
            least = _least_on(g, linear, low, high, s, g.risk_unit[k])[0]
            least += _least_on(g, square, low * low, high * high, s * s, g.risk_unit[k] ** 2)[0]
        total += _counted(g, least)
    return total


@kernel
def _monotone_bound(g: Lagrangian, total: float, cutoff: float) -> float:
    """With no other cost, the sum bounds  w s^2 / 2,  or |u| s, and so the penalty itself."""
    omega, gamma, norm_u = g.omega[0], g.gamma[0], math.sqrt(g.u_squared[0])
    most = g.high[0]
    if cutoff < math.inf:  # the inverse of the penalty
        cutoff = max(cutoff, 0.0)
        most = min(most, 2 * cutoff / (omega + math.sqrt(omega * omega + 4 * gamma * cutoff)))
    g.room = (0.5 * g.w[0] * most if g.has_squares[0] else norm_u) * most - total
    if not total > 0.0:
        return 0.0
    s = math.sqrt(2 * total / g.w[0]) if g.has_squares[0] else total / norm_u
    return (omega + gamma * s) * s if s <= g.high[0] * (1 + tolerances.PRIMAL) else math.inf
