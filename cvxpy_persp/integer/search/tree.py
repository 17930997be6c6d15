"""The state of one search."""

import math
from typing import NamedTuple

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.integer.search.domain import Domain
from cvxpy_persp.integer.search.node import NO_NODE, NO_PARENT, Node
from cvxpy_persp.integer.search.node_packing import PARENT, Packing
from cvxpy_persp.integer.search.node_queue import NodeQueue
from cvxpy_persp.integer.search.pseudocosts import Pseudocosts
from cvxpy_persp.integer.structure.indicators import Indicators

# Work is counted, not timed, so that a search repeats exactly. A unit is about a nanosecond.
WORK_PER_SECOND = 1_500_000_000
WORK_PER_PYTHON_QP = 1_000_000


MOST_TRIED = 6  # candidates whose children are solved on trial


class Layout(NamedTuple):
    """What a relaxation needs of its tree."""

    indicators: Indicators  # that it leaves out. The tree enforces them on their variables' bounds
    statuses: int  # of each node
    warm: int  # real numbers with which a node starts warm
    intervals: int = 0  # the first warm-start data are the two ends of this many risks
    tries_children: bool = False  # its nodes are cheap enough for strong branching
    total: int = -1  # a column to branch on first


class Candidates(Record):
    """The variables that the current node could branch on."""

    count: int
    column: Ints
    moved: Ints  # the variable that branching on it moves
    down: Floats  # how far each side moves that
    up: Floats
    curvature: Floats  # along such a move, on the current face; or 0
    score: Floats
    # Of each indicator, by column: how far the point is from each of its states, and at which link.
    outside: Floats
    furthest: Ints

    def __init__(self, n: int) -> None:
        super().__init__()
        self.outside = np.zeros(2 * n)
        self.column, self.moved, self.furthest = np.zeros((3, n), np.int64)
        self.down, self.up, self.curvature, self.score = np.zeros((4, n))


class Shortlist(Record):
    """The best candidates. Child 2k is the lower side of candidate k, and 2k + 1 the upper."""

    count: int
    column: Ints
    value: Floats
    score: Floats
    distance: Floats  # by child
    bound: Floats
    is_trying: bool
    child: int  # the one on trial
    parent: NodeQueue  # holds the node that is being branched on
    trials: int  # so far

    def __init__(self, width: int) -> None:
        super().__init__()
        self.column, self.parent = np.zeros(MOST_TRIED, np.int64), NodeQueue(width, 0, 1)
        self.value, self.score = np.zeros((2, MOST_TRIED))
        self.distance, self.bound = np.zeros((2, 2 * MOST_TRIED))


class Known(Record):
    """A debug solution."""

    is_given: bool
    x: Floats
    risk: Floats
    value: float
    tolerance: float
    lost: int


class Counters(Record):
    nodes: int
    node_limit: int
    plunge_end: int  # the count of nodes at which the best bound is taken again
    work: int  # since the worker last started to run, and without the Domain's
    work_limit: int
    qps: int  # of a compiled loop, since they were last collected
    pivots: int


class Tree(Record):
    domain: Domain
    node: Node
    packing: Packing
    queue: NodeQueue
    candidates: Candidates
    pseudocosts: Pseudocosts
    counters: Counters
    shortlist: Shortlist
    known: Known
    intervals: int
    most_fractional: bool
    tries_children: bool
    dives_first: bool  # it tries none until it has a point, and then starts again
    # Nodes are pruned from the cutoff up. It is the best value less `allowed_gap`.
    cutoff: float
    lowest_pruned: float
    offset: float
    relative_gap: float
    absolute_gap: float
    patience: float  # scales the error that a fractional node may keep
    # A probe solves one node, splits its intervals as need be, and stops at the first branching.
    is_probe: bool
    has_stopped: bool
    keeps_intervals: bool
    kept_lo: Floats  # scratch, by column
    kept_hi: Floats
    total: int  # the column that counts the holdings, or -1

    def __init__(self, model: Model, layout: Layout, memory: int) -> None:
        super().__init__()
        n, self.domain = model.n, Domain(model, layout.indicators)
        self.node = Node(n, layout.statuses, layout.warm)
        self.packing = Packing(self.domain, layout.statuses, layout.warm)
        self.queue, self.shortlist = (
            NodeQueue(self.packing.width, memory),
            Shortlist(self.packing.width),
        )
        self.candidates, self.pseudocosts, self.counters = Candidates(n), Pseudocosts(n), Counters()
        self.known, (self.kept_lo, self.kept_hi) = Known(), np.zeros((2, n))
        self.intervals, self.tries_children = layout.intervals, layout.tries_children
        self.cutoff = self.lowest_pruned = math.inf
        self.total = layout.total
        self.offset, self.patience = model.offset, 1.0

    def set_gap(self, relative: float, absolute: float) -> None:
        self.relative_gap, self.absolute_gap = relative, absolute

    def adopt(self, nodes: Ints) -> None:
        """Add nodes that may come from another tree."""
        nodes = nodes.copy()
        nodes[:, PARENT] = NO_PARENT
        self.queue.put(nodes)

    def lowest_bound(self) -> float:
        """Of everything that is open, or was pruned within the gap."""
        current = math.inf if self.node.phase == NO_NODE else self.node.bound
        return min(current, self.queue.lowest_bound(), self.lowest_pruned)


@kernel
def allowed_gap(t: Tree, value: float) -> float:
    relative = t.relative_gap * abs(value + t.offset)
    return max(relative, t.absolute_gap) if relative < math.inf else t.absolute_gap
