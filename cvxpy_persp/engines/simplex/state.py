"""The state of the simplex method for

    minimise tau cost'x + 1/2 |Lx + l|^2   subject to   [A -I] x = 0,  lo <= x <= hi

where x holds the n variables followed by a slack for each of the m rows. The statuses and x say
everything; `basis.rebuild` derives the rest from them.
"""

import numpy as np

from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.polyhedron import RowMatrix
from cvxpy_persp.engines.scaling import Scaling
from cvxpy_persp.engines.simplex.codes import BASIC, PARKED
from cvxpy_persp.engines.simplex.hessian import Hessian
from cvxpy_persp.linalg.cholesky import Cholesky
from cvxpy_persp.linalg.compressed import Compressed
from cvxpy_persp.linalg.lu import LU


class State(Record):
    # The problem.
    m: int
    n: int
    total: int
    columns: Compressed
    rows: Compressed
    hessian: Hessian
    cost: Floats
    cost_peak: float
    tau: float
    curved: bool  # false leaves out the quadratic term
    true_lo: Floats
    true_hi: Floats
    # The problem as perturbed to break ties.
    lo: Floats
    hi: Floats
    shift: Floats  # added to the linear term
    shifted: bool
    widened: bool
    seed: int
    # The point and its face.
    x: Floats
    status: Ints
    can_rise: Floats  # 1 for a nonbasic variable that may move this way, else 0
    can_fall: Floats
    basis: Ints
    position: Ints  # of a basic variable in `basis`, of a superbasic one in `supers`
    supers: Ints
    on_face: Floats  # nonzero for every variable that superbasics can move, and perhaps more
    everywhere: Floats  # all ones
    lu: LU
    factor: Cholesky
    gradient: Floats  # of the quadratic term
    reduced_cost: Floats  # that of a slack is its row's multiplier
    # What is out of date.
    stale_factors: bool
    stale_point: bool  # basic values and gradient
    stale_prices: bool
    age: int  # pivots since the point was last computed afresh
    # Pricing.
    companions: int  # variables that join the face with each one chosen, where pricing is dear
    streak: int  # of steps that nothing blocked
    has_moved: bool  # the last search of a face changed the gradient
    devex: Floats
    edge_weight: Floats
    primal_tolerance: float
    dual_share: float
    dual_tolerance: float
    gradient_noise: float
    careful: bool  # compute the gradient from the residual, and confirm an optimum afresh
    # The dual method stops once its bound on cost'x + omega s + gamma s^2, s <= sigma, passes this.
    cutoff: float
    omega: float
    gamma: float
    sigma: float
    # The current step, packed.
    support: Ints
    step: Floats
    count: int
    # Scratch, of length m, total or the number of superbasics.
    entering: int  # the variable whose solved column is in `entering_column`, or -1
    entering_column: Floats
    column: Floats
    multiplier: Floats  # a row of inv(B)
    tableau_row: Floats
    product: Floats
    rate: Floats
    reduced: Floats
    candidates: Ints
    ratios: Floats
    travel: Floats  # movement that the gradient does not yet reflect
    # Counters.
    pivots: int
    stalled: int
    work: int  # estimated nanoseconds, roughly, but the same on every run
    work_limit: int

    def __init__(self, columns: Compressed, rows: Compressed, hessian: Hessian) -> None:
        super().__init__()
        self.columns, self.rows, self.hessian = columns, rows, hessian
        m, n = len(rows.start) - 1, hessian.n
        self.m, self.n, self.total = m, n, n + m
        self.lu = LU(m, n + m, len(rows.value))
        self.factor = Cholesky(min(n + 1, 128))
        zeros = iter(np.zeros((18, n + m)))
        for name in (
            "cost true_lo true_hi lo hi shift x can_rise can_fall on_face gradient reduced_cost "
            "step tableau_row product rate reduced ratios"
        ).split():
            setattr(self, name, next(zeros))
        self.travel = np.zeros(n + m)
        self.everywhere, self.devex, self.edge_weight = np.ones((3, n + m))
        self.position, self.supers, self.support, self.candidates = np.zeros((4, n + m), np.int64)
        self.entering_column, self.column, self.multiplier = np.zeros((3, m))
        self.basis = np.zeros(m, np.int64)
        self.status = np.empty(n + m, np.int64)
        self.primal_tolerance, self.dual_share = tolerances.PRIMAL, tolerances.DUAL
        self.cutoff = self.sigma = np.inf
        self.careful, self.seed = True, 1
        self.use_slack_basis()

    def use_slack_basis(self) -> None:
        self.status[: self.n], self.status[self.n :] = PARKED, BASIC
        self.x[:] = 0
        self.edge_weight[:] = 1
        self.stale_factors = True


def scaled_lines(matrix: RowMatrix, scaling: Scaling) -> tuple[Compressed, Compressed]:
    """The scaled [A -I], by columns and by rows."""
    rows, columns = matrix.csr, matrix.transposed
    m, n = rows.shape
    slacks = np.arange(m)
    values = columns.data * scaling.row[columns.indices]
    values *= np.repeat(scaling.column, np.diff(columns.indptr))
    by_columns = Compressed(
        np.concatenate([columns.indptr, columns.nnz + 1 + slacks]),
        np.concatenate([columns.indices, slacks]),
        np.concatenate([values, np.full(m, -1.0)]),
    )
    start = rows.indptr + np.arange(m + 1)
    index, values = np.empty(start[-1], np.int64), np.full(start[-1], -1.0)
    places = np.arange(rows.nnz) + matrix.entry_rows
    index[places], index[start[1:] - 1] = rows.indices, n + slacks
    values[places] = rows.data * scaling.column[rows.indices] * scaling.row[matrix.entry_rows]
    return by_columns, Compressed(start, index, values)
