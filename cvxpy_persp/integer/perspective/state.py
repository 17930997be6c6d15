"""What the perspective relaxation's kernels work on.

They minimise tau (cost'x + fee'z) + s^2 / 2, as QP(tau) does, so that the Hessian outlasts tau.
"""

import numpy as np

from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.perspective.form import Form
from cvxpy_persp.integer.perspective.structure import MAX_COUNTS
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
    is_on_off: Ints
    is_whole: Ints
    cost: Floats
    diagonal: Floats
    centre: Floats
    unit: Floats
    opener: Ints
    nearest: Floats
    furthest: Floats
    first_hinge: Ints  # as an item; and one more entry
    kink: Floats  # by item
    # At the current node.
    lo: Floats
    hi: Floats
    near: Floats
    far: Floats
    is_open: Ints  # by side
    may_rest: Ints  # at the off point, with its binaries off; and it may leave
    is_grid: Ints  # whole, and with no such choice
    # At the current prices, by side: the envelope is linear up to the knee.
    knee: Floats
    slope: Floats
    give: Floats  # the knee's relative change with the price

    def __init__(self, form: Form) -> None:
        super().__init__()
        self.count, self.named = len(form.cost), len(form.source)
        self.source, self.shift = form.source, form.shift
        self.is_on_off, self.is_whole = np.array([form.is_on_off, form.is_whole], np.int64)
        self.cost, self.diagonal, self.centre = form.cost, form.diagonal, form.centre
        self.unit, self.opener = form.unit, form.opener
        self.nearest, self.furthest = form.near, form.far
        self.near, self.far = form.near.copy(), form.far.copy()
        self.lo, self.hi = form.lo.copy(), form.hi.copy()
        self.is_open = np.zeros(2 * self.count, np.int64)
        self.may_rest, self.is_grid = np.zeros((2, self.count), np.int64)
        self.knee, self.slope, self.give = np.zeros((3, 2 * self.count))
        binaries = len(form.items.binary)
        self.first_hinge = binaries + np.searchsorted(form.items.column, np.arange(self.count + 1))
        self.kink = np.append(np.zeros(binaries), form.items.kink)


class Prices(Record):
    """The Form's items, and the multipliers that price them."""

    items: int
    binaries: int
    source: Ints
    is_reversed: Ints
    fee: Floats
    usage: Compressed  # by item
    rows: int
    are_in_rows: bool
    counts: int
    priced: int  # of the counts
    count_lo: Floats
    count_hi: Floats
    has_total: bool
    # By row, and then by count.
    is_pure: Ints  # a count of binaries alone
    multiplier: Floats
    activity: Floats  # usage z
    # By item.
    z: Floats
    price: Floats
    pure_price: Floats  # the part that comes from pure counts

    def __init__(self, form: Form) -> None:
        super().__init__()
        items, usage = form.items, form.items.usage
        self.items, self.binaries, self.source = len(items.fee), len(items.binary), items.binary
        self.is_reversed, self.fee = items.is_reversed.astype(np.int64), items.fee
        self.usage = Compressed(usage.indptr, usage.indices, usage.data)
        self.rows, self.are_in_rows = form.rows, bool((usage.indices < form.rows).any())
        self.counts, self.priced = len(items.count_lo), min(len(items.count_lo), MAX_COUNTS)
        self.count_lo, self.count_hi = items.count_lo.copy(), items.count_hi.copy()
        self.has_total = items.has_total
        self.is_pure = np.repeat([0, 1], [self.rows, self.counts])
        self.is_pure[usage.indices[usage.indptr[self.binaries] :]] = 0
        self.multiplier, self.activity = np.zeros((2, self.rows + self.counts))
        self.z, self.price, self.pure_price = np.zeros((3, self.items))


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
    prices: Prices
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
        self.columns, self.prices, self.quadratic = Columns(form), Prices(form), Quadratic(form)
        n, self.constant = len(form.cost), form.constant
        self.capacity = min(n, _LARGEST_FACE)
        self.factor = Cholesky(self.capacity)
        self.member, self.place = np.full((2, n), NOWHERE)
        self.piece_lo, self.piece_hi, self.piece_slope, self.piece_curvature = np.zeros((4, n))
        self.x, self.gradient, self.up, self.down, self.force, self.step = np.zeros((6, n))
