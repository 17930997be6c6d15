"""The compiled node loop: the tree's steps around the perspective relaxation's."""

import math

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.core import tolerances
from cvxpy_persp.integer import branching, node_processing
from cvxpy_persp.integer.perspective import bounding, fixing
from cvxpy_persp.integer.perspective.on_off import NONE
from cvxpy_persp.integer.perspective.relaxed import (
    CUT_OFF,
    UNDECIDED,
    UNFINISHED,
    Relaxed,
    as_objective,
)
from cvxpy_persp.integer.perspective.scales import FEWEST, HIGH, LOW
from cvxpy_persp.integer.perspective.state import State
from cvxpy_persp.integer.relaxations.protocol import DONE, FOUND_POINT, NEEDS_HELP
from cvxpy_persp.integer.tree import Tree
from cvxpy_persp.linalg import cholesky
from cvxpy_persp.linalg.vectors import clear, dot

NODE_WORK = 500_000_000  # a node that needs more is left to the general relaxation
_LEAST_FRACTION = 0.05  # of the total count, for a branch on it
_NARROWEST_SPLIT = 1e-6  # of an interval of risks, relative to its upper end


@entry
def run(t: Tree, p: Relaxed) -> int:
    node, s, count = t.node, p.state, t.counters
    while node_processing.advance(t):
        for i in range(p.inherited):
            p.words[i] = node.words[i]
        s.work, s.work_limit, s.pivots, s.qps = 0, NODE_WORK, 0, 0
        outcome = bounding.relax(p, t.domain, t.cutoff)
        count.qps, count.pivots = count.qps + s.qps, count.pivots + s.pivots
        low, high = p.words[LOW], p.words[HIGH]
        is_too_narrow = not _NARROWEST_SPLIT * high < high - low
        if outcome == UNFINISHED or (outcome == UNDECIDED and is_too_narrow):
            count.work += s.work
            node.bound = max(node.bound, p.bound)
            return NEEDS_HELP
        is_open = _take_in(t, p, outcome)
        count.work += s.work
        t.lowest_pruned = min(t.lowest_pruned, as_objective(p, p.cells.discarded))
        if not is_open:
            continue
        if outcome == UNDECIDED:
            node_processing.split(t, LOW, 0.5 * (low + high), p.anchor < 0.5 * (low + high))
        elif t.candidates.count == 0:
            return _hand_over_point(t, p)
        elif _is_total_fractional(p):
            total = s.prices.activity[s.prices.rows]
            node_processing.split(t, FEWEST, np.floor(total) + 0.5, total - np.floor(total) > 0.5)
        else:
            node_processing.branch(t)
    return DONE


@kernel
def _hand_over_point(t: Tree, p: Relaxed) -> int:
    """After a whole point that gained nothing, the plain relaxation gets the next turn."""
    was_fruitless = t.cutoff == p.cutoff_at_point
    p.cutoff_at_point = -math.inf if was_fruitless else t.cutoff
    return NEEDS_HELP if was_fruitless else FOUND_POINT


@kernel
def _is_total_fractional(p: Relaxed) -> bool:
    b = p.state.prices
    if not b.has_total:
        return False
    total = b.activity[b.rows]
    is_inside = b.count_lo[0] < total < b.count_hi[0]
    return is_inside and abs(total - np.floor(total + 0.5)) > _LEAST_FRACTION


@kernel
def _take_in(t: Tree, p: Relaxed, outcome: int) -> bool:
    """Hand the result to the tree. True if the node stays open."""
    node, d = t.node, t.domain
    if outcome == CUT_OFF:
        return node_processing.survives(t, max(p.bound, t.cutoff))
    for i in range(p.inherited):
        node.words[i] = p.words[i]
    for k in range(d.integers):
        node.x[d.integer[k]], node.reduced_cost[d.integer[k]] = p.x[d.integer[k]], 0.0
    if not node_processing.survives(t, p.bound):
        return False
    if t.candidates.count == 0:
        _propose_from_counts(t, p)
    else:
        _measure_curvature(t, p)
    if t.candidates.count > 0:
        fixing.fix(p, d)
    return True


@kernel
def _propose_from_counts(t: Tree, p: Relaxed) -> None:
    """Whole binaries may still break a count that is not priced, or whose price is at a kink."""
    b, d = p.state.prices, t.domain
    for k in range(b.binaries):
        j = b.source[k]
        for at in range(b.usage.start[k], b.usage.start[k + 1] if d.lo[j] < d.hi[j] else 0):
            i = b.usage.index[at] - b.rows
            if not b.is_pure[b.rows + i]:
                continue
            activity, value = b.activity[b.rows + i], b.usage.value[at]
            margin = 10 * tolerances.INTEGRALITY * (abs(activity) + abs(value))
            adds = (value > 0.0) == (b.z[k] > 0.5)  # flipping it would lower the activity
            if activity > b.count_hi[i] + margin if adds else activity < b.count_lo[i] - margin:
                branching.propose(t, j, j, 0.5, 0.5)
                break


@kernel
def _measure_curvature(t: Tree, p: Relaxed) -> None:
    """Along each candidate, on the face: 1 / inv(H)[j, j] for the column that it moves."""
    s, c, candidates = p.state, p.state.columns, t.candidates
    for at in range(s.factor.size):
        j = s.member[at]
        if j >= c.named:
            continue
        side, compliance = 2 * j + (s.x[j] > 0.0), 0.0
        binary = s.prices.source[c.opener[side]] if c.is_open[side] else NONE
        for k in range(candidates.count):
            if candidates.column[k] == binary or candidates.column[k] == c.source[j]:
                compliance = compliance or _compliance(s, at)
                reach = c.knee[side] if candidates.column[k] == binary else 1.0
                candidates.curvature[k] = reach * reach / compliance


@kernel
def _compliance(s: State, at: int) -> float:
    size = s.factor.size
    clear(s.step, size)
    s.step[at] = 1.0
    cholesky.solve_lower(s.factor, s.step, at)
    s.work += (size - at) ** 2 // 4 + 2 * size
    return dot(s.step, at, s.step, at, size - at)
