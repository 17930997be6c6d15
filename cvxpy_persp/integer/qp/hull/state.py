"""What the hull's kernels work on."""

import numpy as np

from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.qp.lagrangian import Lagrangian
from cvxpy_persp.linalg.compressed import Compressed

MOST_ROWS = 400  # that one Newton step moves
ABSENT = -1


class Blocks(Record):
    """The blocks that still have a choice at this node, and their pieces that are alive."""

    count: int
    first: Ints
    # By piece that is alive.
    piece: Ints
    lo: Floats
    hi: Floats
    flatness: Floats  # 1 / length^2 for a straight piece, and else 0
    handicap: Floats
    is_stepped: Ints  # it joins the costs of neighbouring whole numbers
    cost: Floats  # four coefficients
    change: Floats  # of those, along the Newton step
    # At the last multipliers that were tried.
    value: Floats
    slope: Floats
    t: Floats
    share: Floats

    def __init__(self, blocks: int, pieces: int) -> None:
        super().__init__()
        self.first = np.zeros(blocks + 1, np.int64)
        self.piece, self.is_stepped = np.zeros((2, pieces), np.int64)
        self.lo, self.hi, self.flatness, self.handicap = np.zeros((4, pieces))
        self.value, self.slope, self.t, self.share = np.zeros((4, pieces))
        self.cost, self.change = np.zeros((2, 4 * pieces))


class Step(Record):
    """A Newton step. Its unknowns are the factors' rows, and then `order` rows and weights."""

    order: int
    feature: Ints  # of each of those
    place: Ints  # the reverse, or ABSENT
    gradient: Floats
    least: Floats  # change
    most: Floats
    is_held: Ints
    solution: Floats
    target: Floats
    # The Hessian is a diagonal, less the outer products of these vectors.
    vectors: int
    vector: Floats
    root_weight: Floats  # by row of the factors
    matrix: Floats
    schur: Floats
    factor: Floats
    scratch: Floats
    # The step itself.
    price: Floats
    reduced_cost: Floats  # its part
    u: Floats

    def __init__(self, g: Lagrangian, most_vectors: int) -> None:
        super().__init__()
        order = min(g.m, MOST_ROWS) + g.risks
        size = g.depth + order
        self.feature, self.is_held = np.zeros((2, order), np.int64)
        self.place = np.full(1 + g.m + g.risks, ABSENT)
        self.least, self.most, self.solution, self.target = np.zeros((4, order))
        self.gradient, self.scratch = np.zeros((2, size))
        self.vector, self.matrix = np.empty((most_vectors + 4) * size), np.empty(size * size)
        self.schur, self.factor = np.empty((2, order * order))
        self.root_weight, self.u = np.zeros((2, g.depth))
        self.price = np.zeros(len(g.price))
        self.reduced_cost = self.price[1 + g.m + g.risks :]


class Line(Record):
    """The search along a step."""

    count: int
    block: Ints  # those that are not known to be linear between the ends of the bracket
    # By block: value and slope at the start, and slope at each end and at the last trial.
    first_value: Floats
    first_slope: Floats
    low_slope: Floats
    high_slope: Floats
    value: Floats
    slope: Floats
    # By risk: |step in u less its part along u|^2.
    swerve: Floats

    def __init__(self, blocks: int, risks: int) -> None:
        super().__init__()
        self.block, self.swerve = np.zeros(blocks, np.int64), np.zeros(risks)
        self.first_value, self.first_slope, self.value, self.slope = np.zeros((4, blocks))
        self.low_slope, self.high_slope = np.zeros((2, blocks))


class Hull(Record):
    lagrangian: Lagrangian
    blocks: Blocks
    step: Step
    line: Line
    columns: Compressed  # of the long rows, by feature
    dense_place: Ints  # of each column, or ABSENT
    span: Floats  # by feature: a typical change of its use
    handicap: Floats  # by piece: how many of its binaries are at the value that they should avoid
    state: Ints  # by piece: the same for those of one block whose integers agree
    is_weight_free: Ints  # by risk
    run_end: Ints  # by row of the factors: where the next risk's rows start
    least_size: float  # of the objective
    smoothing: float
    steps: int  # at this node
    # What the blocks use, by feature: those with no choice, and all of them.
    fixed_use: Floats
    use: Floats
    residual: Floats  # Fx + f
    size: float  # of the objective's terms
    fixed_size: float
    # Priced columns of the blocks that have a choice.
    open_columns: int
    open_column: Ints
    is_open: Ints
