"""Solves single nodes on a relaxation, outside the search: for the root and for heuristics."""

import math
from typing import NamedTuple

from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.integer.relaxation import DONE, FOUND_POINT, Relaxation
from cvxpy_persp.integer.root import Root
from cvxpy_persp.integer.search import node_processing
from cvxpy_persp.integer.search.node import NO_NODE
from cvxpy_persp.integer.search.tree import WORK_PER_SECOND, Tree

_SLICE = WORK_PER_SECOND // 20  # between looks at the clock
_PATIENCE = 0.02
_MOST_NODES = 50  # that splits may make of one; the queue has room for them
_WORK_PER_CALL, _WORK_PER_COLUMN = 100_000, 15  # of Python


class Solved(NamedTuple):
    """A node after propagation and fixing, with what its children start from."""

    lo: Floats
    hi: Floats
    warm: Floats
    status: Ints
    tau: float
    bound: float  # valid only within the intervals in its warm-start data
    estimate: float  # of the relaxation's value, without the chords' error
    x: Floats
    fractional: Ints


class Probe:
    def __init__(self, root: Root, relaxation: Relaxation, monitor: Monitor) -> None:
        self.tree = tree = Tree(root.model, relaxation.layout, 0)
        tree.set_gap(root.gap.relative, max(root.gap.absolute, root.gap.rounding()))
        self.solver, self.monitor, self.work = relaxation.solver(tree, None), monitor, 0
        self.bound = -math.inf  # of the whole model, and not only within the root's intervals
        tree.is_probe, tree.patience = True, _PATIENCE
        self.root, self.has_root = self._current(root.model.integer[:0]), False

    def solve_root(self) -> None:
        solved = self.solve(self.root, self.root.lo, self.root.hi, math.inf)
        self.bound = self.tree.lowest_bound()
        if solved:
            self.root, self.has_root = solved, True
            self.bound = min(self.bound, solved.bound)

    def solve(
        self, start: Solved, lo: Floats, hi: Floats, cutoff: float, propagates: bool = True
    ) -> Solved | None:
        """None if the node is empty, past the cutoff or too hard. Raises LimitReached."""
        tree, node, count = self.tree, self.tree.node, self.tree.counters
        node.warm[:], node.status[:] = start.warm, start.status
        node.tau, node.bound, tree.cutoff = start.tau, start.bound, cutoff
        node_processing.enter(tree, lo, hi, start.lo, start.hi, propagates)
        self.work += _WORK_PER_CALL + _WORK_PER_COLUMN * len(lo)
        reason, tree.candidates.count = DONE, len(start.fractional)
        tree.queue.size = tree.queue.heaped = 0
        last = count.nodes + _MOST_NODES
        while reason == DONE and not tree.has_stopped and count.nodes < last:
            if node.phase == NO_NODE and not tree.queue.size:
                break
            self.monitor.check()
            count.work = tree.domain.work = 0
            count.work_limit, count.node_limit = _SLICE, count.nodes + 1
            reason = self.solver.run(self.monitor)
            self.work += count.work + tree.domain.work
        if reason != FOUND_POINT and not tree.has_stopped:
            return None
        return self._current(tree.candidates.column[: tree.candidates.count].copy())

    def _current(self, fractional: Ints) -> Solved:
        node, d = self.tree.node, self.tree.domain
        bound = node.bound if node.bound < math.inf else -math.inf
        parts = d.lo.copy(), d.hi.copy(), node.warm.copy(), node.status.copy()
        return Solved(*parts, node.tau, bound, bound + node.chord_error, node.x.copy(), fractional)
