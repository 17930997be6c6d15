"""The dual simplex method on the active rows: a violated constraint enters, and a ratio test
with bound flips picks the one that leaves."""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core import tolerances
from cvxpy_persp.integer.lp import basis, pool
from cvxpy_persp.integer.lp.lp import (
    LinearProgram,
    bound_at,
    proved_bound,
    proves_infeasible,
    restart,
    update_point,
)
from cvxpy_persp.integer.lp.pool import INACTIVE
from cvxpy_persp.linalg.compressed import scatter
from cvxpy_persp.linalg.vectors import add_multiple, clear, dot

OPTIMAL, CUT_OFF, INFEASIBLE, PAUSED, NO_ROOM, TROUBLE = range(6)

_SMALLEST_PIVOT = 1e-9
# An edge's length costs a pass over the inverse, so only a few of the larger violations get one.
_CONTENDER, _MOST_CONTENDERS = 0.3, 8


@kernel
def work_done(lp: LinearProgram) -> int:
    return lp.work + lp.pool.work + lp.basis.work


@kernel
def optimise(lp: LinearProgram, cutoff: float, work_limit: int) -> int:
    """Go on from the present basis. Call `restart` first if a bound has changed."""
    b, p = lp.basis, lp.pool
    while work_done(lp) <= work_limit:
        if b.size >= b.room:
            return NO_ROOM
        updates = b.updates
        if not basis.refresh(b, p) or b.updates < updates:
            restart(lp)
        update_point(lp)
        if dot(lp.cost, 0, lp.x, 0, lp.n) >= cutoff and proved_bound(lp) >= cutoff:
            return CUT_OFF
        j, i = _most_violated_bound(lp), pool.most_violated(p, lp.x)
        if j < 0 and i < 0:
            pool.list_all(p)
            i = pool.most_violated(p, lp.x)
            if i < 0:
                return OPTIMAL
        excess = pool.excess(p, i, lp.x) if i >= 0 else 0.0
        if j >= 0 and abs(_outside(lp, j)) > abs(excess):
            i, excess = INACTIVE, _outside(lp, j)
        sign = 1.0 if excess > 0.0 else -1.0
        clear(b.alpha, lp.n)
        if i == INACTIVE:
            b.alpha[j] = sign / p.unit[j]
        else:
            scatter(p.rows, i, sign, b.alpha)
        basis.express(b, p)
        at = _ratio_test(lp, abs(excess))
        if at < 0:
            return INFEASIBLE if proves_infeasible(lp, i, sign) else TROUBLE
        _exchange(lp, at, i, j, sign)
    return PAUSED


@kernel
def _outside(lp: LinearProgram, j: int) -> float:
    """How many units column j is above its upper bound, or minus how many below its lower."""
    return (lp.x[j] - min(max(lp.x[j], lp.lo[j]), lp.hi[j])) / lp.pool.unit[j]


@kernel
def _most_violated_bound(lp: LinearProgram) -> int:
    """By the steepest edge among the furthest outside, or -1."""
    b, furthest, best, choice = lp.basis, 0.0, 0.0, -1
    for at in range(b.size):
        lp.scratch[at] = abs(_outside(lp, b.column[at]))
        furthest = max(furthest, lp.scratch[at])
    least, left = max(_CONTENDER * furthest, tolerances.PRIMAL), _MOST_CONTENDERS
    for at in range(b.size):
        j = b.column[at]
        if lp.scratch[at] <= least or (left <= 0 and lp.scratch[at] < furthest):
            continue
        left -= 1
        lp.work += b.size
        score = (_outside(lp, j) * (1.0 if b.is_sparse else lp.pool.unit[j])) ** 2
        score /= basis.edge_weight(b, at)
        if score > best:
            best, choice = score, j
    return choice


@kernel
def _list_breakpoints(lp: LinearProgram) -> int:
    """Where a multiplier changes sign along the step, and what that takes off the dual's slope."""
    b, p, count = lp.basis, lp.pool, 0
    for j in range(lp.n):
        rate = -b.alpha[j] * lp.direction[j]
        if rate * p.unit[j] > _SMALLEST_PIVOT and lp.lo[j] < lp.hi[j] and b.place[j] == INACTIVE:
            lp.blocker[count], lp.pivot[count] = j, rate * p.unit[j]
            lp.ratio[count] = lp.reduced_cost[j] * lp.direction[j] / rate
            lp.drop[count] = rate * (lp.hi[j] - lp.lo[j])
            count += 1
    for r in range(b.size):
        rate = b.rho[r] * lp.side[r]
        if rate > _SMALLEST_PIVOT and p.lo[b.row[r]] < p.hi[b.row[r]]:
            lp.blocker[count], lp.pivot[count] = lp.n + r, rate
            lp.ratio[count], lp.drop[count] = lp.y[r] * lp.side[r] / rate, math.inf
            count += 1
    lp.work += 4 * lp.n + 10 * count
    return count


@kernel
def _ratio_test(lp: LinearProgram, slope: float) -> int:
    """The breakpoint at which the dual stops rising, or -1. Columns passed on the way flip.

    Breakpoints are passed in groups that the tolerance cannot tell apart, as in Harris's test.
    """
    count, passed = _list_breakpoints(lp), -math.inf
    while True:
        reach = math.inf
        for at in range(count):
            if lp.ratio[at] > passed:
                reach = min(reach, max(lp.ratio[at], 0.0) + lp.dual_tolerance / lp.pivot[at])
        lp.work += 4 * count
        if reach == math.inf:
            return -1
        choice = -1
        for at in range(count):
            if passed < lp.ratio[at] <= reach:
                slope -= lp.drop[at]
                if choice < 0 or lp.pivot[at] > lp.pivot[choice]:
                    choice = at
        if slope <= tolerances.PRIMAL:
            break
        passed = reach
    for at in range(count):
        if lp.ratio[at] <= passed:
            j = lp.blocker[at]
            lp.direction[j] = -lp.direction[j]
            lp.x[j] = bound_at(lp, j, lp.direction[j])
    return choice


@kernel
def _exchange(lp: LinearProgram, at: int, i: int, j: int, sign: float) -> None:
    """Step to a breakpoint, where `sign` times row i enters; or column j's bound, if INACTIVE."""
    b, p, step, leaving = lp.basis, lp.pool, max(lp.ratio[at], 0.0), lp.blocker[at]
    add_multiple(lp.reduced_cost, 0, step, b.alpha, 0, lp.n)
    add_multiple(lp.y, 0, -step, b.rho, 0, b.size)
    r = leaving - lp.n if leaving >= lp.n else basis.expand(b, p, leaving)
    basis.replace(b, p, r, i, sign)  # the basis holds rows as they are written
    lp.y[r], lp.side[r] = sign * step, sign
    if i == INACTIVE:
        basis.contract(b, p, r, j)
        lp.y[r], lp.side[r] = lp.y[b.size], lp.side[b.size]
        lp.reduced_cost[j], lp.direction[j] = -sign * step / p.unit[j], -sign
        lp.x[j] = bound_at(lp, j, -sign)
    for q in range(b.size):
        if lp.y[q] * lp.side[q] < 0.0 and p.lo[b.row[q]] < p.hi[b.row[q]]:
            lp.y[q] = 0.0
    lp.pivots += 1
    lp.work += 100 + lp.n + 4 * b.size
