"""The state of the LP  min c'x  over the pool's rows and a box, and the bounds that it proves.

A column that is not basic sits at the bound that its reduced cost asks for. So every basis is dual
feasible at every node, and a node needs no basis of its own. An infinite bound is stood in for by
a distant one, on which no proof may rest.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, Ints, peak
from cvxpy_persp.integer.lp import basis
from cvxpy_persp.integer.lp.basis import Basis
from cvxpy_persp.integer.lp.pool import INACTIVE, CutPool
from cvxpy_persp.linalg.compressed import gather, scatter
from cvxpy_persp.linalg.vectors import add_multiple

# In units of a column. Rounding at this distance stays inside the primal tolerance.
_DISTANT = 1e5
# A multiplier of the wrong sign by this share of the costs means that the basis has gone astray.
_ASTRAY = 1e-6
# A residual this far inside the tolerance is not worth a pass over the inverse.
_NEGLIGIBLE = 0.01 * tolerances.PRIMAL


class LinearProgram(Record):
    n: int
    pool: CutPool
    basis: Basis
    cost: Floats
    perturbed: Floats  # the cost that the pivots follow
    cost_size: float
    dual_tolerance: float
    lo: Floats
    hi: Floats
    least: Floats  # implied bounds, which only a proof uses
    most: Floats
    x: Floats
    # By column: c + A'y, and +1 at the lower bound or -1 at the upper.
    reduced_cost: Floats
    direction: Floats
    # By place in the basis: the multiplier, and +1 on the upper side or -1 on the lower.
    y: Floats
    side: Floats
    proof: Floats  # the reduced costs that go with the last bound
    scratch: Floats
    # The breakpoints of the ratio test: a column, or n plus a place in the basis.
    blocker: Ints
    ratio: Floats
    pivot: Floats
    drop: Floats
    pivots: int
    work: int

    def __init__(
        self,
        pool: CutPool,
        cost: Floats,
        lo: Floats,
        hi: Floats,
        perturbation: float,
        is_sparse: bool = False,
    ) -> None:
        """Costs are perturbed by this share, to break ties. A bound may lose about as much."""
        super().__init__()
        n, unit = len(cost), np.where(pool.unit > 0, pool.unit, 1.0)
        self.n, self.pool, self.basis = n, pool, Basis(pool.unit, is_sparse)
        self.basis.reserve(pool.entry_room)
        self.cost, self.lo, self.hi = cost, lo.copy(), hi.copy()
        self.least, self.most = lo.copy(), hi.copy()
        sizes = np.abs(cost) * pool.unit
        self.cost_size = peak(sizes) or 1.0
        typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        self.dual_tolerance = 0.01 * perturbation * typical
        shift = (
            perturbation * np.random.default_rng(0).uniform(0.5, 1, n) * (sizes + typical) / unit
        )
        self.perturbed = cost + np.where(np.isfinite(hi - lo), shift, 0.0)
        self.x, self.reduced_cost, self.y, self.side, self.proof = np.zeros((5, n + 1))
        self.direction, self.scratch = np.ones((2, n + 1))
        self.blocker = np.zeros(2 * n, np.int64)
        self.ratio, self.pivot, self.drop = np.zeros((3, 2 * n))


@kernel
def bound_at(lp: LinearProgram, j: int, direction: float) -> float:
    """Column j's lower bound for a positive direction, and else its upper bound."""
    if direction > 0.0:
        if lp.lo[j] > -math.inf:
            return lp.lo[j]
        return min(lp.hi[j], 0.0) - _DISTANT * lp.pool.unit[j]
    return lp.hi[j] if lp.hi[j] < math.inf else max(lp.lo[j], 0.0) + _DISTANT * lp.pool.unit[j]


@kernel
def _price(lp: LinearProgram, cost: Floats, weight: float, y: Floats, result: Floats) -> None:
    """result = weight cost + A'y"""
    b, rows = lp.basis, lp.pool.rows
    for j in range(lp.n):
        result[j] = weight * cost[j]
    for r in range(b.size):
        if y[r] != 0.0:
            scatter(rows, b.row[r], y[r], result)
            lp.work += 2 * (rows.start[b.row[r] + 1] - rows.start[b.row[r]])


@kernel
def restart(lp: LinearProgram) -> None:
    """Clean the multipliers of rounding, and put the columns on their bounds, which may be new."""
    b, p = lp.basis, lp.pool
    basis.refresh(b, p)
    _price(lp, lp.perturbed, 1.0, lp.y, b.alpha)
    is_astray = False
    for j in range(lp.n):
        if (
            b.place[j] == INACTIVE
            or abs(b.alpha[j]) * p.unit[j] <= tolerances.ROUNDING * lp.cost_size
        ):
            b.alpha[j] = 0.0
    basis.express(b, p)
    add_multiple(lp.y, 0, -1.0, b.rho, 0, b.size)
    for r in range(b.size):
        if not lp.y[r] * lp.side[r] >= 0.0 and p.lo[b.row[r]] < p.hi[b.row[r]]:
            is_astray = is_astray or not abs(lp.y[r]) < _ASTRAY * lp.cost_size
            lp.y[r] = 0.0
    if is_astray:
        basis.empty(b, p)
        basis.refresh(b, p)
    _price(lp, lp.perturbed, 1.0, lp.y, lp.reduced_cost)
    for j in range(lp.n):
        if b.place[j] != INACTIVE:
            continue
        if abs(lp.reduced_cost[j]) * p.unit[j] > lp.dual_tolerance:
            lp.direction[j] = 1.0 if lp.reduced_cost[j] > 0.0 else -1.0
        elif lp.hi[j] == math.inf or lp.lo[j] == -math.inf:
            lp.direction[j] = 1.0 if lp.hi[j] == math.inf else -1.0
        lp.x[j] = bound_at(lp, j, lp.direction[j])
    lp.work += 8 * lp.n


@kernel
def update_point(lp: LinearProgram) -> None:
    """x[B] += W (b - A[R, :] x), which also wipes out the rounding of earlier steps."""
    b, p = lp.basis, lp.pool
    for r in range(b.size):
        i = b.row[r]
        residual = (p.hi[i] if lp.side[r] > 0.0 else p.lo[i]) - gather(p.rows, i, lp.x)
        lp.scratch[r] = residual if abs(residual) > _NEGLIGIBLE else 0.0
        lp.work += 6 + 2 * (p.rows.start[i + 1] - p.rows.start[i])
    basis.move(b, lp.scratch, lp.x)


@kernel
def _least(lp: LinearProgram, y: Floats, negligible: float) -> float:
    """The minimum over the box of proof'x - y'b, less an allowance for rounding."""
    b, p, total, terms = lp.basis, lp.pool, 0.0, 0.0
    for r in range(b.size):
        if y[r] != 0.0:
            term = y[r] * (p.hi[b.row[r]] if y[r] > 0.0 else p.lo[b.row[r]])
            total, terms = total - term, terms + abs(term)
    for j in range(lp.n):
        at = lp.lo[j] if lp.proof[j] > 0.0 else lp.hi[j]
        if abs(at) == math.inf:
            at = lp.least[j] if lp.proof[j] > 0.0 else lp.most[j]
        if abs(at) == math.inf and not abs(lp.proof[j]) * p.unit[j] > negligible:
            total -= abs(lp.proof[j]) * max(abs(lp.x[j]), p.unit[j])  # x itself may be astray
            at = lp.proof[j] = 0.0  # it is rounding, and must fix no variable
        total, terms = total + lp.proof[j] * at, terms + abs(lp.proof[j] * at)
    lp.work += 4 * lp.n
    total -= 8 * tolerances.EPSILON * terms
    return total if total > -math.inf else -math.inf  # never NaN


@kernel
def proved_bound(lp: LinearProgram) -> float:
    """The Lagrangian bound of the multipliers. It holds however inexact the inverse is."""
    _price(lp, lp.cost, 1.0, lp.y, lp.proof)
    return _least(lp, lp.y, tolerances.PRIMAL * lp.cost_size)


@kernel
def proves_infeasible(lp: LinearProgram, i: int, sign: float) -> bool:
    """Farkas's test of the expressed constraint: `sign` times row i, or a bound if INACTIVE."""
    b, p, ray, limit = lp.basis, lp.pool, lp.scratch, 0.0
    for r in range(b.size):
        is_allowed = b.rho[r] * lp.side[r] < 0.0 or p.lo[b.row[r]] == p.hi[b.row[r]]
        ray[r] = -b.rho[r] if is_allowed else 0.0
    _price(lp, lp.cost, 0.0, ray, lp.proof)
    if i != INACTIVE:
        scatter(p.rows, i, sign, lp.proof)
        limit = p.hi[i] if sign > 0.0 else -p.lo[i]
    return _least(lp, ray, tolerances.ROW_PIVOT) - limit > 0.1 * tolerances.PRIMAL


@kernel
def is_unbounded(lp: LinearProgram, bound: float) -> bool:
    """Whether there is no bound because some column has gone far towards a distant one."""
    for j in range(lp.n if bound == -math.inf else 0):
        if (
            abs(lp.x[j]) > 0.1 * _DISTANT * lp.pool.unit[j] > 0.0
            and lp.hi[j] - lp.lo[j] == math.inf
        ):
            return True
    return False
