"""Rules out the values whose reduced cost alone lifts a node's bound past the cutoff."""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.integer import domain
from cvxpy_persp.integer.branching import outside
from cvxpy_persp.integer.tree import Tree

_LONGEST_REACH = 1e12  # a wider range would not fit a packed node exactly


@kernel
def fix(t: Tree, bound: float) -> None:
    """`bound` is the one that the node's reduced costs go with."""
    d, x, reduced_cost, room = t.domain, t.node.x, t.node.reduced_cost, t.cutoff - bound
    if room == math.inf:
        return
    for k in range(d.integers):
        j = d.integer[k]
        if d.lo[j] == d.hi[j]:
            continue
        indicator, slope = d.indicator_of[j], abs(reduced_cost[j])
        if indicator >= 0:
            rise = abs(reduced_cost[d.linked[indicator]]) * outside(t, indicator, 1 - int(x[j]))
            if rise <= room:
                continue
            domain.restrict(d, j, x[j], x[j])
        elif room < slope * min(d.hi[j] - d.lo[j], _LONGEST_REACH):
            reach = np.floor(room / slope)
            rise = slope * (reach + 1.0)
            if reduced_cost[j] > 0.0:
                domain.restrict(d, j, d.lo[j], d.lo[j] + reach)
            else:
                domain.restrict(d, j, d.hi[j] - reach, d.hi[j])
        else:
            continue
        t.lowest_pruned = min(t.lowest_pruned, bound + rise)
    t.counters.work += 4 * d.integers
