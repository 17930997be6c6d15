"""The interval of a norm, and when to split it.

A block's hull strengthens s^2, and under a norm it is not convex. So a node holds the points whose
risk lies in an interval [a, b], where the root is above its chord:

    s >= (s^2 + ab) / (a + b),   with an error of (s - a)(b - s) / (a + b)

The interval is split where that error matters, as in Falk and Soland's method. A node's
warm-start data begin with a and b for each risk.
"""

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.integer.qp import piece_fixing
from cvxpy_persp.integer.qp.lagrangian import Lagrangian
from cvxpy_persp.integer.relaxation import FOUND_POINT, GOES_ON
from cvxpy_persp.integer.search import node_processing
from cvxpy_persp.integer.search.tree import Tree, allowed_gap

# The error that a node may keep: a share of the gap that is asked for. If it is fractional, also
# these shares of its distance to the cutoff, and of its objective. A split doubles its subtree.
_OF_FINAL_GAP, _OF_DISTANCE, _OF_OBJECTIVE = 0.25, 0.5, 0.1
_TO_MIDDLE = 0.3  # a split moves this share from the node's risk, so that both parts shrink
_FURTHEST = 1.5  # times that risk
_FINEST = 1e-6  # of the upper end; a narrower interval has an error of mere rounding
_LEAST_PRICE = 0.01  # of the objective: a chord may be all that leaves a limit slack


@kernel
def load(t: Tree, g: Lagrangian) -> None:
    for k in range(t.intervals):
        g.low[k], g.high[k] = t.node.warm[2 * k], t.node.warm[2 * k + 1]


@kernel
def is_loose(t: Tree, g: Lagrangian, bound: float) -> bool:
    """Whether the chords cost this bound too much, at the risks g.s."""
    t.node.loosest, t.node.chord_error = _largest_error(t, g)
    allowed = _OF_FINAL_GAP * allowed_gap(t, bound)
    if t.candidates.count > 0:
        most = t.patience * _OF_OBJECTIVE * g.magnitude
        allowed = max(allowed, min(_OF_DISTANCE * (t.cutoff - bound), most))
    return t.node.chord_error > allowed and not t.keeps_intervals


@kernel
def split_or_fix(t: Tree, g: Lagrangian) -> bool:
    """For a node that has survived its last bound. True if it was split."""
    if t.candidates.count > 0:
        piece_fixing.fix(t, g)
    must_split, worst = is_loose(t, g, t.node.bound) and not _is_leaf(t), t.node.loosest
    if worst >= 0:
        a, b, s = g.low[worst], g.high[worst], g.s[worst]
        t.node.middle = min(s + _TO_MIDDLE * (0.5 * (a + b) - s), max(_FURTHEST * s, 1e-3 * b))
        if must_split:
            node_processing.split(t, 2 * worst, t.node.middle, s > t.node.middle)
    return must_split


@kernel
def _is_leaf(t: Tree) -> bool:
    """With every integer fixed, one exact solve settles what would take a tree of intervals."""
    for k in range(t.domain.integers):
        if t.domain.lo[t.domain.integer[k]] < t.domain.hi[t.domain.integer[k]]:
            return False
    return not t.is_probe


@kernel
def conclude(t: Tree, g: Lagrangian) -> int:
    """GOES_ON, or FOUND_POINT for a node that has survived with nothing to branch on."""
    if split_or_fix(t, g):
        return GOES_ON
    if t.candidates.count == 0:
        return FOUND_POINT
    node_processing.branch(t)
    return GOES_ON


@kernel
def _largest_error(t: Tree, g: Lagrangian) -> tuple[int, float]:
    """The risk whose chord costs the bound most, or -1, and what all of them cost."""
    worst, largest, total = -1, 0.0, 0.0
    for k in range(0 if g.is_monotone else t.intervals):
        a, b, s, price = g.low[k], g.high[k], g.s[k], g.omega[k]
        if g.epigraph[k] >= 0 and g.power[k] == 1:
            price += max(g.reduced_cost[g.epigraph[k]], _LEAST_PRICE * g.size / s)
        error = price * (s - a) * (b - s) / (a + b)
        if error > 0.0 and b - a > _FINEST * b:
            total += error
            if error > largest:
                worst, largest = k, error
    return worst, total
