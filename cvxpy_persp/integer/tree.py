"""The state of one search, and how a node is packed into a row of the pool.

A node is a few header words, then two bits of basis status for each variable and row, then both
bounds of each integer variable in as few bits as its range needs.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer import domain, node_queue
from cvxpy_persp.integer.domain import Domain
from cvxpy_persp.integer.node_queue import Pool

# Header words.
BOUND, TAU, BRANCHED, DISTANCE, PARENT, DEPTH, HEADER = range(7)
# What the current node needs next.
NO_NODE, TO_PROPAGATE, TO_LOAD, TO_SOLVE = range(4)

NO_PARENT = 0  # for a node whose parent this tree did not solve
_ENDLESS_BITS = 50  # for a variable without a bound; the extreme codes mean infinity


class Tree(Record):
    domain: Domain
    pool: Pool
    # Packing.
    statuses: int
    field: Ints  # for each integer bound, 64 times its word plus its shift
    mask: Ints  # for each integer variable
    zero: Floats  # the value of code 0
    is_endless: Ints
    # The current node.
    phase: int
    is_dive: bool  # its parent was the last node solved
    dive_length: int
    status: Ints
    bound: float
    tau: float
    branched: int  # twice the variable, plus one for the upper side; -1 at the root
    distance: float  # that the branching moved it by
    parent: int  # the count of nodes when its parent was solved
    depth: int
    # Its relaxation's solution, by the model's columns.
    x: Floats
    price: Floats  # reduced costs, or zeros
    # Candidates for branching.
    candidates: int
    candidate: Ints
    moved: Ints  # the variable that branching on it moves
    down: Floats  # how far each side moves that
    up: Floats
    stiffness: Floats  # the curvature along such a move, on the current face; or 0
    most_fractional: bool
    # Pseudo-costs by side (as `branched`), with the totals over all variables at the end.
    gain: Floats
    trials: Floats
    sides: int
    # The search.
    cutoff: float
    lowest_pruned: float
    nodes: int
    plunge_end: int  # the count of nodes at which the best bound is taken again
    node_limit: int
    pivots: int
    work: int
    work_limit: int

    def __init__(self, bounds: Domain, statuses: int, memory: int) -> None:
        super().__init__()
        self.domain, self.statuses = bounds, statuses
        n, lo, hi = len(bounds.lo), bounds.lo[bounds.integer], bounds.hi[bounds.integer]
        endless = hi - lo >= 2.0 ** (_ENDLESS_BITS - 2)
        self.is_endless = endless.astype(np.int64)
        bits = np.where(endless, _ENDLESS_BITS, np.frexp(np.where(endless, 0, hi - lo))[1])
        self.mask = (1 << bits.astype(np.int64)) - 1
        self.zero = np.where(endless, -(2.0 ** (_ENDLESS_BITS - 1)), lo)
        at, fields = 64 * (HEADER + (statuses + 30) // 31), []
        for width in np.repeat(bits, 2).tolist():
            if at % 64 + width > 63:  # the sign bit stays clear
                at += -at % 64
            fields.append(at)
            at += width
        self.field = np.array(fields)
        self.pool = Pool(at // 64 + 1, memory)
        self.status = np.zeros(statuses, np.int64)
        self.x, self.price, self.down, self.up, self.stiffness = np.zeros((5, n))
        self.candidate, self.moved = np.zeros((2, n), np.int64)
        self.sides = 2 * n
        self.gain, self.trials = np.zeros((2, 2 * n + 2))
        self.cutoff = self.lowest_pruned = math.inf
        self.bound, self.branched, self.parent = -math.inf, -1, NO_PARENT

    def adopt(self, nodes: Ints) -> None:
        """Add nodes that may come from another tree."""
        nodes = nodes.copy()
        nodes[:, PARENT] = NO_PARENT
        self.pool.put(nodes)

    def lowest_bound(self) -> float:
        """Of everything that is open, or was pruned within the gap."""
        current = math.inf if self.phase == NO_NODE else self.bound
        return min(current, self.pool.lowest_bound(), self.lowest_pruned)


@kernel
def store(t: Tree) -> None:
    """Add the current node to the pool."""
    d, words, reals, at = t.domain, t.pool.words, t.pool.reals, node_queue.free_slot(t.pool)
    for word in range(at + HEADER, at + t.pool.width):
        words[word] = 0
    reals[at + BOUND], reals[at + TAU], reals[at + DISTANCE] = t.bound, t.tau, t.distance
    words[at + BRANCHED], words[at + PARENT], words[at + DEPTH] = t.branched, t.parent, t.depth
    for word in range((t.statuses + 30) // 31):
        packed = 0
        for j in range(min(31, t.statuses - 31 * word)):
            packed |= min(t.status[31 * word + j], 3) << (2 * j)
        words[at + HEADER + word] = packed
    for k in range(d.integers):
        j, top = d.integer[k], float(t.mask[k])
        lo, hi = min(max(d.lo[j] - t.zero[k], 0.0), top), min(max(d.hi[j] - t.zero[k], 0.0), top)
        words[at + (t.field[2 * k] >> 6)] |= int(lo) << (t.field[2 * k] & 63)
        words[at + (t.field[2 * k + 1] >> 6)] |= int(hi) << (t.field[2 * k + 1] & 63)
    node_queue.push(t.pool)
    t.work += 10 * d.integers + 2 * t.statuses


@kernel
def load(t: Tree, at: int) -> None:
    """Make the node at this place in the pool the current one."""
    d, words, reals = t.domain, t.pool.words, t.pool.reals
    t.bound, t.tau, t.distance = reals[at + BOUND], reals[at + TAU], reals[at + DISTANCE]
    t.branched, t.parent, t.depth = words[at + BRANCHED], words[at + PARENT], words[at + DEPTH]
    for word in range((t.statuses + 30) // 31):
        packed = words[at + HEADER + word]
        for j in range(min(31, t.statuses - 31 * word)):
            t.status[31 * word + j] = (packed >> (2 * j)) & 3
    for k in range(d.integers):
        lo = (words[at + (t.field[2 * k] >> 6)] >> (t.field[2 * k] & 63)) & t.mask[k]
        hi = (words[at + (t.field[2 * k + 1] >> 6)] >> (t.field[2 * k + 1] & 63)) & t.mask[k]
        domain.assign(
            d,
            d.integer[k],
            -math.inf if t.is_endless[k] and lo == 0 else t.zero[k] + lo,
            math.inf if t.is_endless[k] and hi == t.mask[k] else t.zero[k] + hi,
        )
    if t.branched >= 0:
        j = t.branched >> 1
        domain.restrict(d, j, d.lo[j], d.hi[j])
    t.is_dive, t.dive_length, t.phase = False, 0, TO_PROPAGATE
    t.work += 10 * d.integers + 2 * t.statuses
