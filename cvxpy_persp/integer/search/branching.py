"""Which variable to branch on."""

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core import tolerances
from cvxpy_persp.integer.search import domain, pseudocosts
from cvxpy_persp.integer.search.tree import Candidates, Tree

_LEAST_RISE = 1e-6  # share of the average, so that a side with no rise does not hide the other
_CLEAR_FRACTION = 0.05  # of the number of holdings, for a branch on it


@kernel
def propose(t: Tree, j: int, moved: int, down: float, up: float) -> None:
    c, at = t.candidates, t.candidates.count
    c.column[at], c.moved[at], c.down[at], c.up[at], c.curvature[at] = j, moved, down, up, 0.0
    c.count += 1


@kernel
def list_candidates(t: Tree) -> None:
    """List the variables that keep x from being a solution. Indicators get their values here.

    An indicator that can take a value without moving the continuous point is no candidate, unless
    a count forbids that value.
    """
    d, c, x, scale = t.domain, t.candidates, t.node.x, 0.0
    for link in range(d.links):
        scale = max(scale, abs(x[d.linked[link]]))
    c.count = 0
    for k in range(d.integers):
        j = d.integer[k]
        if d.lo[j] == d.hi[j]:
            x[j] = d.lo[j]
        elif domain.is_indicator(d, j):
            off, on = _measure(t, j, 0.01 * tolerances.INTEGRALITY * scale)
            x[j] = 1.0 if on < off else 0.0
            if min(off, on) > 0.0:
                propose(t, j, c.furthest[j], off, on)
        else:
            x[j] = min(max(x[j], d.lo[j]), d.hi[j])
            down = x[j] - np.floor(x[j])
            if min(down, 1.0 - down) > tolerances.INTEGRALITY:
                propose(t, j, j, down, 1.0 - down)
    t.counters.work += 8 * (d.integers + d.links)
    if d.count_rows > 0:
        _complete_counts(t)
        _propose_from_worst_count(t)


@kernel
def _measure(t: Tree, j: int, negligible: float) -> tuple[float, float]:
    """How far an indicator's variables are from their ranges, when it is off and when it is on."""
    d, c, off, on = t.domain, t.candidates, 0.0, 0.0
    for link in range(d.first_link[j], d.first_link[j + 1]):
        value = t.node.x[d.linked[link]]
        if_off = max(d.range_lo[2 * link] - value, value - d.range_hi[2 * link], 0.0)
        if_on = max(d.range_lo[2 * link + 1] - value, value - d.range_hi[2 * link + 1], 0.0)
        if max(if_off, if_on) >= max(off, on):
            c.furthest[j] = d.linked[link]
        off, on = max(off, if_off), max(on, if_on)
    off, on = off if off > negligible else 0.0, on if on > negligible else 0.0
    c.outside[2 * j], c.outside[2 * j + 1] = off, on
    return off, on


@kernel
def _cost_of_help(t: Tree, at: int, excess: float) -> float:
    """The move that it takes to flip this entry of a count. Infinite if that would not help."""
    d, j = t.domain, t.domain.rows.index[at]
    if d.lo[j] == d.hi[j] or excess * d.rows.value[at] * (1.0 - 2.0 * t.node.x[j]) >= 0.0:
        return np.inf
    return float(t.candidates.outside[2 * j + 1 - int(t.node.x[j])])


@kernel
def _complete_counts(t: Tree) -> None:
    """Flip the indicators that help a count and move nothing."""
    d, x = t.domain, t.node.x
    for k in range(d.count_rows):
        i = d.count_row[k]
        excess = domain.excess(d, i, x)
        for at in range(d.rows.start[i], d.rows.start[i + 1] if excess != 0.0 else 0):
            if _cost_of_help(t, at, excess) == 0.0:
                x[d.rows.index[at]] = 1.0 - x[d.rows.index[at]]
                excess = domain.excess(d, i, x)
        t.counters.work += 6 * (d.rows.start[i + 1] - d.rows.start[i])


@kernel
def _propose_from_worst_count(t: Tree) -> None:
    """That is the one whose repair takes the longest move: its excess times its cheapest flip."""
    d, c, worst, longest = t.domain, t.candidates, -1, -1.0
    for k in range(d.count_rows):
        i, cheapest = d.count_row[k], np.inf
        excess = domain.excess(d, i, t.node.x)
        for at in range(d.rows.start[i], d.rows.start[i + 1] if excess != 0.0 else 0):
            cheapest = min(cheapest, _cost_of_help(t, at, excess) * abs(excess / d.rows.value[at]))
        if longest < cheapest < np.inf:
            worst, longest = i, cheapest
    if worst >= 0:
        excess = domain.excess(d, worst, t.node.x)
        for at in range(d.rows.start[worst], d.rows.start[worst + 1]):
            j = d.rows.index[at]
            off, on = c.outside[2 * j], c.outside[2 * j + 1]
            if _cost_of_help(t, at, excess) < np.inf and min(off, on) == 0.0:
                propose(t, j, c.furthest[j], off, on)


@kernel
def leverage(c: Candidates, at: int) -> float:
    """What multiplies a candidate's curvature to give the rise that branching on it promises."""
    if c.moved[at] != c.column[at]:
        # One side of an indicator moves its variable; the other only uses up the count.
        return max(c.down[at], c.up[at]) ** 2
    return c.down[at] * c.up[at]


@kernel
def product(t: Tree, down: float, up: float) -> float:
    """The score of a branching whose sides raise the bound by so much."""
    p = t.pseudocosts
    average = pseudocosts.estimate(p, p.totals) + pseudocosts.estimate(p, p.totals + 1)
    floor = _LEAST_RISE * average + 1e-100
    return (max(down, 0.0) + floor) * (max(up, 0.0) + floor)


@kernel
def score_candidates(t: Tree) -> bool:
    """False if the scores are only guesses from the rises seen so far.

    Where the face is curved, its curvature predicts the rise of each side's bound at no cost.
    """
    c, p, curved, is_guess = t.candidates, t.pseudocosts, 0, False
    for at in range(c.count):
        curved += c.curvature[at] > 0.0
    for at in range(c.count):
        j = c.column[at]
        if curved > 0:
            c.score[at] = leverage(c, at) * c.curvature[at]
        elif t.most_fractional or c.moved[at] != j:
            c.score[at] = leverage(c, at)
        else:
            down, up = pseudocosts.estimate(p, 2 * j), pseudocosts.estimate(p, 2 * j + 1)
            c.score[at], is_guess = product(t, c.down[at] * down, c.up[at] * up), True
    for at in range(c.count):
        if c.column[at] == t.total and min(c.down[at], c.up[at]) > _CLEAR_FRACTION:
            c.score[at], is_guess = np.inf, False
    return not is_guess
