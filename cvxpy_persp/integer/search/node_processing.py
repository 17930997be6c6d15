"""The steps of the search that every relaxation shares. Its loop is

    while advance(t):
        bound = ...  # solve the node, and write its x and its reduced costs
        if survives(t, bound):
            if t.candidates.count == 0:
                return FOUND_POINT
            branch(t)  # or split, or shelve

The paper dives, then takes the node with the best bound. By default a dive grows into a short
depth-first plunge as the tree grows, because a node near the last is much cheaper to start.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.integer.search import (
    branching,
    debug_solution,
    domain,
    node_packing,
    node_queue,
    propagation,
    pseudocosts,
    reduced_cost_fixing,
    strong_branching,
)
from cvxpy_persp.integer.search.node import NO_BRANCHING, NO_NODE, NO_PARENT, TO_LOAD, TO_PROPAGATE
from cvxpy_persp.integer.search.tree import Tree

ROOM = 2  # free places in the queue that one node may fill
_PLUNGE = 200  # nodes, at most
_NODES_PER_PLUNGED = 128  # a plunge is this share of the tree so far, and wastes no more
_DIVE, _DIVE_EACH = 100, 4  # branchings in one dive, and more for each integer variable


@kernel
def prune(t: Tree, bound: float) -> None:
    t.lowest_pruned, t.node.phase = min(t.lowest_pruned, bound), NO_NODE


@kernel
def work_left(t: Tree) -> int:
    return t.counters.work_limit - t.counters.work - t.domain.work


@entry
def advance(t: Tree) -> bool:
    """Find a node that needs its relaxation solved, and leave it TO_LOAD unless it was paused.

    False if there is none, or the work, the nodes or the room in the queue have run out.
    """
    node, queue, count = t.node, t.queue, t.counters
    if count.nodes >= count.node_limit or queue.size + ROOM > queue.capacity:
        return False
    while work_left(t) >= 0:
        if node.phase == NO_NODE:
            if queue.size == 0:
                return False
            _take_next(t)
        if node.phase == TO_PROPAGATE:
            was_inside = debug_solution.is_inside(t)
            is_feasible = propagation.propagate(t.domain)
            debug_solution.check_propagation(t, was_inside, is_feasible)
            node.phase = TO_LOAD if is_feasible else NO_NODE
            if t.shortlist.is_trying and not is_feasible:
                _end_trial(t, math.inf)
        if node.phase != NO_NODE and node.phase != TO_PROPAGATE:
            return True
    return False


@kernel
def _take_next(t: Tree) -> None:
    node, queue, count, d = t.node, t.queue, t.counters, t.domain
    seeks_point = t.cutoff == math.inf and not t.most_fractional  # a failed dive then backtracks
    if count.nodes >= count.plunge_end + seeks_point * _PLUNGE or queue.size == queue.heaped:
        node_queue.heap_up(queue)
        count.plunge_end = count.nodes + (
            0 if t.most_fractional else min(count.nodes // _NODES_PER_PLUNGED, _PLUNGE)
        )
    at = node_queue.pop(queue)
    count.work += 100
    if queue.reals[at] >= t.cutoff:
        prune(t, queue.reals[at])
        if queue.size == queue.heaped and queue.key[0] >= t.cutoff:
            prune(t, queue.key[0] if queue.size > 0 else math.inf)
            queue.size = queue.heaped = 0
        return
    node_packing.unpack(t.packing, node, d, queue, at)
    if node.branched != NO_BRANCHING:
        j = node.branched >> 1
        domain.restrict(d, j, d.lo[j], d.hi[j])
    node.is_dive, node.dive_length, node.phase = False, 0, TO_PROPAGATE
    count.work += t.packing.work


@kernel
def store(t: Tree) -> None:
    """Add a copy of the current node to the queue."""
    node_packing.pack(t.packing, t.node, t.domain, t.queue, node_queue.free_slot(t.queue))
    node_queue.push(t.queue)
    t.counters.work += t.packing.work


@entry
def survives(t: Tree, bound: float) -> bool:
    """Take in a relaxation's bound and x. If the node stays open, list its candidates."""
    node = t.node
    debug_solution.check_bound(t, bound)
    if t.shortlist.is_trying:
        _end_trial(t, bound)
        return False
    t.counters.nodes, node.loosest = t.counters.nodes + 1, -1
    rise = min(bound, t.cutoff) - node.bound
    pseudocosts.record(t.pseudocosts, node.branched, node.distance, rise)
    node.distance = 0.0  # a node that is solved again must not credit its branching again
    node.bound = max(bound, node.bound)
    if node.bound >= t.cutoff:
        prune(t, node.bound)
        return False
    branching.list_candidates(t)
    if t.candidates.count > 0 and not t.most_fractional:
        reduced_cost_fixing.fix(t, bound)
    return True


@kernel
def _descend(t: Tree) -> None:
    node = t.node
    node.parent, node.depth = t.counters.nodes, node.depth + 1
    node.is_dive, node.phase = True, TO_PROPAGATE


@entry
def branch(t: Tree) -> None:
    """Split on the best candidate, perhaps after trials of a few."""
    if t.is_probe:
        t.node.phase, t.has_stopped = NO_NODE, True
        return
    _descend(t)
    if strong_branching.shortlist(t):
        node_packing.pack(t.packing, t.node, t.domain, t.shortlist.parent, 0)
        _begin_trial(t)
    else:
        _branch_on(t, 0)


@kernel
def _restrict_to_child(t: Tree, child: int, lo: float, hi: float) -> None:
    s, j, is_up = t.shortlist, t.shortlist.column[child // 2], child % 2
    below = min(max(np.floor(s.value[child // 2]), lo), hi - 1.0)
    domain.restrict(t.domain, j, below + 1.0 if is_up else lo, hi if is_up else below)
    t.node.branched, t.node.distance = 2 * j + is_up, s.distance[child]


@kernel
def _begin_trial(t: Tree) -> None:
    s, j = t.shortlist, t.shortlist.column[t.shortlist.child // 2]
    _restrict_to_child(t, s.child, t.domain.lo[j], t.domain.hi[j])
    s.is_trying, t.node.phase = True, TO_PROPAGATE


@kernel
def _resume_parent(t: Tree) -> None:
    node_packing.unpack(t.packing, t.node, t.domain, t.shortlist.parent, 0)
    t.shortlist.is_trying, t.node.is_dive, t.node.phase = False, False, TO_PROPAGATE
    t.counters.work += t.packing.work


@kernel
def _end_trial(t: Tree, bound: float) -> None:
    _resume_parent(t)
    if strong_branching.record(t, bound):
        _begin_trial(t)
    else:
        _branch_on(t, strong_branching.winner(t))


@kernel
def _branch_on(t: Tree, k: int) -> None:
    """One child goes to the queue, and the other becomes current."""
    node, d, s, j = t.node, t.domain, t.shortlist, t.shortlist.column[k]
    lo, hi, bound = d.lo[j], d.hi[j], t.node.bound
    if lo == hi:  # fixed by its reduced cost since it was listed
        return
    first = 2 * k + (s.distance[2 * k + 1] <= s.distance[2 * k])
    if s.bound[2 * k + 1] > -math.inf or s.bound[2 * k] >= t.cutoff:
        first = 2 * k + (s.bound[2 * k + 1] <= s.bound[2 * k])
    for child in (first ^ 1, first):
        _restrict_to_child(t, child, lo, hi)
        node.bound = max(bound, s.bound[child])
        if s.bound[child] > -math.inf:
            node.distance = 0.0  # its trial has been credited
        if child != first and node.bound < t.cutoff:
            store(t)
        elif child != first:
            t.lowest_pruned = min(t.lowest_pruned, node.bound)
    # With unbounded integers a dive need never end.
    node.dive_length += 1
    if node.dive_length > _DIVE + _DIVE_EACH * d.integers:
        store(t)
        node.phase = NO_NODE


@entry
def split(t: Tree, at: int, middle: float, keeps_upper: bool) -> None:
    """Branch on the interval at places `at` and `at + 1` of the node's warm-start data."""
    warm = t.node.warm
    near, far = (at, at + 1) if keeps_upper else (at + 1, at)
    end = warm[far]
    _descend(t)
    t.node.branched, warm[far] = NO_BRANCHING, middle
    store(t)
    warm[near], warm[far] = middle, end


@entry
def shelve(t: Tree) -> None:
    """Put the current node back in the queue, with its bound, statuses and warm-start data."""
    if t.shortlist.is_trying:
        _resume_parent(t)
        _branch_on(t, strong_branching.winner(t))
    if t.node.phase != NO_NODE:
        store(t)
        t.node.phase = NO_NODE


@entry
def enter(
    t: Tree, lo: Floats, hi: Floats, was_lo: Floats, was_hi: Floats, propagates: bool
) -> None:
    """Make these bounds the current node. Only their change from the others is propagated."""
    node, d = t.node, t.domain
    for k in range(d.integers):
        j = d.integer[k]
        if propagates and (lo[j] != was_lo[j] or hi[j] != was_hi[j]):
            domain.restrict(d, j, lo[j], hi[j])
        else:
            domain.assign(d, j, lo[j], hi[j])
    node.is_dive, node.branched, node.parent, node.phase = (
        False,
        NO_BRANCHING,
        NO_PARENT,
        TO_PROPAGATE,
    )
    t.has_stopped = False
