"""Which variable to branch on, and which variables a node's reduced costs fix."""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core import tolerances
from cvxpy_persp.integer import domain
from cvxpy_persp.integer.tree import Tree


@kernel
def _outside(t: Tree, k: int, state: int) -> float:
    """How far switch k's variable is from its range in this state."""
    d = t.domain
    value, lo, hi = t.x[d.linked[k]], d.range_lo[2 * k + state], d.range_hi[2 * k + state]
    return max(lo - value, value - hi, 0.0)


@kernel
def _propose(t: Tree, j: int, moved: int, down: float, up: float) -> None:
    at = t.candidates
    t.candidate[at], t.moved[at], t.down[at], t.up[at], t.stiffness[at] = j, moved, down, up, 0.0
    t.candidates += 1


@kernel
def list_candidates(t: Tree) -> None:
    """List the variables that keep x from being a solution. Switches get their values here."""
    d, t.candidates, scale = t.domain, 0, 0.0
    for k in range(d.integers):
        if d.switch_of[d.integer[k]] >= 0:
            scale = max(scale, abs(t.x[d.linked[d.switch_of[d.integer[k]]]]))
    negligible = 0.01 * tolerances.INTEGRALITY * scale
    for k in range(d.integers):
        j = d.integer[k]
        switch = d.switch_of[j]
        if d.lo[j] == d.hi[j]:
            t.x[j] = d.lo[j]
        elif switch < 0:
            t.x[j] = min(max(t.x[j], d.lo[j]), d.hi[j])
            down = t.x[j] - np.floor(t.x[j])
            if min(down, 1.0 - down) > tolerances.INTEGRALITY:
                _propose(t, j, j, down, 1.0 - down)
        else:
            off, on = _outside(t, switch, 0), _outside(t, switch, 1)
            t.x[j] = 1.0 if off > negligible and (on <= negligible or on < off) else 0.0
            if min(off, on) > negligible:
                _propose(t, j, d.linked[switch], off, on)
    t.work += 8 * d.integers
    if not domain.counts_hold(d, t.x):
        for k in range(d.integers):
            j = d.integer[k]
            switch = d.switch_of[j]
            if switch >= 0 and d.lo[j] < d.hi[j]:
                off, on = _outside(t, switch, 0), _outside(t, switch, 1)
                if min(off, on) <= negligible < max(off, on):
                    _propose(t, j, d.linked[switch], off, on)


@kernel
def learn(t: Tree, bound: float) -> None:
    """Record how much the branching that made this node raised the bound."""
    rise = min(bound, t.cutoff) - t.bound
    if t.branched >= 0 and t.distance > 1e-6 and rise < math.inf:
        for side in (t.branched, t.sides + (t.branched & 1)):
            t.gain[side] += max(rise, 0.0) / t.distance
            t.trials[side] += 1.0


@kernel
def _pseudo_cost(t: Tree, side: int) -> float:
    if t.trials[side] == 0.0:
        side = t.sides + (side & 1)
    return t.gain[side] / t.trials[side] if t.trials[side] > 0.0 else 1.0


@kernel
def leverage(t: Tree, at: int) -> float:
    """What multiplies a candidate's stiffness to give the rise that branching on it promises."""
    if t.moved[at] != t.candidate[at]:
        # One side of a switch moves its variable; the other only uses up the count.
        return max(t.down[at], t.up[at]) ** 2
    return t.down[at] * t.up[at]


@kernel
def choose(t: Tree) -> int:
    """The best candidate.

    Where the face is curved, its stiffness predicts the rise of each side's bound at no cost.
    Where it is not, the rises seen so far do.
    """
    stiff = 0
    for at in range(t.candidates):
        stiff += t.stiffness[at] > 0.0
    best, choice = -1.0, 0
    floor = 1e-6 * (_pseudo_cost(t, t.sides) + _pseudo_cost(t, t.sides + 1)) + 1e-100
    for at in range(t.candidates):
        j, down, up = t.candidate[at], t.down[at], t.up[at]
        if stiff > 0:
            score = leverage(t, at) * t.stiffness[at]
        elif t.most_fractional or t.moved[at] != j:
            score = leverage(t, at)
        else:
            score = (down * _pseudo_cost(t, 2 * j) + floor) * (
                up * _pseudo_cost(t, 2 * j + 1) + floor
            )
        if score > best:
            best, choice = score, at
    return choice


@kernel
def fix_by_prices(t: Tree) -> None:
    """Rule out values whose reduced cost alone lifts the bound past the cutoff."""
    d, room = t.domain, t.cutoff - t.bound
    if room == math.inf:
        return
    for k in range(d.integers):
        j = d.integer[k]
        if d.lo[j] == d.hi[j]:
            continue
        switch, rise = d.switch_of[j], 0.0
        if switch >= 0:
            other = 1 - int(t.x[j])
            rise = abs(t.price[d.linked[switch]]) * _outside(t, switch, other)
            if rise <= room:
                continue
            domain.restrict(d, j, t.x[j], t.x[j])
        elif abs(t.price[j]) * (d.hi[j] - d.lo[j]) > room and room < 1e12 * abs(t.price[j]):
            reach = np.floor(room / abs(t.price[j]))
            rise = abs(t.price[j]) * (reach + 1.0)
            if t.price[j] > 0.0:
                domain.restrict(d, j, d.lo[j], d.lo[j] + reach)
            else:
                domain.restrict(d, j, d.hi[j] - reach, d.hi[j])
        else:
            continue
        t.lowest_pruned = min(t.lowest_pruned, t.bound + rise)
    t.work += 4 * d.integers
