"""The simplex method as a whole: what the engine and branch and bound call."""

import math

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.engines.simplex import basis, nullspace, perturbation, point
from cvxpy_persp.engines.simplex.codes import (
    BASIC,
    LOWER,
    NO_ROOM,
    OPTIMAL,
    PARKED,
    PAUSED,
    SUPER,
    TROUBLE,
    UPPER,
)
from cvxpy_persp.engines.simplex.dual import choose_violator, dual
from cvxpy_persp.engines.simplex.primal import newton_step, primal
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.linalg import cholesky
from cvxpy_persp.linalg.vectors import add_multiple, dot

# What a call is for.
SOLVE, FIND_VERTEX, RESUME_FROM_STATUSES = range(3)

_REFRESH_AGE = 60  # pivots after which updated values are computed afresh
_MAX_IDLE_ROUNDS = 12  # of refreshing with next to no pivots between, before giving up
_RUNAWAY = 1e9  # a scaled value beyond this would leave its rounding in the next point


@kernel
def move_bounds(s: State, j: int, lo: float, hi: float) -> None:
    """Change a variable's bounds. A nonbasic variable follows them."""
    s.lo[j] = s.true_lo[j] = lo
    s.hi[j] = s.true_hi[j] = hi
    status = s.status[j]
    if status == BASIC or status == SUPER:
        return
    before = s.x[j]
    if status == LOWER and lo > -math.inf:
        s.x[j] = lo
    elif status == UPPER and hi < math.inf:
        s.x[j] = hi
    else:
        s.x[j] = min(max(before, lo), hi)
    if lo == hi or status == PARKED or s.x[j] != (lo if status == LOWER else hi):
        basis.hold(s, j)
    else:
        basis.set_status(s, j, status)
    if s.x[j] != before:
        s.stale_point = True


@kernel
def set_statuses(s: State, statuses: Ints) -> None:
    """Jump to another basis. The caller then moves the bounds of every variable but the slacks."""
    perturbation.restore_costs(s)
    s.widened, s.stale_factors = False, True
    for j in range(s.total):
        s.status[j], s.edge_weight[j], s.devex[j] = statuses[j], 1.0, 1.0
        if not abs(s.x[j]) < _RUNAWAY:
            s.x[j] = 0.0
    for j in range(s.n, s.total):
        move_bounds(s, j, s.true_lo[j], s.true_hi[j])


@entry
def adopt_bounds(s: State) -> None:
    """Take on the bounds that Python has written to true_lo and true_hi."""
    for j in range(s.total):
        move_bounds(s, j, s.true_lo[j], s.true_hi[j])
    s.widened = False


@entry
def optimise(s: State, purpose: int) -> int:
    """Solve the QP from whatever state there is. After PAUSED or NO_ROOM, call it again.

    FIND_VERTEX stops at the first feasible point. RESUME_FROM_STATUSES first moves to the minimum
    on the face that the statuses describe, for a caller that kept no x.
    """
    idle, pivots = 0, -1
    while idle < _MAX_IDLE_ROUNDS:
        idle = idle + 1 if s.pivots <= pivots + 1 else 0
        pivots = s.pivots
        if s.lu.credit < 0 and not s.stale_factors and basis.refactorise(s) == NO_ROOM:
            return NO_ROOM
        if s.stale_factors and basis.rebuild(s) == NO_ROOM:
            return NO_ROOM
        if s.stale_point or s.age > _REFRESH_AGE:
            point.recompute(s)
        if s.stale_prices:
            point.reprice(s)
        if purpose == RESUME_FROM_STATUSES:
            purpose = SOLVE
            if s.factor.size > 0:
                newton_step(s)
                nullspace.take_step(s, 1.0)
                s.stale_point = True
                continue
        if s.work + s.hessian.work > s.work_limit:
            return PAUSED

        if choose_violator(s) >= 0:
            perturbation.shift_costs(s, purpose == FIND_VERTEX and not s.shifted)
            outcome = dual(s)
            if outcome == TROUBLE:
                continue
            if outcome != OPTIMAL:
                return outcome
        perturbation.restore_costs(s)
        if purpose == FIND_VERTEX:
            return OPTIMAL
        if s.stale_prices:
            point.reprice(s)
        fresh = s.age == 0
        outcome = primal(s)
        if outcome == TROUBLE:
            point.absorb_travel(s)
            s.stale_prices = True
            continue
        if outcome != OPTIMAL:
            s.stale_point = True
            return outcome
        point.absorb_travel(s)
        perturbation.restore_bounds(s)
        if s.careful and not (fresh and s.age == 0):
            s.stale_point = True
        if not s.stale_point:
            return OPTIMAL
    return TROUBLE


@kernel
def _step_against(s: State, gradient: Floats) -> float:
    """The step p = -Z inv(Z'QZ) Z' gradient. Returns |Lp|^2."""
    size = s.factor.size
    nullspace.project(s, gradient)
    cholesky.solve_lower(s.factor, s.reduced, 0)
    b = dot(s.reduced, 0, s.reduced, 0, size)
    cholesky.solve_upper(s.factor, s.reduced, size)
    for k in range(size):
        s.reduced[k] = -s.reduced[k]
    nullspace.step_on_face(s)
    return b


@entry
def tangent(s: State) -> float:
    """Put dx/dtau on the current face in the step, and return b = |L dx/dtau|^2."""
    return _step_against(s, s.cost)


@entry
def cancel_gradient(s: State) -> None:
    """Step against the gradient in `rate`, and leave there the reduced costs after the step."""
    _step_against(s, s.rate)
    if s.factor.size > 0:
        nullspace.multiply_step(s, s.on_face)
        add_multiple(s.rate, 0, 1.0, s.product, 0, s.n)
    nullspace.price_out(s, s.rate)
