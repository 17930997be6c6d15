"""One searcher: a tree, a solver for its nodes, and the best point that it knows."""

import contextlib
import math
from functools import cached_property

import numpy as np

from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import LimitReached, Monitor
from cvxpy_persp.integer.fix_and_solve import FixAndSolve, Incumbent
from cvxpy_persp.integer.heuristics.protocol import Occasion, SubSearch
from cvxpy_persp.integer.heuristics.schedule import Schedule
from cvxpy_persp.integer.plan import Plan
from cvxpy_persp.integer.probe import Probe
from cvxpy_persp.integer.python_nodes import PythonNodes
from cvxpy_persp.integer.relaxation import FOUND_POINT, NEEDS_HELP, NodeSolver
from cvxpy_persp.integer.search import debug_solution, node_processing, node_queue
from cvxpy_persp.integer.search.node import NO_NODE, TO_LOAD
from cvxpy_persp.integer.search.tree import WORK_PER_PYTHON_QP, Tree

_FIRST_DIVES = 300  # nodes
_NARROW = 1e-3  # of an interval's upper end, and of what a chord is to explain
_NO_DISTANCE = 1e-9  # picks the side of a dive, and is too short to teach a pseudocost


class Worker:
    def __init__(
        self,
        plan: Plan,
        memory: int,
        monitor: Monitor,
        kept: object = None,
        leader: "Worker | None" = None,
        sub_search: SubSearch | None = None,
    ) -> None:
        """It may have `kept` what solved the root, or share data with a `leader`."""
        self.plan, self.monitor, root, relaxation = plan, monitor, plan.root, plan.relaxation
        self.incumbent: Incumbent | None = None
        self.is_proof = True  # false once a node has been given up
        self.tree = tree = Tree(root.model, relaxation.layout, memory)
        tree.most_fractional, tree.node.bound = root.most_fractional, root.bound
        tree.tries_children = tree.tries_children and not root.most_fractional
        tree.set_gap(root.gap.relative, max(root.gap.absolute, root.gap.rounding()))
        debug_solution.start(tree, root.model, root.extended)
        is_free = root.options.qp_solver == "auto"  # the tree's engine may not suit what is left
        self.fix_and_solve = FixAndSolve(root.model, "auto" if is_free else root.engine)
        probe = kept if isinstance(kept, Probe) else None
        self.heuristics = Schedule(plan, self.submit, tree.node.x, sub_search, probe)
        self.solver: NodeSolver = (
            leader.solver.copy_for(tree) if leader else relaxation.solver(tree, kept)
        )

    @cached_property
    def _python_nodes(self) -> PythonNodes:
        return PythonNodes(self.plan.root, self.plan.relaxation.layout.indicators, self.tree)

    def start_at_root(self) -> None:
        """Where the root has narrowed the interval of a risk, the rest of it waits in the queue."""
        tree, warm = self.tree, self.tree.node.warm
        tree.node.phase, (largest, useful, beyond) = TO_LOAD, self.plan.ranges
        tree.queue.reserve(3 * tree.intervals + node_processing.ROOM)
        narrow, bound = warm[: 2 * tree.intervals].reshape(-1, 2).copy(), tree.node.bound
        warm[: narrow.size] = np.column_stack([np.zeros(len(largest)), largest]).ravel()
        tree.node.bound = beyond
        for k in np.flatnonzero(useful < largest).tolist():
            node_processing.split(tree, 2 * k, useful[k], False)
        tree.node.bound = bound
        for k, (low, high) in enumerate(narrow):
            if low > 0:
                node_processing.split(tree, 2 * k, low, True)
            if high < useful[k]:
                node_processing.split(tree, 2 * k, high, False)
        node_processing.shelve(tree)  # loading it again applies the indicators' ranges
        # Passing the root through the queue compiles now what sharing nodes would compile later.
        tree.adopt(root := tree.queue.take(1))
        if tree.tries_children and not tree.intervals and self.incumbent is None:
            tree.dives_first, self._root_node = True, root

    def _end_first_dives(self) -> None:
        """They chose their branchings blindly, and those at the top decide the size of the tree."""
        tree, bound = self.tree, self.tree.lowest_bound()
        tree.dives_first = False
        if bound < tree.cutoff:
            self.shelve()
            tree.queue.take(tree.queue.size)
            node_queue.bounds_of(self._root_node)[:] = bound
            tree.adopt(self._root_node)

    @property
    def is_idle(self) -> bool:
        return self.tree.node.phase == NO_NODE and self.tree.queue.size == 0

    def offer(self, found: Incumbent | None) -> None:
        if found and (self.incumbent is None or found.value < self.incumbent.value):
            gap, self.incumbent = self.plan.root.gap, found
            self.tree.cutoff = found.value - gap.allowed(found.x, found.value)
            self.tree.set_gap(gap.relative, gap.least(found.x, found.value))

    def submit(self, x: Floats) -> Incumbent | None:
        """Offer the best solution that has these integers."""
        found = self.fix_and_solve.complete(x, self.monitor)
        self.offer(found)
        return found

    def run_heuristics(self, occasion: Occasion, start: Incumbent | None, nodes: int) -> None:
        self.heuristics.run(occasion, start, nodes, self.monitor)

    def shelve(self) -> None:
        self.tree.queue.reserve(self.tree.queue.size + node_processing.ROOM)
        node_processing.shelve(self.tree)

    def run(self, work: int, nodes: float, until_better: bool = False) -> None:
        """Search until the work, the nodes or the tree run out."""
        tree, count, before = self.tree, self.tree.counters, self.incumbent
        count.work = tree.domain.work = 0
        count.work_limit, count.node_limit = work, count.nodes + int(min(nodes, 2**60))
        with contextlib.suppress(LimitReached):
            while not (self.is_idle or self.monitor.must_stop) and count.nodes < count.node_limit:
                is_better = until_better and self.incumbent is not before
                if is_better or count.work + tree.domain.work > work:
                    break
                if tree.dives_first and (self.incumbent or count.nodes > _FIRST_DIVES):
                    self._end_first_dives()
                tree.queue.reserve(tree.queue.size + node_processing.ROOM)
                qps = self.monitor.qps
                self._solve_nodes()
                count.work += WORK_PER_PYTHON_QP * (self.monitor.qps - qps)
        self.heuristics.earn(count.work)
        debug_solution.report(tree, self.plan.relaxation.name)

    def take_counts(self) -> tuple[int, int]:
        """The QPs and pivots since the last call."""
        monitor, count = self.monitor, self.tree.counters
        taken = monitor.qps + count.qps, monitor.pivots + count.pivots
        monitor.qps = monitor.pivots = count.qps = count.pivots = 0
        return taken

    def _solve_nodes(self) -> None:
        node, reason = self.tree.node, self.solver.run(self.monitor)
        needs_help = reason == NEEDS_HELP
        if needs_help:
            node.phase, node.is_dive = TO_LOAD, False
            reason = self._python_nodes.solve_node(self.monitor)
        if reason == FOUND_POINT:
            self._settle_whole_point()
        if needs_help:
            node.is_dive = False  # the node solver does not hold the parent's solution

    def _settle_whole_point(self) -> None:
        """Close the node only if the exact solution for its integers meets the node's bound."""
        tree, node, bounds = self.tree, self.tree.node, self.tree.domain
        whole = bounds.integer
        free = whole[bounds.lo[whole] < bounds.hi[whole]]
        try:
            found = self.submit(node.x)
            if found is None and not len(free):
                self.offer(found := self.fix_and_solve.within_rounding(node.x, self.monitor))
            is_solved = found is None or (found.is_accurate and not found.loss)
        except NumericalError:
            found, is_solved = None, False
        if found and tree.lowest_bound() < tree.cutoff:
            self.run_heuristics(Occasion.NEW_POINT, found, tree.counters.nodes)
        if node.bound >= tree.cutoff:
            node_processing.prune(tree, node.bound)
        elif not len(free):
            bound = max(node.bound, found.value - found.loss) if found else node.bound
            node_processing.prune(tree, math.inf if is_solved else bound)
            self.is_proof &= is_solved
            if is_solved and debug.current():
                debug_solution.check_bound(tree, found.value if found else math.inf)
        elif self._may_hide_violation(found):
            node_processing.split(tree, 2 * node.loosest, node.middle, True)
        else:
            j = free[np.abs(node.x[free] - np.round(node.x[free])).argmax()]
            node.x[j] = np.round(node.x[j])
            # Dive towards the point, so that its range closes in on it from both sides.
            is_up = node.x[j] > bounds.lo[j]
            node.x[j] -= is_up
            c = tree.candidates
            c.count, c.column[0], c.moved[0], c.curvature[0] = 1, j, j, 0.0
            c.down[0], c.up[0] = (_NO_DISTANCE, 0.0) if is_up else (0.0, _NO_DISTANCE)
            node_processing.branch(tree)

    def _may_hide_violation(self, found: Incumbent | None) -> bool:
        """Whether a chord under a limit can be why the node's point is not what it seemed."""
        node, k = self.tree.node, self.tree.node.loosest
        if k < 0 or self.plan.root.model.risks.epigraph[k] < 0:
            return False
        low, high = node.warm[2 * k : 2 * k + 2]
        lacking = found.value - node.bound if found else math.inf
        return bool(high - low > _NARROW * high or node.chord_error >= _NARROW * lacking)
