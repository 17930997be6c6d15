"""The bounds of the current node, and the rows that wait to be propagated."""

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.integer.structure.indicators import Indicators
from cvxpy_persp.linalg.compressed import Compressed, gather

LONGEST_REACH = 1e12  # a wider range would not fit a packed node exactly


class Domain(Record):
    lo: Floats
    hi: Floats
    integers: int
    integer: Ints
    is_integer: Ints
    first_link: Ints  # by column. An indicator's links end where the next column's start
    links: int
    linked: Ints
    range_lo: Floats  # entries 2k and 2k + 1: the linked variable's range when off and when on
    range_hi: Floats
    m: int
    rows: Compressed
    columns: Compressed
    row_lo: Floats
    row_hi: Floats
    count_rows: int
    count_row: Ints
    # A ring, first in first out, so that a long row is read once for many changes.
    queue: Ints
    front: int
    waiting: int
    is_queued: Ints
    work: int

    def __init__(self, model: Model, indicators: Indicators) -> None:
        super().__init__()
        p, rows = model.polyhedron, ~indicators.is_link_row
        self.lo, self.hi = p.lo.copy(), p.hi.copy()
        self.integers, self.integer = len(model.integer), model.integer
        self.is_integer = np.bincount(model.integer, minlength=model.n)
        self.first_link = indicators.binary.searchsorted(np.arange(model.n + 1))
        self.links = len(indicators.linked)
        self.linked, self.range_lo, self.range_hi = indicators.linked, indicators.lo, indicators.hi
        csr = p.matrix.csr if rows.all() else p.matrix.csr[rows]
        csc = p.matrix.transposed if rows.all() else csr.tocsc()
        self.rows = Compressed(csr.indptr, csr.indices, csr.data)
        self.columns = Compressed(csc.indptr, csc.indices, csc.data)
        self.m, self.row_lo, self.row_hi = csr.shape[0], p.row_lo[rows], p.row_hi[rows]
        self.count_row = np.flatnonzero(indicators.is_count_row[rows])
        self.count_rows = len(self.count_row)
        self.queue, self.is_queued = np.zeros((2, self.m), np.int64)


@kernel
def assign(d: Domain, j: int, lo: float, hi: float) -> None:
    """Set an integer variable's bounds, and those of the variables that it switches."""
    d.lo[j], d.hi[j] = lo, hi
    for k in range(d.first_link[j], d.first_link[j + 1]):
        first, last = 2 * k + int(lo), 2 * k + int(hi)
        d.lo[d.linked[k]] = min(d.range_lo[first], d.range_lo[last])
        d.hi[d.linked[k]] = max(d.range_hi[first], d.range_hi[last])


@kernel
def restrict(d: Domain, j: int, lo: float, hi: float) -> None:
    """Assign, and queue the variable's rows for propagation."""
    assign(d, j, lo, hi)
    for at in range(d.columns.start[j], d.columns.start[j + 1]):
        i = d.columns.index[at]
        if d.is_queued[i] == 0:
            d.is_queued[i], d.queue[(d.front + d.waiting) % d.m] = 1, i
            d.waiting += 1


@kernel
def is_indicator(d: Domain, j: int) -> bool:
    return bool(d.first_link[j] < d.first_link[j + 1])


@kernel
def excess(d: Domain, i: int, x: Floats) -> float:
    """How far x takes a row above its sides, or if that is negative, below them."""
    activity = gather(d.rows, i, x)
    beyond = activity - min(max(activity, d.row_lo[i]), d.row_hi[i])
    return float(beyond) if abs(beyond) > tolerances.PRIMAL * abs(activity) else 0.0
