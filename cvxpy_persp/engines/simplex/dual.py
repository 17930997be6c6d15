"""The dual method: from a point that is optimal but for some bounds, push each violator back.

A growing force on the violator moves the minimum along the face. Nonbasic variables whose reduced
costs reach zero join the face on the way. Once the violator is at its bound, the force is its
multiplier. With no quadratic term this is the dual simplex method for LPs.
"""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core import penalty, tolerances
from cvxpy_persp.engines.simplex import basis, nullspace, perturbation, point, ratio
from cvxpy_persp.engines.simplex.codes import (
    BASIC,
    CUT_OFF,
    INFEASIBLE,
    LOWER,
    NO_ROOM,
    OPTIMAL,
    PAUSED,
    TROUBLE,
    UPPER,
)
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.linalg import cholesky, lu
from cvxpy_persp.linalg.compressed import scatter
from cvxpy_persp.linalg.vectors import add_multiple, clear, dot, largest

_MAX_STALLED = 50  # pivots that gain nothing, before the costs are perturbed
_LEAST_WEIGHT = 1e-4  # cancellation in its recurrence could make an edge weight negative
_CLEAR_VIOLATION = 1e-4  # more than updated factors drift by, so it needs no fresh ones
_ROW_NOISE = 1e-11  # the error of a tableau row's value, as a share of its terms

_conjugate = kernel(penalty.conjugate)


@kernel
def choose_violator(s: State) -> int:
    """The variable furthest outside its bounds by steepest-edge weights, or -1."""
    choice, best = -1, 0.0
    for at in range(s.m + s.factor.size):
        j = s.basis[at] if at < s.m else s.supers[at - s.m]
        excess = max(s.lo[j] - s.x[j], s.x[j] - s.hi[j])
        if excess > 2 * s.primal_tolerance + tolerances.DROP * abs(s.x[j]):
            merit = excess * excess / (s.edge_weight[j] if at < s.m else 1.0)
            if merit > best:
                choice, best = j, merit
    s.work += 3 * s.m
    return choice


@kernel
def model_bound(s: State) -> float:
    """A lower bound on the mean-risk model, from a dual feasible point with unshifted costs."""
    linear, risk = dot(s.cost, 0, s.x, 0, s.n), math.sqrt(point.risk_squared(s))
    return linear + risk * risk / s.tau - _conjugate(risk / s.tau, s.omega, s.gamma, s.sigma)


@kernel
def dual(s: State) -> int:
    """Pivot until no bound is violated. TROUBLE asks the caller to refresh the state."""
    while True:
        if s.stale_factors or s.lu.credit < 0:
            return TROUBLE
        violator = choose_violator(s)
        if violator < 0:
            return OPTIMAL
        if s.cutoff < math.inf and not s.shifted and model_bound(s) > s.cutoff:
            return CUT_OFF
        if s.work + s.hessian.work > s.work_limit:
            return PAUSED
        if s.stalled > _MAX_STALLED:
            perturbation.shift_costs(s, True)
            s.stalled = 0
        outcome = _push_back(s, violator)
        if outcome != OPTIMAL:
            return outcome


@kernel
def _push_back(s: State, k: int) -> int:
    sign = 1.0 if s.x[k] < s.lo[k] else -1.0
    side, target = (LOWER, s.lo[k]) if sign > 0 else (UPPER, s.hi[k])
    row, negligible = s.tableau_row, tolerances.ROW_PIVOT
    if s.status[k] == BASIC:
        nullspace.solve_row(s, s.position[k])
        negligible *= largest(s.multiplier, s.m)
    else:
        clear(row, s.total)
        row[k] = -1.0
    force, entering = 0.0, -1
    s.stalled += 1
    s.stale_prices = True  # until the force has become a multiplier
    while True:
        s.pivots += 1
        s.age += 1
        violation = sign * (target - s.x[k])
        speed = _respond_to_force(s, sign, negligible)
        length = max(violation, 0.0) / speed if speed > 0.0 else math.inf
        count = ratio.dual_candidates(s, negligible, length)
        flips = 0 if s.curved else ratio.count_flips(s, count, violation)
        blocker = ratio.dual_blocker(s, flips, count, length)
        if blocker >= 0:
            length = ratio.dual_length(s, blocker)
        elif speed == 0.0:
            return _judge_dead_end(s, k, violation)
        force += length
        if length * (1.0 if blocker < 0 else abs(s.rate[blocker])) > s.dual_tolerance:
            s.stalled = 0
        add_multiple(s.reduced_cost, 0, length, s.rate, 0, s.total)
        if speed > 0.0:
            nullspace.take_step(s, length)
            add_multiple(s.gradient, 0, length, s.product, 0, s.n)
        if blocker < 0:
            break
        s.reduced_cost[blocker] = 0.0
        if not s.curved:
            _flip(s, flips)
            nullspace.step_along_edge(s, blocker, 1.0)
            nullspace.take_step(s, (s.x[k] - target) / row[blocker])
            entering = blocker
            break
        if s.factor.size == s.factor.stride:
            return NO_ROOM
        basis.release(s, blocker)
        if cholesky.is_singular(s.factor):
            if not _slide(s, k, target, negligible):
                return TROUBLE
            break

    s.x[k] = target
    if not _make_nonbasic(s, k, side, entering):
        return TROUBLE
    s.reduced_cost[k] = sign * force
    s.stale_prices = False
    return OPTIMAL


@kernel
def _make_nonbasic(s: State, k: int, side: int, entering: int) -> bool:
    """A basic k gives its place to `entering`, or to a superbasic variable if that is -1."""
    if s.status[k] == BASIC:
        if entering < 0:
            entering = basis.strongest_superbasic(s)
        _update_edge_weights(s, k, entering)
        if not basis.exchange(s, k, entering, side):
            return False
    else:
        basis.drop_superbasic(s, k)
        basis.set_status(s, k, side)
    if cholesky.is_singular(s.factor):
        s.stale_factors = True
    return True


@kernel
def _respond_to_force(s: State, sign: float, negligible: float) -> float:
    """What a unit of force does to x (step), the gradient (product) and reduced costs (rate).

    Returns how fast the violator moves, which is zero if no superbasic variable moves it.
    """
    size, speed = s.factor.size, 0.0
    for at in range(size):
        s.reduced[at] = -sign * s.tableau_row[s.supers[at]]
    if largest(s.reduced, size) > negligible:
        cholesky.solve_lower(s.factor, s.reduced, 0)
        speed = dot(s.reduced, 0, s.reduced, 0, size)
        cholesky.solve_upper(s.factor, s.reduced, size)
        nullspace.step_on_face(s)
        nullspace.multiply_step(s, s.everywhere)
        for j in range(s.total):
            s.rate[j] = s.product[j]
        nullspace.price_out(s, s.rate)
    else:
        clear(s.rate, s.total)
    add_multiple(s.rate, 0, sign, s.tableau_row, 0, s.total)
    return speed


@kernel
def _slide(s: State, k: int, target: float, negligible: float) -> bool:
    """Take the violator to its bound along the flat direction, which changes no reduced cost."""
    cholesky.flattest_direction(s.factor, s.reduced)
    speed = 0.0
    for at in range(s.factor.size):
        speed -= s.reduced[at] * s.tableau_row[s.supers[at]]
    if abs(speed) <= 0.5 * negligible or basis.strongest_superbasic(s) < 0:
        s.stale_factors = True
        return False
    nullspace.step_on_face(s)
    nullspace.take_step(s, (target - s.x[k]) / speed)
    return True


@kernel
def _flip(s: State, count: int) -> None:
    if count == 0:
        return
    clear(s.column, s.m)
    for at in range(count):
        j = s.candidates[at]
        side, bound = (UPPER, s.hi[j]) if s.status[j] == LOWER else (LOWER, s.lo[j])
        scatter(s.columns, j, bound - s.x[j], s.column)
        s.x[j] = bound
        basis.set_status(s, j, side)
    lu.solve(s.lu, s.column)
    for i in range(s.m):
        s.x[s.basis[i]] -= s.column[i]


@kernel
def _update_edge_weights(s: State, leaving: int, entering: int) -> None:
    """Forrest and Goldfarb's recurrence for the squared lengths of the rows of inv(B)."""
    nullspace.solve_column(s, entering)
    weight = dot(s.multiplier, 0, s.multiplier, 0, s.m)
    lu.solve(s.lu, s.multiplier)
    inverse = 1.0 / s.tableau_row[entering]
    for i in range(s.m):
        if s.entering_column[i] != 0.0:
            share, j = s.entering_column[i] * inverse, s.basis[i]
            updated = s.edge_weight[j] + share * (share * weight - 2.0 * s.multiplier[i])
            s.edge_weight[j] = max(updated, _LEAST_WEIGHT)
    s.edge_weight[entering] = max(weight * inverse * inverse, _LEAST_WEIGHT)
    s.work += lu.entries(s.lu)


@kernel
def _judge_dead_end(s: State, k: int, violation: float) -> int:
    """Nothing can move the violator: the row proves infeasibility, unless it is all rounding."""
    if s.age > 1 and (s.careful or violation < _CLEAR_VIOLATION):
        s.stale_point, s.lu.credit = True, -1
        return TROUBLE
    terms = 0.0
    for j in range(s.total):
        terms += abs(s.tableau_row[j] * s.x[j])
    tolerated = tolerances.UNREPAIRABLE * s.primal_tolerance / tolerances.PRIMAL
    if violation > tolerated + _ROW_NOISE * terms:
        if s.x[k] > s.hi[k]:
            for i in range(s.m):
                s.multiplier[i] = -s.multiplier[i]
        return INFEASIBLE
    s.lo[k] = s.true_lo[k] = min(s.lo[k], s.x[k])
    s.hi[k] = s.true_hi[k] = max(s.hi[k], s.x[k])
    return TROUBLE
