"""Ratio tests: how far a step may go. Each spends its tolerance on a large pivot, after Harris."""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core import tolerances
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.linalg.vectors import largest

_LEAST_ROOM = 0.01  # of the tolerance, for a variable that has used all of it up
_FINITE = 1e200  # stands for an infinite length, whose product with a zero speed would be NaN
_ROUNDED_UP = 1 + 1e-15  # so that the candidate that set the reach is within it


@kernel
def room(s: State, at: int) -> float:
    """How far an entry of the step is from the bound that it moves towards."""
    j = s.support[at]
    return s.hi[j] - s.x[j] if s.step[at] > 0.0 else s.x[j] - s.lo[j]


@kernel
def primal_blocker(s: State, longest: float) -> int:
    """The entry of the step that first meets a bound, or -1 if none does within `longest`."""
    negligible = tolerances.STEP_PIVOT * largest(s.step, s.count)
    reach = longest
    for at in range(s.count):
        speed = abs(s.step[at])
        if speed > negligible:
            allowed = max(room(s, at) + s.primal_tolerance, _LEAST_ROOM * s.primal_tolerance)
            if allowed < reach * speed:
                reach = allowed / speed
    blocker, fastest = -1, negligible
    if reach < longest:
        for at in range(s.count):
            speed = abs(s.step[at])
            if speed > fastest and room(s, at) <= reach * speed:
                blocker, fastest = at, speed
    s.work += 6 * s.count
    return blocker


@kernel
def _margin(s: State, j: int) -> float:
    """How far a reduced cost is from changing sign, the way that `rate` moves it."""
    return -s.reduced_cost[j] if s.rate[j] > 0.0 else s.reduced_cost[j]


@kernel
def dual_length(s: State, j: int) -> float:
    return max(_margin(s, j), 0.0) / abs(s.rate[j])


@kernel
def dual_candidates(s: State, negligible: float, longest: float) -> int:
    """List the nonbasic variables whose reduced cost turns wrong within `longest`."""
    count = 0
    longest = min(longest, _FINITE)
    for j in range(s.total):
        rate = s.rate[j]
        speed = rate * s.can_fall[j] if rate > 0.0 else -rate * s.can_rise[j]
        s.candidates[count] = j
        count += (speed > negligible) & (speed * longest > _margin(s, j))
    s.work += 2 * s.total
    return count


@kernel
def dual_blocker(s: State, first: int, end: int, longest: float) -> int:
    """The candidate that first turns wrong, or -1 if none does within `longest`."""
    reach = longest
    for at in range(first, end):
        j = s.candidates[at]
        allowed = max(_margin(s, j) + s.dual_tolerance, 0.0)
        if allowed < reach * abs(s.rate[j]):
            reach = allowed / abs(s.rate[j])
    blocker, fastest = -1, 0.0
    if reach < longest:
        for at in range(first, end):
            j = s.candidates[at]
            speed = abs(s.rate[j])
            if speed > fastest and _margin(s, j) <= reach * speed * _ROUNDED_UP:
                blocker, fastest = j, speed
    return blocker


@kernel
def count_flips(s: State, count: int, violation: float) -> int:
    """Move to the front the candidates that the dual step should pass, and say how many.

    In an LP a passed variable flips to its other bound, which repairs part of the violation. The
    step goes on until the rest is repaired: a weighted median, found by partitioning.
    """
    candidates, ratios = s.candidates, s.ratios
    for at in range(count):
        ratios[at] = dual_length(s, candidates[at])
    first, end = 0, count
    while end - first > 1:
        middle = ratios[(first + end) // 2]
        below, above, at = first, end, first
        repaired, repaired_by_ties = 0.0, 0.0
        while at < above:
            j, ratio = candidates[at], ratios[at]
            repair = abs(s.rate[j]) * (s.hi[j] - s.lo[j])
            if s.can_rise[j] == s.can_fall[j]:
                repair = math.inf
            place = at
            if ratio < middle:
                repaired += repair
                place, below, at = below, below + 1, at + 1
            elif ratio > middle:
                above -= 1
                place = above
            else:
                repaired_by_ties += repair
                at += 1
            source = at if ratio > middle else at - 1
            candidates[source], ratios[source] = candidates[place], ratios[place]
            candidates[place], ratios[place] = j, ratio
        if repaired >= violation:
            end = below
        elif repaired + repaired_by_ties >= violation or above == end:
            return below
        else:
            violation -= repaired + repaired_by_ties
            first = above
    return first
