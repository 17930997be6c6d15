"""The numbers of the factorisation: left-looking on the lead, LAPACK on the tail."""

import math

import numpy as np
from scipy.linalg import blas, lapack

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import TooLargeError
from cvxpy_persp.linalg import dense
from cvxpy_persp.linalg.ldl.structure import Structure
from cvxpy_persp.linalg.vectors import add_multiple

MAX_ENTRIES = 300_000_000  # of the factor; with the matrix, about 5 GB
_LOST = 1e-14  # a pivot below this share of what was subtracted from it is all rounding
_LATE = 1e-4  # of the least pivot, for a column that comes after its neighbours and swamps none
_SMALL_PRODUCTS = 500_000


class Factor(Record):
    """Of K = diag(diagonal) + the edges' values. The diagonal's signs must make K quasi-definite.

    A node whose diagonal entry is infinite is left out, and its unknown is zero.
    """

    structure: Structure
    diagonal: Floats  # by node
    matrix: Floats  # as the structure lays it out
    # Pivots are at least this, the positive ones times `balance` and the negative ones over it.
    least_pivot: float
    balance: float
    value: Floats  # the factor's sparse part
    inverse_pivot: Floats
    # Heavy rows, over the root of their pivot: those with a positive one first, the others last.
    panel: Floats
    slot: Ints
    root: Floats
    positives: int
    negatives: int
    transposed: Floats  # the panel, for a tail that no library factorises
    products: Floats
    schur: Floats  # the tail, by columns, and then its LU factors
    swap: Ints
    # Scratch. The columns that update column j are a list from waiting[j] through next_waiting.
    waiting: Ints
    next_waiting: Ints
    column: Floats
    # The system, by node, and its refinement, in elimination order.
    right: Floats
    solution: Floats
    iterate: Floats
    residual: Floats
    correction: Floats

    def __init__(self, structure: Structure, values: Floats, least_pivot: float) -> None:
        super().__init__()
        if structure.entries > MAX_ENTRIES:
            raise TooLargeError(f"a factor of {structure.entries:,} entries is too large")
        structure.lay_out()
        self.structure, self.least_pivot, self.balance = structure, least_pivot, 1.0
        size, lead, tail = structure.size, structure.lead, structure.tail
        entries = np.bincount(structure.place, values, structure.tail_at + tail * tail)
        self.matrix = entries.astype(float, copy=False)
        self.value, self.panel = np.empty(len(structure.row)), np.empty(structure.heavies * tail)
        self.schur, self.swap = np.empty(tail * tail), np.empty(tail, np.int64)
        self.transposed, self.products = np.empty(len(self.panel)), np.empty(tail * tail)
        self.slot, self.waiting, self.next_waiting = np.empty((3, lead), np.int64)
        self.diagonal, self.inverse_pivot, self.root, self.column = np.zeros((4, size))
        self.right, self.solution, self.iterate, self.residual = np.zeros((4, size))
        self.correction = np.zeros(size)

    @property
    def is_small(self) -> bool:
        """Whether our own loops beat the calls of BLAS and LAPACK."""
        tail = self.structure.tail
        return tail * tail * (tail + self.structure.heavies) <= _SMALL_PRODUCTS

    def factorise(self) -> None:
        if self.is_small:
            return factorise_alone(self)
        tail = self.structure.tail
        _factorise_lead(self)
        schur, panel = self.schur.reshape(tail, tail).T, self.panel.reshape(-1, tail)
        for sign, rows in ((-1.0, panel[: self.positives]), (1.0, panel[self.negatives :])):
            if len(rows):
                blas.dsyrk(sign, rows.T, 1.0, schur, lower=True, overwrite_c=True)
        _complete_tail(self)
        self.swap[:] = lapack.dgetrf(schur, overwrite_a=True)[1]


@entry
def factorise_alone(f: Factor) -> None:
    """`Factor.factorise` with no library, so that a kernel can call it."""
    s = f.structure
    _factorise_lead(f)
    for first, end, sign in ((0, f.positives, -1.0), (f.negatives, s.heavies, 1.0)):
        count = end - first
        for k in range(count):
            for i in range(s.tail):
                f.transposed[i * count + k] = f.panel[(first + k) * s.tail + i]
        dense.inner_products(f.products, f.transposed, count, s.tail if count else 0, count)
        for j in range(s.tail if count else 0):
            for i in range(j, s.tail):
                f.schur[j * s.tail + i] += sign * f.products[i * s.tail + j]
    _complete_tail(f)
    dense.factorise_with_swaps(f.schur, s.tail, f.swap)


@kernel
def _least(f: Factor, diagonal: float, is_early: bool) -> float:
    least = f.least_pivot * (f.balance if diagonal > 0 else 1.0 / f.balance)
    return least if is_early else _LATE * least


@entry
def _factorise_lead(f: Factor) -> None:
    s = f.structure
    for at in range(s.tail * s.tail):
        f.schur[at] = f.matrix[s.tail_at + at]
    f.positives, f.negatives = 0, s.heavies
    for j in range(s.lead):
        f.waiting[j], f.slot[j] = -1, -1
    for j in range(s.lead):
        diagonal = f.diagonal[s.order[j]]
        is_in = abs(diagonal) < math.inf
        if is_in and s.heavy[j] >= 0:
            _begin_heavy_row(f, j, diagonal > 0)
        for at in range(s.matrix_start[j], s.matrix_start[j + 1] if is_in else 0):
            f.column[s.matrix_row[at]] += f.matrix[at]
        pivot = _subtract_earlier_columns(f, j, diagonal, is_in)
        f.inverse_pivot[j] = 1.0 / pivot
        if is_in:
            _store_column(f, j, pivot)


@kernel
def _begin_heavy_row(f: Factor, j: int, is_positive: bool) -> None:
    s = f.structure
    if is_positive:
        f.slot[j] = f.positives
        f.positives += 1
    else:
        f.negatives -= 1
        f.slot[j] = f.negatives
    target, source = f.slot[j] * s.tail, s.heavy_at + s.heavy[j] * s.tail
    for i in range(s.tail):
        f.panel[target + i] = f.matrix[source + i]


@kernel
def _subtract_earlier_columns(f: Factor, j: int, diagonal: float, is_in: bool) -> float:
    """column -= l_jk d_k L[:, k] for each k that has an entry in row j. Returns the pivot."""
    s, pivot, terms, k = f.structure, diagonal, 0.0, f.waiting[j]
    while k >= 0:
        following, at = f.next_waiting[k], s.cursor[k]
        if is_in:
            factor = f.value[at] / f.inverse_pivot[k]
            pivot -= factor * f.value[at]
            terms += abs(factor * f.value[at])
            for below in range(at + 1, s.start[k + 1]):
                f.column[s.row[below]] -= factor * f.value[below]
            if f.slot[k] >= 0:
                multiple = -f.value[at] * f.root[k]
                add_multiple(
                    f.panel, f.slot[j] * s.tail, multiple, f.panel, f.slot[k] * s.tail, s.tail
                )
        _queue(f, k, at + 1)
        k = following
    size = pivot if diagonal > 0 else -pivot
    if size < _LOST * terms:
        size = max(abs(diagonal), _LOST * terms)
    least = _least(f, diagonal, s.is_early[j] > 0 or terms == 0.0)
    return math.copysign(max(size, least), diagonal)


@kernel
def _queue(f: Factor, k: int, at: int) -> None:
    s = f.structure
    if at < s.split[k]:
        s.cursor[k], f.next_waiting[k] = at, f.waiting[s.row[at]]
        f.waiting[s.row[at]] = k


@kernel
def _store_column(f: Factor, j: int, pivot: float) -> None:
    s = f.structure
    for at in range(s.start[j], s.start[j + 1]):
        f.value[at] = f.column[s.row[at]] * f.inverse_pivot[j]
        f.column[s.row[at]] = 0.0
    _queue(f, j, s.start[j])
    if f.slot[j] >= 0:
        f.root[j] = math.sqrt(abs(pivot))
        target, scale = f.slot[j] * s.tail, 1.0 / f.root[j]
        for i in range(s.tail):
            f.panel[target + i] = (f.panel[target + i] + f.column[s.lead + i]) * scale
            f.column[s.lead + i] = 0.0
    for at in range(s.split[j], s.start[j + 1]):
        target, factor = (s.row[at] - s.lead) * s.tail - s.lead, pivot * f.value[at]
        for below in range(at, s.start[j + 1]):
            f.schur[target + s.row[below]] -= factor * f.value[below]


@entry
def _complete_tail(f: Factor) -> None:
    """Add the diagonal, cut off the nodes that are left out, and mirror the lower triangle."""
    s = f.structure
    for j in range(s.tail):
        diagonal, at = f.diagonal[s.order[s.lead + j]], j * s.tail
        if abs(diagonal) == math.inf:
            for i in range(s.tail):
                f.schur[at + i] = f.schur[i * s.tail + j] = 0.0
            diagonal = 1.0
        least = max(_LOST * abs(f.schur[at + j]), _least(f, diagonal, f.schur[at + j] == 0.0))
        f.schur[at + j] += math.copysign(max(abs(diagonal), least), diagonal)
    for j in range(s.tail):
        for i in range(j):
            f.schur[j * s.tail + i] = f.schur[i * s.tail + j]
