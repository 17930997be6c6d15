"""The state of one search."""

import math

import numpy as np

from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.domain import Domain
from cvxpy_persp.integer.node import NO_NODE, NO_PARENT, Node
from cvxpy_persp.integer.node_packing import PARENT, Packing
from cvxpy_persp.integer.node_queue import NodeQueue
from cvxpy_persp.integer.pseudocosts import Pseudocosts

# Work is counted, not timed, so that a search repeats exactly. A unit is about a nanosecond.
WORK_PER_SECOND = 1_500_000_000
WORK_PER_PYTHON_QP = 1_000_000


class Candidates(Record):
    """The variables that the current node could branch on."""

    count: int
    column: Ints
    moved: Ints  # the variable that branching on it moves
    down: Floats  # how far each side moves that
    up: Floats
    curvature: Floats  # along such a move, on the current face; or 0

    def __init__(self, n: int) -> None:
        super().__init__()
        self.column, self.moved = np.zeros((2, n), np.int64)
        self.down, self.up, self.curvature = np.zeros((3, n))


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
    most_fractional: bool
    cutoff: float
    lowest_pruned: float

    def __init__(self, bounds: Domain, statuses: int, words: int, memory: int) -> None:
        """Each node has this many statuses and real words for its relaxation to use."""
        super().__init__()
        n = len(bounds.lo)
        self.domain, self.node = bounds, Node(n, statuses, words)
        self.packing = Packing(bounds, statuses, words)
        self.queue = NodeQueue(self.packing.width, memory)
        self.candidates, self.pseudocosts, self.counters = Candidates(n), Pseudocosts(n), Counters()
        self.cutoff = self.lowest_pruned = math.inf

    def adopt(self, nodes: Ints) -> None:
        """Add nodes that may come from another tree."""
        nodes = nodes.copy()
        nodes[:, PARENT] = NO_PARENT
        self.queue.put(nodes)

    def lowest_bound(self) -> float:
        """Of everything that is open, or was pruned within the gap."""
        current = math.inf if self.node.phase == NO_NODE else self.node.bound
        return min(current, self.queue.lowest_bound(), self.lowest_pruned)
