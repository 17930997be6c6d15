"""The Lagrangian's minimum, column by column, and how it responds to the multipliers.

A line is a coupling row of a risk, a row of the polyhedron, or the diagonal part of a risk, whose
value is half its sum of squares. The Lagrangian is  c'x + column costs + multipliers'lines.
"""

import math

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import smooth
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.linalg.compressed import Compressed, gather
from cvxpy_persp.linalg.vectors import add_multiple, clear, dot


class Columns(Record):
    n: int
    lines: int
    cost: Floats
    lo: Floats
    hi: Floats
    proximal: Floats  # proximal (x - centre)^2 / 2 gives every column some curvature
    centre: Floats
    depth: int  # the dense lines come first
    first: int
    width: int
    dense: Floats  # column after column
    sparse: Compressed  # by columns
    diagonal: Compressed  # by columns, with the line of each entry's risk
    diagonal_offset: Floats
    # Column costs, with each term's rows.
    term_start: Ints
    point: Floats
    up: Floats
    down: Floats
    power: Floats
    weight: Floats
    shares: Compressed
    price: Floats
    # Smooth terms. The column of each is held at zero, and its entries take the term's value.
    smooth_of: Ints  # by column, or -1
    holder: Ints
    function: Ints
    exponent: Floats
    scale: Floats
    shift: Floats
    rising: Floats
    falling: Floats
    # In: the multipliers. Out: the rest.
    multiplier: Floats
    x: Floats
    give: Floats  # -dx / d(slope): zero on a bound or a kink
    value: Floats  # of each line, without its constant
    terms: Floats  # the same in absolute values, for the sparse lines
    objective: float  # of the Lagrangian
    # J diag(give) J', over the lines that have a slot. The dense lines' own block is not included.
    slot: Ints
    slots: int
    gram: Floats
    entry_slot: Ints
    entry_value: Floats

    def __init__(self, model: Model, rows: int, dense: Floats) -> None:
        """There are lines for this many rows, of which the polyhedron's come first."""
        super().__init__()
        risk, costs, n = model.risk, model.costs, model.n
        self.depth, self.width = depth, _ = risk.dense.shape
        self.n, self.first, self.dense = n, risk.first, dense
        first_row = risk.coupling_rows
        self.lines = first_row + rows + model.risks.count
        sparse = model.polyhedron.matrix.transposed
        if risk.sparse.shape[0]:
            sparse = sp.hstack([risk.sparse_transposed, sparse], format="csr")
        self.sparse = Compressed(sparse.indptr, depth + sparse.indices, sparse.data)
        order = np.argsort(risk.diagonal_column, kind="stable")
        owners = first_row + rows + model.risks.owner[first_row:][order]
        starts = _starts(risk.diagonal_column, n)
        self.diagonal = Compressed(starts, owners, risk.diagonal_value[order])
        self.diagonal_offset = risk.offset[first_row:][order]
        self.term_start, self.point, self.power = _starts(costs.column, n), costs.point, costs.power
        self.up, self.down, self.weight = costs.up, costs.down, costs.weight
        row, term, share = costs.shares
        order = np.argsort(term, kind="stable")
        self.shares = Compressed(_starts(term, costs.count), first_row + row[order], share[order])
        own, p = model.smooth_costs, model.polyhedron
        assert own is not None
        self.smooth_of, self.holder, self.function = own.by_column(n), own.holder, own.function
        self.exponent, self.scale, self.shift = own.exponent, own.scale, own.shift
        self.rising, self.falling, self.cost = own.up, own.down, model.c
        # The terms stand in for their columns.
        self.lo, self.hi = (np.where(model.is_term, 0.0, end) for end in (p.lo, p.hi))
        self.price = np.zeros(costs.count)
        self.proximal, self.centre, self.x, self.give = np.zeros((4, n))
        self.multiplier, self.value, self.terms = np.zeros((3, self.lines))
        self.slot, self.gram = np.zeros(self.lines, np.int64), np.zeros(0)
        longest = 2 * self.lines + len(row) + len(owners)
        self.entry_slot, self.entry_value = np.empty(longest, np.int64), np.empty(longest)


def _starts(groups: Ints, count: int) -> Ints:
    return np.append(0, np.cumsum(np.bincount(groups, minlength=count)))


@kernel
def minimise(c: Columns) -> None:
    clear(c.value, c.lines)
    clear(c.terms, c.lines)
    diagonal, objective = c.diagonal, 0.0
    for j in range(c.n):
        if c.lo[j] == 0.0 == c.hi[j] and c.diagonal.start[j] == c.diagonal.start[j + 1]:
            if c.term_start[j] == c.term_start[j + 1] and c.smooth_of[j] < 0:
                continue
        is_dense, at = 0 <= j - c.first < c.width, (j - c.first) * c.depth
        slope = c.cost[j] - c.proximal[j] * c.centre[j] + gather(c.sparse, j, c.multiplier)
        if is_dense:
            slope += dot(c.dense, at, c.multiplier, 0, c.depth)
        curvature = c.proximal[j]
        for e in range(diagonal.start[j], diagonal.start[j + 1]):
            weighted = c.multiplier[diagonal.index[e]] * diagonal.value[e]
            curvature += weighted * diagonal.value[e]
            slope += weighted * c.diagonal_offset[e]
        x = c.x[j] = _best(c, j, curvature, slope)

        objective += c.cost[j] * x + c.proximal[j] * (x - c.centre[j]) ** 2 / 2
        if is_dense and x != 0.0:
            add_multiple(c.value, 0, x, c.dense, at, c.depth)
        for e in range(c.sparse.start[j], c.sparse.start[j + 1]):
            c.value[c.sparse.index[e]] += c.sparse.value[e] * x
            c.terms[c.sparse.index[e]] += abs(c.sparse.value[e] * x)
        for e in range(diagonal.start[j], diagonal.start[j + 1]):
            c.value[diagonal.index[e]] += (diagonal.value[e] * x + c.diagonal_offset[e]) ** 2 / 2
        for h in range(c.term_start[j], c.term_start[j + 1]):
            term = _slope(c, h, x) * (x - c.point[h]) / c.power[h]
            objective += c.weight[h] * term
            for e in range(c.shares.start[h], c.shares.start[h + 1]):
                c.value[c.shares.index[e]] += c.shares.value[e] * term
        if c.smooth_of[j] >= 0:
            objective += _add_smooth_term(c, c.smooth_of[j], x)
    c.objective = objective + dot(c.multiplier, 0, c.value, 0, c.lines)


@kernel
def _add_smooth_term(c: Columns, k: int, x: float) -> float:
    """To the rows that count it. Returns its cost."""
    r, j = _argument(c, k, x), c.holder[k]
    term = _side(c, k, r) * smooth.value(c.function[k], c.exponent[k], r)
    for e in range(c.sparse.start[j], c.sparse.start[j + 1]):
        c.value[c.sparse.index[e]] += c.sparse.value[e] * term
        c.terms[c.sparse.index[e]] += abs(c.sparse.value[e] * term)
    return float(c.cost[j] * term)


@kernel
def _argument(c: Columns, k: int, x: float) -> float:
    r = c.scale[k] * x + c.shift[k]
    return max(r, 0.0) if smooth.needs_positive(c.function[k]) else r


@kernel
def _side(c: Columns, k: int, r: float) -> float:
    return c.rising[k] if r > 0.0 else c.falling[k]


@kernel
def _slope(c: Columns, h: int, x: float) -> float:
    side = c.up[h] if x > c.point[h] else -c.down[h]
    return side if c.power[h] == 1.0 else 1.5 * side * math.sqrt(abs(x - c.point[h]))


@kernel
def _best(c: Columns, j: int, curvature: float, slope: float) -> float:
    """Go right through the kinks until the derivative turns positive. One term may be curved."""
    curved = -1
    for h in range(c.term_start[j], c.term_start[j + 1]):
        c.price[h] = c.weight[h] + gather(c.shares, h, c.multiplier)
        if c.power[h] == 1.0:
            slope -= c.price[h] * c.down[h]
        else:
            curved = h
    x, give = _root(c, j, curved, curvature, slope)
    for h in range(c.term_start[j], c.term_start[j + 1]):
        if x <= c.point[h]:
            break
        if h != curved:
            slope += c.price[h] * (c.up[h] + c.down[h])
            x, give = _root(c, j, curved, curvature, slope)
            if x < c.point[h]:
                x, give = c.point[h], 0.0
    c.give[j] = give if c.lo[j] <= x <= c.hi[j] and c.lo[j] < c.hi[j] else 0.0
    return min(max(x, c.lo[j]), c.hi[j])


@kernel
def _root(c: Columns, j: int, h: int, curvature: float, slope: float) -> tuple[float, float]:
    """The x with  curvature x + slope + the curved term's derivative = 0,  and its give."""
    k = c.smooth_of[j]
    if k >= 0:
        a, function, q = c.scale[k], c.function[k], c.exponent[k]
        square = curvature / (a * a)
        pull = square * c.shift[k] - slope / a
        weight = c.cost[c.holder[k]] + gather(c.sparse, c.holder[k], c.multiplier)
        weight *= _side(c, k, pull)
        r = smooth.minimiser(function, q, weight, square, pull)
        bend = weight * a * a * smooth.curvature(function, q, r) if weight > 0.0 else 0.0
        return (r - c.shift[k]) / a, 1.0 / (curvature + bend)
    if h < 0:
        return -slope / curvature, 1.0 / curvature
    # With x = point +- r^2:  curvature r^2 + a r = |excess|.
    excess = -(curvature * c.point[h] + slope)
    a = 1.5 * c.price[h] * (c.up[h] if excess > 0 else c.down[h])
    root = math.sqrt(a * a + 4 * curvature * abs(excess)) + 1e-300
    r = 2 * abs(excess) / (a + root)
    return c.point[h] + math.copysign(r * r, excess), 2 * r / root


@entry
def accumulate_gram(c: Columns) -> None:
    """Rows from `depth` on, of which the caller mirrors the dense part."""
    for j in range(c.n):
        if c.give[j] > 0.0:
            count = _list_gradients(c, j)
            for a in range(count):
                row, scaled = c.entry_slot[a] * c.slots, c.give[j] * c.entry_value[a]
                for b in range(count):
                    c.gram[row + c.entry_slot[b]] += scaled * c.entry_value[b]
                if 0 <= j - c.first < c.width:
                    add_multiple(c.gram, row, scaled, c.dense, (j - c.first) * c.depth, c.depth)


@kernel
def _list_gradients(c: Columns, j: int) -> int:
    count, x, diagonal = 0, c.x[j], c.diagonal
    for e in range(c.sparse.start[j], c.sparse.start[j + 1]):
        count = _listed(c, count, c.sparse.index[e], c.sparse.value[e])
    for h in range(c.term_start[j], c.term_start[j + 1]):
        for e in range(c.shares.start[h], c.shares.start[h + 1]):
            count = _listed(c, count, c.shares.index[e], c.shares.value[e] * _slope(c, h, x))
    k = c.smooth_of[j]
    if k >= 0 and c.sparse.start[c.holder[k]] < c.sparse.start[c.holder[k] + 1]:
        r = _argument(c, k, x)
        slope = _side(c, k, r) * c.scale[k] * smooth.slope(c.function[k], c.exponent[k], r)
        for e in range(c.sparse.start[c.holder[k]], c.sparse.start[c.holder[k] + 1]):
            count = _listed(c, count, c.sparse.index[e], c.sparse.value[e] * slope)
    for e in range(diagonal.start[j], diagonal.start[j + 1]):
        residual = diagonal.value[e] * x + c.diagonal_offset[e]
        count = _listed(c, count, diagonal.index[e], diagonal.value[e] * residual)
    return count


@kernel
def _listed(c: Columns, count: int, line: int, value: float) -> int:
    c.entry_slot[count], c.entry_value[count] = c.slot[line], value
    return count + 1 if c.slot[line] >= 0 else count
