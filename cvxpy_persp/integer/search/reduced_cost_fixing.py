"""Rules out the values whose reduced cost alone lifts a node's bound past the cutoff."""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.integer.search import debug_solution, domain
from cvxpy_persp.integer.search.domain import LONGEST_REACH
from cvxpy_persp.integer.search.tree import Tree


@kernel
def fix(t: Tree, bound: float) -> None:
    """`bound` is the one that the node's reduced costs go with."""
    d, x, reduced_cost, room = t.domain, t.node.x, t.node.reduced_cost, t.cutoff - bound
    if room == math.inf:
        return
    was_inside = debug_solution.is_inside(t)
    for k in range(d.integers):
        j = d.integer[k]
        if d.lo[j] == d.hi[j]:
            continue
        slope = abs(reduced_cost[j])
        if domain.is_indicator(d, j):
            rise = _rise_if_flipped(t, j)
            if not rise > room:
                continue
            domain.restrict(d, j, x[j], x[j])
        elif room < slope * min(d.hi[j] - d.lo[j], LONGEST_REACH):
            reach = np.floor(room / slope)
            rise = slope * (reach + 1.0)
            if reduced_cost[j] > 0.0:
                domain.restrict(d, j, d.lo[j], d.lo[j] + reach)
            else:
                domain.restrict(d, j, d.hi[j] - reach, d.hi[j])
        else:
            continue
        t.lowest_pruned = min(t.lowest_pruned, bound + rise)
    debug_solution.check_fixing(t, was_inside)
    t.counters.work += 4 * d.integers


@kernel
def _rise_if_flipped(t: Tree, j: int) -> float:
    d, rise = t.domain, 0.0
    for link in range(d.first_link[j], d.first_link[j + 1]):
        own, other = d.linked[link], 2 * link + 1 - int(t.node.x[j])
        slope = t.node.reduced_cost[own]
        if slope > 0.0 and d.range_lo[other] > d.lo[own]:
            rise += slope * (d.range_lo[other] - d.lo[own])
        elif slope < 0.0 and d.range_hi[other] < d.hi[own]:
            rise += slope * (d.range_hi[other] - d.hi[own])
    return rise
