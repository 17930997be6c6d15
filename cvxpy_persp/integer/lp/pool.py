"""The rows of the LP: the model's own, which stay, and cuts, which leave once they stay slack.

Every cut holds at every integer point, so any node may use it. Rows have unit length when each
column is measured in its own unit, which makes a violation a distance.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.linalg.compressed import Compressed, gather

ONE = 0  # a column that is fixed at 1, and carries the constant of every cut
INACTIVE = -1
# A cut must be violated by more than the LP would overlook, or it would be found for ever.
LEAST_VIOLATION = 4 * tolerances.PRIMAL


class CutPool(Record):
    rows: Compressed  # a column may appear twice in a row
    lo: Floats
    hi: Floats
    unit: Floats  # of each column
    permanent: int  # the first rows are the model's
    count: int
    end: int  # of the cut that is being written
    row_room: int
    entry_room: int
    place: Ints  # of each row in the basis, or INACTIVE
    age: Ints  # rounds of ageing since it was last in the basis
    violated: Ints  # the rows that were violated when last looked at
    violations: int
    least_violation: float  # of a cut that is kept
    work: int

    def __init__(self, matrix: Any, lo: Floats, hi: Floats, unit: Floats) -> None:
        super().__init__()
        lengths = np.sqrt(matrix.power(2) @ unit**2)
        scale = 1 / np.where(lengths > 0, lengths, 1.0)
        csr = sp.csr_array(sp.diags_array(scale) @ matrix)
        self.rows = Compressed(csr.indptr, csr.indices, csr.data)
        self.lo, self.hi, self.unit = scale * lo, scale * hi, unit
        self.permanent = self.count = self.row_room = len(lo)
        self.end = self.entry_room = csr.nnz
        self.place, self.least_violation = np.full(len(lo), INACTIVE), LEAST_VIOLATION
        self.age, self.violated = np.zeros((2, len(lo)), np.int64)

    def reserve(self, cuts: int, entries: int) -> None:
        """Make room for this many more."""
        if has_room(self, cuts, entries):
            return
        self.row_room, self.entry_room = 2 * (self.count + cuts), 2 * (self.end + entries)
        rows = self.rows
        rows.start = np.resize(rows.start, self.row_room + 1)
        rows.index = np.resize(rows.index, self.entry_room)
        rows.value = np.resize(rows.value, self.entry_room)
        for name in ("lo", "hi", "place", "age", "violated"):
            setattr(self, name, np.resize(getattr(self, name), self.row_room))


@kernel
def has_room(p: CutPool, cuts: int, entries: int) -> bool:
    return p.count + cuts <= p.row_room and p.end + entries <= p.entry_room


@kernel
def put(p: CutPool, column: int, value: float) -> None:
    """Add a term to the cut a'x <= 0 that is being written."""
    if value != 0.0:
        p.rows.index[p.end], p.rows.value[p.end] = column, value
        p.end += 1


@kernel
def commit(p: CutPool, x: Floats) -> None:
    """Finish the cut, and keep it if x violates it."""
    rows, i, activity, square = p.rows, p.count, 0.0, 0.0
    for at in range(rows.start[i], p.end):
        activity += rows.value[at] * x[rows.index[at]]
        square += (rows.value[at] * p.unit[rows.index[at]]) ** 2
    p.work += 8 * (p.end - rows.start[i])
    length = math.sqrt(square)
    if not activity > p.least_violation * length > 0.0:
        p.end = rows.start[i]
        return
    for at in range(rows.start[i], p.end):
        rows.value[at] /= length
    rows.start[i + 1], p.count = p.end, i + 1
    p.lo[i], p.hi[i], p.place[i], p.age[i] = -math.inf, 0.0, INACTIVE, 0
    p.violated[p.violations] = i
    p.violations += 1


@kernel
def excess(p: CutPool, i: int, x: Floats) -> float:
    """How far row i is above its upper side, or minus how far it is below its lower side."""
    activity = gather(p.rows, i, x)
    p.work += 6 + 2 * (p.rows.start[i + 1] - p.rows.start[i])
    return activity - min(max(activity, p.lo[i]), p.hi[i])


@kernel
def list_all(p: CutPool) -> None:
    """Have `most_violated` look at every row again."""
    p.violations = 0
    for i in range(p.count):
        p.violated[p.violations] = i
        p.violations += p.place[i] == INACTIVE


@kernel
def most_violated(p: CutPool, x: Floats) -> int:
    """Among the listed rows, or -1. Those that hold leave the list."""
    kept, worst, choice = 0, 0.0, -1
    for at in range(p.violations):
        i = p.violated[at]
        violation = abs(excess(p, i, x)) if p.place[i] == INACTIVE else 0.0
        if violation > tolerances.PRIMAL:
            p.violated[kept] = i
            kept += 1
            if violation > worst:
                worst, choice = violation, i
    p.violations = kept
    return choice


@kernel
def age_out(p: CutPool, oldest: int, active: Ints) -> None:
    """Age the slack cuts and drop the old ones. `active`, the basis's rows, is renumbered."""
    rows, kept = p.rows, p.permanent
    p.end, p.violations = rows.start[kept], 0
    for i in range(p.permanent, p.count):
        first, last = rows.start[i], rows.start[i + 1]
        age = p.age[i] + 1 if p.place[i] == INACTIVE else 0
        if age > oldest:
            continue
        rows.start[kept], p.age[kept], p.place[kept] = p.end, age, p.place[i]
        if p.place[i] != INACTIVE:
            active[p.place[i]] = kept
        if kept < i:
            for at in range(last - first):
                rows.index[p.end + at] = rows.index[first + at]
                rows.value[p.end + at] = rows.value[first + at]
            p.work += last - first
        p.end += last - first
        kept += 1
    rows.start[kept], p.count = p.end, kept
