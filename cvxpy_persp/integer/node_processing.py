"""The steps of the search that do not depend on the engine.

The paper dives, then takes the node with the best bound. By default a dive grows into a short
depth-first plunge as the tree grows, because a node near the last is much cheaper to start.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.integer import branching, domain, node_queue, tree
from cvxpy_persp.integer.tree import NO_NODE, TO_LOAD, TO_PROPAGATE, Tree

_PLUNGE = 200  # nodes


@kernel
def prune(t: Tree, bound: float) -> None:
    t.lowest_pruned, t.phase = min(t.lowest_pruned, bound), NO_NODE


@entry
def advance(t: Tree) -> bool:
    """Find a node that needs its relaxation solved. False if there is none, or no work is left."""
    while t.work + t.domain.work <= t.work_limit:
        if t.phase == NO_NODE:
            if t.pool.size == 0:
                return False
            if t.nodes >= t.plunge_end or t.pool.size == t.pool.heaped:
                node_queue.heap_up(t.pool)
                t.plunge_end = t.nodes + (0 if t.most_fractional else min(t.nodes >> 7, _PLUNGE))
            at = node_queue.pop(t.pool)
            t.work += 100
            if t.pool.reals[at] >= t.cutoff:
                prune(t, t.pool.reals[at])
                if t.pool.size == t.pool.heaped and t.pool.key[0] >= t.cutoff:
                    prune(t, t.pool.key[0] if t.pool.size > 0 else math.inf)
                    t.pool.size = t.pool.heaped = 0
                continue
            tree.load(t, at)
        if t.phase == TO_PROPAGATE:
            t.phase = TO_LOAD if domain.propagate(t.domain) else NO_NODE
        if t.phase != NO_NODE:
            return True
    return False


@entry
def survives(t: Tree, bound: float) -> bool:
    """Take in a relaxation's bound and x. If the node stays open, list its candidates."""
    t.nodes += 1
    branching.learn(t, bound)
    t.distance = 0.0  # a node that is solved again must not credit its branching again
    if max(bound, t.bound) >= t.cutoff:
        prune(t, max(bound, t.bound))
        return False
    branching.list_candidates(t)
    inherited, t.bound = t.bound, bound
    if t.candidates > 0 and not t.most_fractional:
        branching.fix_by_prices(t)  # the prices go with this bound, not with the parent's
    t.bound = max(bound, inherited)
    return True


@entry
def branch(t: Tree) -> None:
    """Split on the best candidate. One child goes to the pool, and the other becomes current."""
    d, at = t.domain, branching.choose(t)
    j = t.candidate[at]
    lo, hi = d.lo[j], d.hi[j]
    t.parent, t.depth, t.is_dive, t.phase = t.nodes, t.depth + 1, True, TO_PROPAGATE
    if lo == hi:  # fixed by its price since it was listed
        return
    below = min(max(np.floor(t.x[j]), lo), hi - 1.0)
    first = 1 if t.up[at] <= t.down[at] else 0
    for side in (1 - first, first):
        domain.restrict(d, j, below + 1.0 if side else lo, hi if side else below)
        t.branched, t.distance = 2 * j + side, t.up[at] if side else t.down[at]
        if side != first:
            tree.store(t)
    # With unbounded integers a dive need never end.
    t.dive_length += 1
    if t.dive_length > 100 + 4 * d.integers:
        shelve(t)


@entry
def shelve(t: Tree) -> None:
    """Put the current node back in the pool."""
    if t.phase != NO_NODE:
        tree.store(t)
        t.phase = NO_NODE
