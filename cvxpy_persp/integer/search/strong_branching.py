"""Reliability branching: the children of a candidate with little history are solved on trial.

A trial is an ordinary node, so every relaxation takes part. Its parent waits here meanwhile.
"""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.integer.search import branching, pseudocosts
from cvxpy_persp.integer.search.tree import MOST_TRIED, Tree

_RELIABLE = 1.0  # observations of each side
_FREE_TRIALS, _TRIALS_PER_NODE = 24, 0.5


@kernel
def shortlist(t: Tree) -> bool:
    """Copy the best candidates, the best first. False if none is to be tried."""
    c, s = t.candidates, t.shortlist
    may_try = t.tries_children and s.trials < _FREE_TRIALS + _TRIALS_PER_NODE * t.counters.nodes
    may_try = may_try and not (t.dives_first and t.cutoff == math.inf)
    is_measured = branching.score_candidates(t)
    s.count = min(c.count, MOST_TRIED if may_try and not is_measured else 1)
    for k in range(s.count):
        best = 0
        for at in range(c.count):
            best = at if c.score[at] > c.score[best] else best
        s.column[k], s.value[k], s.score[k] = (
            c.column[best],
            t.node.x[c.column[best]],
            c.score[best],
        )
        s.distance[2 * k], s.distance[2 * k + 1] = c.down[best], c.up[best]
        s.bound[2 * k] = s.bound[2 * k + 1] = -math.inf
        c.score[best] = -1.0
    s.child = -1
    return s.count > 1 and _find_next(t)


@kernel
def _find_next(t: Tree) -> bool:
    s, p = t.shortlist, t.pseudocosts
    s.child += 1
    while s.child < 2 * s.count and s.child % 2 == 0:
        j = s.column[s.child // 2]
        is_free = t.domain.lo[j] < t.domain.hi[j]
        if is_free and min(p.trials[2 * j], p.trials[2 * j + 1]) < _RELIABLE:
            break
        s.child += 2
    return s.child < 2 * s.count


@kernel
def record(t: Tree, bound: float) -> bool:
    """The bound of the child on trial, with its parent current again. True if another follows."""
    s, k, side = t.shortlist, t.shortlist.child // 2, t.shortlist.child % 2
    s.trials, s.bound[s.child] = s.trials + 1, bound
    if bound >= t.cutoff:  # then this branching has only one child
        s.score[k], s.child = math.inf, 2 * s.count
    rise = min(bound, t.cutoff) - t.node.bound
    pseudocosts.record(t.pseudocosts, 2 * s.column[k] + side, s.distance[2 * k + side], rise)
    if side == 1 and bound < t.cutoff:
        s.score[k] = branching.product(t, s.bound[2 * k] - t.node.bound, rise)
    return _find_next(t)


@kernel
def winner(t: Tree) -> int:
    s, best = t.shortlist, 0
    for k in range(s.count):
        best = k if s.score[k] > s.score[best] else best
    return best
