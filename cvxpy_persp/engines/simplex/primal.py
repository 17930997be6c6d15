"""The primal method: from a feasible point, go downhill face by face."""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.engines.simplex import basis, nullspace, perturbation, point, ratio
from cvxpy_persp.engines.simplex.codes import (
    LOWER,
    NO_ROOM,
    OPTIMAL,
    PAUSED,
    SUPER,
    TROUBLE,
    UNBOUNDED,
    UPPER,
)
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.linalg import cholesky

_MAX_REFINEMENTS = 3  # further steps on one face, when the last fell short of its minimum
_STREAK = 8  # unblocked steps in a row, after which several variables join the face at once
_MAX_BATCH = 100
_MAX_STALLED = 100  # pivots that move nothing, beside half the rows, before bounds are widened
_CLEARLY = 10.0  # tolerances make a slope or a move more than noise
_NO_ROOM = 1e-3  # of the tolerance: a variable this near its bound is on it
# A slope is rounding below these shares of its terms, and of what the largest cost would give.
_SLOPE_NOISE, _COST_NOISE = 1e-9, 1e-13


@kernel
def _choose_entering(s: State) -> int:
    """The nonbasic variable with the steepest descent by Devex weights, or -1."""
    choice, best, tolerance = -1, 0.0, s.dual_tolerance
    for j in range(s.total):
        price = s.reduced_cost[j]
        gain = max(-price * s.can_rise[j], price * s.can_fall[j])
        if (gain * gain > best * s.devex[j]) & (gain > tolerance):
            choice, best = j, gain * gain / s.devex[j]
    s.work += s.total
    return choice


@kernel
def _face_slope(s: State) -> float:
    steepest = 0.0
    for k in range(s.factor.size):
        steepest = max(steepest, abs(s.reduced_cost[s.supers[k]]))
    return steepest


@kernel
def newton_step(s: State) -> None:
    """The step to the minimum on the face."""
    for k in range(s.factor.size):
        s.reduced[k] = -s.reduced_cost[s.supers[k]]
    cholesky.solve_lower(s.factor, s.reduced, 0)
    cholesky.solve_upper(s.factor, s.reduced, s.factor.size)
    nullspace.step_on_face(s)


@kernel
def _flat_step(s: State) -> None:
    """The step downhill along the face's flat direction."""
    cholesky.flattest_direction(s.factor, s.reduced)
    slope = 0.0
    for k in range(s.factor.size):
        slope += s.reduced[k] * s.reduced_cost[s.supers[k]]
    if slope > 0.0:
        for k in range(s.factor.size):
            s.reduced[k] = -s.reduced[k]
    nullspace.step_on_face(s)


@kernel
def _is_real_descent(s: State) -> bool:
    """Whether the cost falls along the step by more than rounding."""
    slope, terms, fastest = 0.0, 0.0, 0.0
    for at in range(s.count):
        term = s.tau * s.cost[s.support[at]] * s.step[at]
        slope += term
        terms += abs(term)
        fastest = max(fastest, abs(s.step[at]))
    return slope < -_SLOPE_NOISE * terms - _COST_NOISE * s.tau * s.cost_peak * fastest


@kernel
def _pivot_in_place(s: State, entering: int) -> bool:
    """Make a pivot that moves nothing and leaves Z alone, if there is one. It needs no Q."""
    nullspace.step_along_edge(s, entering, 1.0 if s.reduced_cost[entering] < 0.0 else -1.0)
    at = ratio.primal_blocker(s, math.inf)
    if at <= 0 or ratio.room(s, at) > _NO_ROOM * s.primal_tolerance:
        return False
    leaving = s.support[at]
    nullspace.solve_row(s, s.position[leaving])
    if basis.strongest_superbasic(s) >= 0:
        return False
    basis.exchange(s, leaving, entering, UPPER if s.step[at] > 0.0 else LOWER)
    return True


@kernel
def _release_more(s: State, most: int) -> int:
    """Let further variables join the face, to share one step and one pricing. Says how many."""
    for count in range(most):
        entering = _choose_entering(s)
        if entering < 0 or s.factor.size == s.factor.stride or cholesky.is_singular(s.factor):
            return count
        status = s.status[entering]
        basis.release(s, entering)
        if cholesky.is_singular(s.factor):
            basis.drop_superbasic(s, entering)
            basis.set_status(s, entering, status)
            return count
        s.pivots += 1
    return most


@kernel
def _count_pivot(s: State) -> None:
    s.pivots += 1
    s.age += 1
    s.stalled += 1
    if s.stalled > _MAX_STALLED + s.m // 2:
        perturbation.widen_bounds(s)
        s.stalled = 0


@kernel
def _advance(s: State, length: float, flat: bool) -> None:
    """Take the step. Of the reduced costs, only those of the face follow."""
    for at in range(s.count):
        change = length * s.step[at]
        s.x[s.support[at]] += change
        s.travel[s.support[at]] += change
        if abs(change) > _CLEARLY * s.primal_tolerance:
            s.stalled = 0
    if not flat:
        for k in range(s.factor.size):
            s.reduced_cost[s.supers[k]] *= 1.0 - length


@kernel
def _hold_blocker(s: State, at: int) -> None:
    """Put the entry of the step that met its bound there, which shrinks the face."""
    blocked, side = s.support[at], UPPER if s.step[at] > 0.0 else LOWER
    if s.status[blocked] == SUPER:
        basis.drop_superbasic(s, blocked)
        basis.set_status(s, blocked, side)
    else:
        nullspace.solve_row(s, s.position[blocked])
        replacement = basis.strongest_superbasic(s)
        if replacement < 0:
            s.stale_factors = True
        else:
            basis.exchange(s, blocked, replacement, side)
    if cholesky.is_singular(s.factor):
        s.stale_factors = True


@kernel
def _is_unbounded(s: State) -> bool:
    """Nothing blocks the flat step. Either it is a ray, or its variable need not have moved."""
    last = s.supers[s.factor.size - 1]
    basis.drop_superbasic(s, last)
    basis.hold(s, last)
    if _is_real_descent(s):
        return True
    s.reduced_cost[last] = 0.0
    return False


@kernel
def _needs_factors(s: State) -> bool:
    return s.stale_factors or (s.lu.credit < 0 and not cholesky.is_singular(s.factor))


@kernel
def _minimise_on_face(s: State) -> int:
    """Step to the minimum, on a face that shrinks with each bound met. Then price afresh."""
    moved = False
    while True:
        flat = cholesky.is_singular(s.factor)
        if flat:
            _flat_step(s)
        else:
            newton_step(s)
        at = ratio.primal_blocker(s, math.inf if flat else 1.0)
        if at < 0 and flat:
            if _is_unbounded(s):
                return UNBOUNDED
        else:
            length = 1.0 if at < 0 else max(ratio.room(s, at), 0.0) / abs(s.step[at])
            if length > 0.0:
                _advance(s, length, flat)
                moved = moved or not flat
            if at >= 0:
                s.streak //= 2
                _hold_blocker(s, at)
        if _needs_factors(s):
            s.stale_point = s.stale_point or moved
            return TROUBLE
        if at < 0 or s.factor.size == 0:
            break
    if moved:
        point.absorb_travel(s)
        point.reprice(s)
    s.has_moved = moved
    return OPTIMAL


@kernel
def _descend(s: State) -> int:
    """Minimise on the face, and again while rounding has left a clear slope."""
    outcome = OPTIMAL
    for _ in range(1 + _MAX_REFINEMENTS):
        outcome = _minimise_on_face(s)
        if outcome != OPTIMAL or not s.has_moved or _face_slope(s) <= _CLEARLY * s.dual_tolerance:
            break
    return outcome


@kernel
def primal(s: State) -> int:
    """Pivot until no reduced cost is wrong. TROUBLE asks the caller to refresh the state."""
    at_minimum, s.streak = _face_slope(s) <= s.dual_tolerance, 0
    while not _needs_factors(s):
        outcome = OPTIMAL if at_minimum else _descend(s)
        if outcome != OPTIMAL:
            return outcome
        if s.work + s.hessian.work > s.work_limit:
            return PAUSED
        entering = _choose_entering(s)
        if entering < 0:
            return OPTIMAL
        if s.factor.size == s.factor.stride:
            return NO_ROOM
        _count_pivot(s)
        at_minimum = _pivot_in_place(s, entering)
        if not at_minimum:
            basis.release(s, entering)
            joined = _release_more(s, min(s.streak // _STREAK + s.companions, _MAX_BATCH))
            s.streak = max(s.streak + 1 + joined - s.companions, 0)
    return TROUBLE
