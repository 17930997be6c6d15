"""A large basis, as a sparse LU of all n active constraints: rows of the pool, and bounds.

Each constraint is a column of the factorised matrix, in a slot of its own. So the order is always
n, however many cuts come and go, and every pivot replaces one column. The LP's columns are scaled
to their units here.
"""

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.lp.pool import INACTIVE, CutPool
from cvxpy_persp.linalg import elimination, lu
from cvxpy_persp.linalg.compressed import Compressed
from cvxpy_persp.linalg.lu import LU
from cvxpy_persp.linalg.vectors import clear


class SparseBasis(Record):
    n: int
    unit: Floats
    factors: LU
    is_stale: bool  # it must be factorised before the next solve
    slot_of_row: Ints  # by place in the basis
    slot_of_bound: Ints  # by column
    vector: Floats  # the last solve's, by slot or by column
    # For factorising: the active rows by their places, and then at n + j the bound of column j.
    entry_room: int
    constraints: Compressed
    transposed: Compressed
    member: Ints

    def __init__(self, unit: Floats) -> None:
        super().__init__()
        self.n, self.unit, self.is_stale = len(unit), unit, True
        self.slot_of_row, self.slot_of_bound, self.member = np.zeros((3, self.n + 1), np.int64)
        self.vector = np.zeros(self.n + 1)
        self.reserve(0)

    def reserve(self, entries: int) -> None:
        """For a pool with this many."""
        n, room = self.n, entries + self.n
        if room > self.entry_room:
            self.entry_room, self.factors, self.is_stale = room, LU(n, 2 * n, 2 * room), True
            self.constraints, self.transposed = (
                Compressed(np.zeros(lines + 2, np.int64), np.zeros(room, np.int64), np.zeros(room))
                for lines in (2 * n, n)
            )


@kernel
def factorise(s: SparseBasis, p: CutPool, row: Ints, size: int, place: Ints) -> bool:
    """Of these rows, and the bounds of the columns that have no place. False if it is singular."""
    _list_constraints(s, p, row, size)
    _transpose(s)
    count = size
    for r in range(size):
        s.member[r] = r
    for j in range(s.n):
        if place[j] == INACTIVE:
            s.member[count], count = s.n + j, count + 1
    s.is_stale = elimination.factorise(s.factors, s.constraints, s.transposed, s.member, s.n) != 0
    for slot in range(s.n):
        if s.member[slot] < s.n:
            s.slot_of_row[s.member[slot]] = slot
        else:
            s.slot_of_bound[s.member[slot] - s.n] = slot
    return not s.is_stale


@kernel
def _list_constraints(s: SparseBasis, p: CutPool, row: Ints, size: int) -> None:
    lines, rows, end = s.constraints, p.rows, 0
    clear(s.vector, s.n)
    for k in range(2 * s.n):
        lines.start[k] = end
        if k >= s.n:
            lines.index[end], lines.value[end], end = k - s.n, 1.0, end + 1
        elif k < size:  # a column may appear twice in a cut
            for at in range(rows.start[row[k]], rows.start[row[k] + 1]):
                s.vector[rows.index[at]] += rows.value[at] * s.unit[rows.index[at]]
            for at in range(rows.start[row[k]], rows.start[row[k] + 1]):
                j = rows.index[at]
                if s.vector[j] != 0.0:
                    lines.index[end], lines.value[end], s.vector[j] = j, s.vector[j], 0.0
                    end += 1
    lines.start[2 * s.n] = end


@kernel
def _transpose(s: SparseBasis) -> None:
    lines, other = s.constraints, s.transposed
    for j in range(s.n + 2):
        other.start[j] = 0
    for at in range(lines.start[2 * s.n]):
        other.start[lines.index[at] + 2] += 1
    for j in range(s.n):
        other.start[j + 2] += other.start[j + 1]
    for k in range(2 * s.n):
        for at in range(lines.start[k], lines.start[k + 1]):
            j = lines.index[at]
            other.index[other.start[j + 1]], other.value[other.start[j + 1]] = k, lines.value[at]
            other.start[j + 1] += 1


@kernel
def split(s: SparseBasis, alpha: Floats, rho: Floats, size: int, place: Ints) -> None:
    """Write the constraint in alpha as a sum of active rows, rho, and of bounds, alpha."""
    for j in range(s.n):
        s.vector[j] = alpha[j] * s.unit[j]
    lu.solve(s.factors, s.vector)
    for r in range(size):
        rho[r] = s.vector[s.slot_of_row[r]]
    for j in range(s.n):
        is_bound = place[j] == INACTIVE and s.unit[j] > 0.0
        alpha[j] = s.vector[s.slot_of_bound[j]] / s.unit[j] if is_bound else 0.0


@kernel
def move(s: SparseBasis, residual: Floats, size: int, column: Ints, x: Floats) -> None:
    """Move the basic columns so that each active row rises by its residual."""
    clear(s.vector, s.n)
    for r in range(size):
        s.vector[s.slot_of_row[r]] = residual[r]
    lu.solve_transposed(s.factors, s.vector)
    for at in range(size):
        x[column[at]] += s.vector[column[at]] * s.unit[column[at]]


@kernel
def replace(s: SparseBasis, slot: int, sign: float) -> None:
    """The slot takes `sign` times the constraint that was split last."""
    for other in range(s.n):
        s.vector[other] *= sign
    lu.replace_column(s.factors, slot, s.vector)
    s.is_stale = s.factors.credit < 0
