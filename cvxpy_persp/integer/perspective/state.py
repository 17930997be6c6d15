"""What the perspective relaxation's kernels work on.

They minimise tau (cost'x + fee'z) + s^2 / 2, as QP(tau) does, so that the Hessian outlasts tau.
"""

import numpy as np

from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.perspective.form import MAX_COUNTS, Form
from cvxpy_persp.linalg.cholesky import Cholesky
from cvxpy_persp.linalg.compressed import Compressed

NOWHERE = -1
_LARGEST_FACE = 1200
_GRAM_ENTRIES = 10_000_000  # that are kept


class Columns(Record):
    """The Form's columns. Arrays by side have entries 2j and 2j + 1."""

    count: int
    named: int  # those that are not slacks
    source: Ints
    shift: Floats
    kind: Ints
    cost: Floats
    diagonal: Floats
    centre: Floats
    unit: Floats
    opener: Ints
    near: Floats
    far: Floats
    # At the current node.
    lo: Floats
    hi: Floats
    is_open: Ints  # by side
    may_rest: Ints  # at the off point, with its binaries off
    # At the current prices, by side: the envelope is linear up to the knee.
    knee: Floats
    slope: Floats

    def __init__(self, form: Form) -> None:
        super().__init__()
        self.count, self.named = len(form.cost), len(form.source)
        self.source, self.shift, self.kind = form.source, form.shift, form.kind
        self.cost, self.diagonal, self.centre = form.cost, form.diagonal, form.centre
        self.unit, self.opener, self.near, self.far = form.unit, form.opener, form.near, form.far
        self.lo, self.hi = form.lo.copy(), form.hi.copy()
        self.is_open = np.zeros(2 * self.count, np.int64)
        self.may_rest = np.zeros(self.count, np.int64)
        self.knee, self.slope = np.zeros((2, 2 * self.count))


class Binaries(Record):
    """The Form's binaries, and the multipliers that price them."""

    count: int
    source: Ints
    is_reversed: Ints
    fee: Floats
    usage: Compressed  # by binary
    rows: int
    are_in_rows: bool
    counts: int
    priced: int  # of the counts
    count_lo: Floats
    count_hi: Floats
    has_total: bool
    multiplier: Floats  # of the rows, then of the counts
    activity: Floats  # usage z
    z: Floats
    price: Floats
    count_price: Floats  # the part of the price that comes from counts

    def __init__(self, form: Form) -> None:
        super().__init__()
        self.count, self.source, self.fee = len(form.binary), form.binary, form.fee
        self.is_reversed = form.is_reversed.astype(np.int64)
        self.usage = Compressed(form.usage.indptr, form.usage.indices, form.usage.data)
        self.rows, self.counts = form.rows, len(form.count_lo)
        self.priced = min(self.counts, MAX_COUNTS)
        self.are_in_rows = bool((form.usage.indices < form.rows).any())
        self.count_lo, self.count_hi = form.count_lo.copy(), form.count_hi.copy()
        self.has_total = form.has_total
        self.multiplier, self.activity = np.zeros((2, self.rows + self.counts))
        self.z, self.price, self.count_price = np.zeros((3, self.count))


class Quadratic(Record):
    """|matrix x + offset|^2 / 2: the risk's factor, and the augmented Lagrangian of the rows."""

    depth: int
    risk_rows: int
    by_row: Floats
    by_column: Floats
    offset: Floats
    pull: Floats  # matrix' offset
    fixed_square: float
    added: Floats  # to the offset of each row, by its multiplier and its binaries
    residual: Floats
    # Columns of matrix' matrix, formed as they are needed.
    gram: Floats
    slot: Ints
    slots: int
    filled: int

    def __init__(self, form: Form) -> None:
        super().__init__()
        self.depth, n = form.matrix.shape
        self.risk_rows, self.offset = form.risk_rows, form.offset
        self.by_row, self.by_column = form.matrix, form.matrix.T
        self.pull, self.fixed_square = form.offset @ form.matrix, form.fixed_square
        self.added, self.residual = np.zeros((2, self.depth))
        self.slots = min(n, max(_GRAM_ENTRIES // n, 1))
        self.gram, self.slot = np.empty(self.slots * n), np.full(n, NOWHERE)


class State(Record):
    columns: Columns
    binaries: Binaries
    quadratic: Quadratic
    constant: float
    tau: float
    tolerance: float  # on a slope, for each unit of risk
    x: Floats
    gradient: Floats  # of tau cost'x and the Quadratic
    # The face: the columns that are inside a piece of their envelope. The others are at knots.
    factor: Cholesky
    capacity: int
    updates: int  # since the factor was last built afresh
    member: Ints
    place: Ints
    # A member's piece, on which the envelope's slope is piece_slope + piece_curvature x.
    piece_lo: Floats
    piece_hi: Floats
    piece_slope: Floats
    piece_curvature: Floats
    # The cost of leaving a knot in each direction, beside the gradient; infinite for a member.
    up: Floats
    down: Floats
    force: Floats  # by place
    step: Floats
    work: int
    work_limit: int
    pivots: int
    qps: int

    def __init__(self, form: Form) -> None:
        super().__init__()
        self.columns, self.binaries, self.quadratic = Columns(form), Binaries(form), Quadratic(form)
        n, self.constant = len(form.cost), form.constant
        self.capacity = min(n, _LARGEST_FACE)
        self.factor = Cholesky(self.capacity)
        self.member, self.place = np.full((2, n), NOWHERE)
        self.piece_lo, self.piece_hi, self.piece_slope, self.piece_curvature = np.zeros((4, n))
        self.x, self.gradient, self.up, self.down, self.force, self.step = np.zeros((6, n))
