"""Which variable to branch on."""

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core import tolerances
from cvxpy_persp.integer.search import domain, pseudocosts
from cvxpy_persp.integer.search.tree import Candidates, Tree

_LEAST_RISE = 1e-6  # share of the average, so that a side with no rise does not hide the other
_CLEAR_FRACTION = 0.05  # of the number of holdings, for a branch on it


@kernel
def outside(t: Tree, k: int, state: int) -> float:
    """How far indicator k's variable is from its range in this state."""
    d = t.domain
    value, lo, hi = t.node.x[d.linked[k]], d.range_lo[2 * k + state], d.range_hi[2 * k + state]
    return max(lo - value, value - hi, 0.0)


@kernel
def propose(t: Tree, j: int, moved: int, down: float, up: float) -> None:
    c, at = t.candidates, t.candidates.count
    c.column[at], c.moved[at], c.down[at], c.up[at], c.curvature[at] = j, moved, down, up, 0.0
    c.count += 1


@kernel
def list_candidates(t: Tree) -> None:
    """List the variables that keep x from being a solution. Indicators get their values here."""
    d, t.candidates.count, scale = t.domain, 0, 0.0
    for k in range(d.integers):
        if d.indicator_of[d.integer[k]] >= 0:
            scale = max(scale, abs(t.node.x[d.linked[d.indicator_of[d.integer[k]]]]))
    negligible = 0.01 * tolerances.INTEGRALITY * scale
    for k in range(d.integers):
        j = d.integer[k]
        indicator = d.indicator_of[j]
        if d.lo[j] == d.hi[j]:
            t.node.x[j] = d.lo[j]
        elif indicator < 0:
            t.node.x[j] = min(max(t.node.x[j], d.lo[j]), d.hi[j])
            down = t.node.x[j] - np.floor(t.node.x[j])
            if min(down, 1.0 - down) > tolerances.INTEGRALITY:
                propose(t, j, j, down, 1.0 - down)
        else:
            off, on = outside(t, indicator, 0), outside(t, indicator, 1)
            t.node.x[j] = 1.0 if off > negligible and (on <= negligible or on < off) else 0.0
            if min(off, on) > negligible:
                propose(t, j, d.linked[indicator], off, on)
    t.counters.work += 8 * d.integers
    if not domain.counts_hold(d, t.node.x):
        for k in range(d.integers):
            j = d.integer[k]
            indicator = d.indicator_of[j]
            if indicator >= 0 and d.lo[j] < d.hi[j]:
                off, on = outside(t, indicator, 0), outside(t, indicator, 1)
                if min(off, on) <= negligible < max(off, on):
                    propose(t, j, d.linked[indicator], off, on)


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
