"""The basis of an LP with many more rows than are ever active: k rows R, k columns B, and the
dense inverse W of A[R, B]. A slack row costs nothing here, so cuts come and go freely.
A large basis has `sparse_basis` in place of W.

A bound is a row with one entry. So every pivot is `replace`, after `expand` if a column leaves its
bound, and before `contract` if a column reaches one.
"""

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.lp import sparse_basis
from cvxpy_persp.integer.lp.pool import INACTIVE, CutPool
from cvxpy_persp.integer.lp.sparse_basis import SparseBasis
from cvxpy_persp.linalg import lu
from cvxpy_persp.linalg.compressed import scatter
from cvxpy_persp.linalg.vectors import add_multiple, clear

_FIRST_ROOM = 40
_UPDATES = 300  # between inversions, and four more for each row that one would have to process
_NEGLIGIBLE = 1e-12  # an entry of rho that is rounding, and would only fill the inverse


class Basis(Record):
    n: int
    size: int
    room: int
    inverse: Floats  # W[p, r] is at r * room + p
    row: Ints  # the pool's row at each place r
    column: Ints  # the column at each place p
    place: Ints  # of each column, or INACTIVE
    # The constraint a that is entering, as a = A[R, :]' rho + alpha with alpha[B] = 0.
    rho: Floats
    alpha: Floats
    updates: int  # since the inverse was built
    is_sparse: bool
    sparse: SparseBasis
    former_row: Ints
    former_column: Ints
    work: int

    def __init__(self, unit: Floats, is_sparse: bool) -> None:
        super().__init__()
        n, self.is_sparse, self.sparse = (
            len(unit),
            is_sparse,
            SparseBasis(unit[: len(unit) * is_sparse]),
        )
        self.n, self.place, self.inverse = n, np.full(n, INACTIVE), np.zeros(0)
        self.row, self.column, self.former_row, self.former_column = np.zeros((4, n + 1), np.int64)
        self.rho, self.alpha = np.zeros((2, n + 1))
        self.reserve(0)

    def reserve(self, entries: int) -> None:
        """Make room for the next pivot, in a pool of so many entries."""
        if self.is_sparse:
            self.room = self.n + 1
            self.sparse.reserve(entries)
        elif self.size >= self.room:
            more = max(self.room // 2, _FIRST_ROOM)
            self.inverse = np.pad(self.inverse.reshape(self.room, self.room), (0, more))
            self.room += more


@kernel
def empty(b: Basis, p: CutPool) -> None:
    for at in range(b.size):
        p.place[b.row[at]] = b.place[b.column[at]] = INACTIVE
    b.size = b.updates = 0
    b.sparse.is_stale = True


@kernel
def refresh(b: Basis, p: CutPool) -> bool:
    """Factorise if that is due. False if the basis has been emptied, because it was singular."""
    if not b.is_sparse:
        if b.updates <= _UPDATES + 4 * b.size or rebuild(b, p):
            return True
        empty(b, p)
        return False
    if not b.sparse.is_stale:
        return True
    is_regular = sparse_basis.factorise(b.sparse, p, b.row, b.size, b.place)
    if not is_regular:
        empty(b, p)
        sparse_basis.factorise(b.sparse, p, b.row, b.size, b.place)
    b.work += 30 * lu.entries(b.sparse.factors)
    return is_regular


@kernel
def move(b: Basis, residual: Floats, x: Floats) -> None:
    """x[B] += W residual"""
    if b.is_sparse:
        sparse_basis.move(b.sparse, residual, b.size, b.column, x)
        b.work += 2 * lu.entries(b.sparse.factors)
        return
    clear(b.rho, b.size)
    for r in range(b.size):
        if residual[r] != 0.0:
            add_multiple(b.rho, 0, residual[r], b.inverse, r * b.room, b.size)
            b.work += b.size // 3
    for at in range(b.size):
        x[b.column[at]] += b.rho[at]


@kernel
def edge_weight(b: Basis, at: int) -> float:
    """The squared length of a row of W; or 1, where that would take a solve."""
    weight = 1.0 * b.is_sparse
    for r in range(0 if b.is_sparse else b.size):
        weight += b.inverse[r * b.room + at] ** 2
    return weight


@kernel
def express(b: Basis, p: CutPool) -> None:
    """Split the constraint that alpha holds: rho = W'a[B], and alpha = a - A[R, :]' rho."""
    if b.is_sparse:
        sparse_basis.split(b.sparse, b.alpha, b.rho, b.size, b.place)
        b.work += 2 * lu.entries(b.sparse.factors)
        return
    clear(b.rho, b.size)
    for at in range(b.size):
        value = b.alpha[b.column[at]]
        if value != 0.0:
            for r in range(b.size):
                b.rho[r] += value * b.inverse[r * b.room + at]
            b.work += b.size
    for r in range(b.size):
        if abs(b.rho[r]) > _NEGLIGIBLE:
            scatter(p.rows, b.row[r], -b.rho[r], b.alpha)
            b.work += 2 * (p.rows.start[b.row[r] + 1] - p.rows.start[b.row[r]])
        else:
            b.rho[r] = 0.0


@kernel
def expand(b: Basis, p: CutPool, j: int) -> int:
    """Add column j, with its bound as a row. Returns the place of both."""
    k, rows = b.size, p.rows
    b.column[k], b.place[j], b.row[k], b.size, b.rho[k] = j, k, INACTIVE, k + 1, b.alpha[j]
    if b.is_sparse:
        b.sparse.slot_of_row[k] = b.sparse.slot_of_bound[j]
        return k
    for at in range(k):
        b.inverse[k * b.room + at] = b.inverse[at * b.room + k] = 0.0
    for r in range(k):
        entry = 0.0
        for at in range(rows.start[b.row[r]], rows.start[b.row[r] + 1]):
            entry += rows.value[at] if rows.index[at] == j else 0.0
        b.work += 4 + rows.start[b.row[r] + 1] - rows.start[b.row[r]]
        if entry != 0.0:
            add_multiple(b.inverse, k * b.room, -entry, b.inverse, r * b.room, k)
    b.inverse[k * b.room + k] = 1.0
    return k


@kernel
def replace(b: Basis, p: CutPool, r: int, i: int, sign: float) -> None:
    """Put `sign` times the expressed constraint at place r: row i, or a bound if INACTIVE."""
    if b.is_sparse:
        sparse_basis.replace(b.sparse, b.sparse.slot_of_row[r], sign)
    at = r * b.room
    for q in range(0 if b.is_sparse else b.size):
        b.inverse[at + q] /= sign * b.rho[r]
    for other in range(0 if b.is_sparse else b.size):
        if other != r and b.rho[other] != 0.0:
            add_multiple(b.inverse, other * b.room, -sign * b.rho[other], b.inverse, at, b.size)
            b.work += 8 + b.size // 3
    if b.row[r] != INACTIVE:
        p.place[b.row[r]] = INACTIVE
    if i != INACTIVE:
        p.place[i], p.age[i] = r, 0
    b.row[r] = i
    b.updates += 1


@kernel
def contract(b: Basis, p: CutPool, r: int, j: int) -> None:
    """Remove column j, and its bound at place r. The last row and column fill the gaps."""
    q, last = b.place[j], b.size - 1
    if b.is_sparse:
        slots = b.sparse.slot_of_row
        b.sparse.slot_of_bound[j], slots[r] = slots[r], slots[last]
    else:
        for at in range(b.size):
            b.inverse[r * b.room + at] = b.inverse[last * b.room + at]
        for at in range(last):
            b.inverse[at * b.room + q] = b.inverse[at * b.room + last]
    b.row[r], b.column[q], b.size = b.row[last], b.column[last], last
    if r < last:
        p.place[b.row[r]] = r
    b.place[b.column[q]] = q
    b.place[j] = INACTIVE


@kernel
def rebuild(b: Basis, p: CutPool) -> bool:
    """Invert afresh, with each row at its old place. False if the basis has become singular."""
    size = b.size
    for at in range(size):
        b.former_row[at], b.former_column[at] = b.row[at], b.column[at]
    empty(b, p)
    for r in range(size):
        clear(b.alpha, b.n)
        scatter(p.rows, b.former_row[r], 1.0, b.alpha)
        express(b, p)
        best, choice = tolerances.LU_SINGULAR, -1
        for at in range(size):
            j = b.former_column[at]
            if b.place[j] == INACTIVE and abs(b.alpha[j]) * p.unit[j] > best:
                best, choice = abs(b.alpha[j]) * p.unit[j], j
        if choice < 0:
            return False
        replace(b, p, expand(b, p, choice), b.former_row[r], 1.0)
    b.updates = 0
    return True
