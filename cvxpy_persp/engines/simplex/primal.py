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

_MAX_REFINEMENTS = 3
_STREAK = 8  # unblocked steps in a row, after which several variables join the face at once
_MAX_BATCH = 100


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
    return slope < -1e-9 * terms - 1e-13 * s.tau * s.cost_peak * fastest


@kernel
def _pivot_in_place(s: State, entering: int) -> bool:
    """Make a pivot that moves nothing and leaves Z alone, if there is one. It needs no Q."""
    nullspace.step_along_edge(s, entering, 1.0 if s.reduced_cost[entering] < 0.0 else -1.0)
    at = ratio.primal_blocker(s, math.inf)
    if at <= 0 or ratio.room(s, at) > 1e-3 * s.primal_tolerance:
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
def primal(s: State) -> int:
    """Pivot until no reduced cost is wrong. TROUBLE asks the caller to refresh the state."""
    at_minimum = _face_slope(s) <= s.dual_tolerance
    moved, refinements, streak = False, 0, 0
    while True:
        flat = cholesky.is_singular(s.factor)
        if s.stale_factors or (s.lu.credit < 0 and not flat):
            s.stale_point = s.stale_point or moved
            return TROUBLE
        if at_minimum:
            if moved:
                point.absorb_travel(s)
                point.reprice(s)
                moved = False
                if _face_slope(s) > 10 * s.dual_tolerance and refinements < _MAX_REFINEMENTS:
                    at_minimum, refinements = False, refinements + 1
                    continue
            if s.work + s.hessian.work > s.work_limit:
                return PAUSED
            entering = _choose_entering(s)
            if entering < 0:
                return OPTIMAL
            if s.factor.size == s.factor.stride:
                return NO_ROOM
            s.pivots += 1
            s.age += 1
            s.stalled += 1
            refinements = 0
            if s.stalled > 100 + s.m // 2:
                perturbation.widen_bounds(s)
                s.stalled = 0
            if _pivot_in_place(s, entering):
                continue
            basis.release(s, entering)
            joined = _release_more(s, min(streak // _STREAK + s.companions, _MAX_BATCH))
            streak = max(streak + 1 + joined - s.companions, 0)
            flat = cholesky.is_singular(s.factor)

        if flat:
            _flat_step(s)
        else:
            newton_step(s)
        at = ratio.primal_blocker(s, math.inf if flat else 1.0)
        if at < 0 and flat:
            last = s.supers[s.factor.size - 1]
            basis.drop_superbasic(s, last)
            basis.hold(s, last)
            if _is_real_descent(s):
                return UNBOUNDED
            s.reduced_cost[last], at_minimum = 0.0, True
            continue
        length = 1.0 if at < 0 else max(ratio.room(s, at), 0.0) / abs(s.step[at])
        if length > 0.0:
            for k in range(s.count):
                change = length * s.step[k]
                s.x[s.support[k]] += change
                s.travel[s.support[k]] += change
                if abs(change) > 10 * s.primal_tolerance:
                    s.stalled = 0
            if not flat:
                moved = True
                for k in range(s.factor.size):
                    s.reduced_cost[s.supers[k]] *= 1.0 - length
        at_minimum = at < 0
        if at >= 0:
            streak //= 2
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
            at_minimum = s.factor.size == 0
