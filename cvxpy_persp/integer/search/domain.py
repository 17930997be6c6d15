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
    indicator_of: Ints  # a binary's place among the indicators, or -1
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
        self.indicator_of = np.full(model.n, -1)
        self.indicator_of[indicators.binary] = np.arange(len(indicators.binary))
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
    """Set an integer variable's bounds, and those of a variable that it turns on."""
    d.lo[j], d.hi[j] = lo, hi
    k = d.indicator_of[j]
    if k >= 0:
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
def counts_hold(d: Domain, x: Floats) -> bool:
    """Whether x meets the rows that the relaxation leaves out."""
    for at in range(d.count_rows):
        i = d.count_row[at]
        activity = gather(d.rows, i, x)
        if max(d.row_lo[i] - activity, activity - d.row_hi[i]) > tolerances.PRIMAL * abs(activity):
            return False
    return True
