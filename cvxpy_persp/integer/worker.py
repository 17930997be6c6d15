"""One searcher: a tree, an engine, and the best point that it knows."""

from functools import cached_property

import numpy as np

from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import LimitReached, Monitor
from cvxpy_persp.engines.simplex.engine import SimplexEngine
from cvxpy_persp.integer import node_loop, node_processing
from cvxpy_persp.integer.domain import Domain
from cvxpy_persp.integer.fix_and_solve import Completer, Incumbent
from cvxpy_persp.integer.general_nodes import GeneralNodeSolver
from cvxpy_persp.integer.heuristics.local_search import LocalSearch
from cvxpy_persp.integer.root import Plan
from cvxpy_persp.integer.tree import NO_NODE, TO_LOAD, Tree

# Work is counted, not timed, so that a search repeats exactly. A unit is about a nanosecond.
WORK_PER_SECOND = 1_500_000_000
_WORK_PER_PYTHON_QP = 1_000_000


class Worker:
    def __init__(
        self, plan: Plan, memory: int, monitor: Monitor, root: SimplexEngine | None = None
    ) -> None:
        """`root` is an engine that has solved the relaxation, and that this worker may keep."""
        self.plan, self.monitor = plan, monitor
        self.incumbent: Incumbent | None = None
        self.is_proof = True  # false once a node has been given up
        relaxation = plan.relaxation
        statuses = relaxation.n + len(relaxation.polyhedron.row_lo) if plan.is_compiled else 0
        self.tree = Tree(Domain(plan.model, plan.switches), statuses, memory)
        self.tree.most_fractional = plan.most_fractional
        self.completer = Completer(plan.model, plan.engine)
        self._counted_pivots = 0
        if plan.is_compiled:
            self.engine = root or SimplexEngine(relaxation, scaling=plan.scaling)
            self.engine.prepare_for_branching(plan.root_tau)
            self._link = node_loop.Link(self.engine.state, plan.source, plan.model.n, plan.root_tau)
            self._link.root_worth = plan.root_worth

    @cached_property
    def _general(self) -> GeneralNodeSolver:
        return GeneralNodeSolver(self.plan)

    @cached_property
    def _local_search(self) -> LocalSearch | None:
        wanted = not self.plan.most_fractional and LocalSearch.suits(self.plan.model)
        return LocalSearch(self.plan.model) if wanted else None

    def colleague(self, memory: int) -> "Worker":
        """Another worker on the same plan. It shares the Gram matrix, which may be large."""
        other = Worker(self.plan, memory, self.monitor.quiet())
        ours, theirs = self.engine.state.hessian, other.engine.state.hessian
        if ours.has_gram:
            theirs.gram, theirs.has_gram = ours.gram, True
        return other

    def start_at_root(self, bound: float) -> None:
        tree = self.tree
        tree.bound, tree.tau = bound, self.plan.root_tau
        if self.plan.is_compiled:
            tree.status[:] = self.engine.state.status
        tree.phase = TO_LOAD
        node_processing.shelve(tree)  # loading it again applies the switches' ranges
        # Passing the root through the pool compiles now what sharing nodes would compile later.
        tree.adopt(tree.pool.take(1))

    @property
    def is_idle(self) -> bool:
        return self.tree.phase == NO_NODE and self.tree.pool.size == 0

    def offer(self, found: Incumbent | None) -> None:
        if found and (self.incumbent is None or found.value < self.incumbent.value):
            self.incumbent, self.tree.cutoff = found, self.plan.cutoff(found.value)

    def search_near(self, start: Incumbent | None, patience: int = 0) -> None:
        if start and self._local_search:
            x = self._local_search.improve(start.x, patience, self.monitor)
            self.offer(self.completer.complete(x, self.monitor))

    def shelve(self) -> None:
        self.tree.pool.reserve(self.tree.pool.size + 2)
        node_processing.shelve(self.tree)

    def run(self, work: int, nodes: float, until_better: bool = False) -> None:
        """Search until the work, the nodes or the tree run out."""
        tree, before = self.tree, self.incumbent
        tree.work = tree.domain.work = 0
        tree.work_limit, tree.node_limit = work, tree.nodes + int(min(nodes, 2**60))
        try:
            while not self.is_idle and not self.monitor.must_stop and tree.nodes < tree.node_limit:
                if tree.work + tree.domain.work > work or (
                    until_better and self.incumbent is not before
                ):
                    break
                tree.pool.reserve(tree.pool.size + 2)
                qps = self.monitor.qps
                if self.plan.is_compiled:
                    self._run_compiled()
                elif node_processing.advance(tree):
                    self._solve_node()
                    tree.work += _WORK_PER_PYTHON_QP
                else:
                    break
                tree.work += _WORK_PER_PYTHON_QP * (self.monitor.qps - qps)
        except LimitReached:
            pass

    def take_counts(self) -> tuple[int, int]:
        """The QPs and pivots since the last call."""
        qps, pivots = self.monitor.qps, self.monitor.pivots
        self.monitor.qps = self.monitor.pivots = 0
        if self.plan.is_compiled:
            # The engine's own count is that of the current node, and guards it against cycling.
            total = self.tree.pivots + self.engine.state.pivots
            qps, pivots = qps + self._link.qps, pivots + total - self._counted_pivots
            self._link.qps, self._counted_pivots = 0, total
        return qps, pivots

    def _run_compiled(self) -> None:
        tree, state = self.tree, self.engine.state
        reason = node_loop.run(tree, state, self._link)
        if reason == node_loop.FOUND_POINT:
            self._settle_whole_point()
        elif reason == node_loop.NEEDS_ROOM:
            self.engine.make_room()
        elif reason == node_loop.NEEDS_HELP:
            tree.phase, tree.is_dive = TO_LOAD, False
            self._solve_node()
            tree.is_dive = False
        state.hessian.form_gram_if_it_pays()

    def _solve_node(self) -> None:
        """The node loop's step in Python: for any engine and model, and for difficult nodes."""
        if node_processing.survives(self.tree, self._general.relax(self.tree, self.monitor)):
            if self.tree.candidates:
                node_processing.branch(self.tree)
            else:
                self._settle_whole_point()

    def _settle_whole_point(self) -> None:
        """Close the node only if the exact solution for its integers meets the node's bound."""
        tree, bounds = self.tree, self.tree.domain
        whole = bounds.integer
        free = whole[bounds.lo[whole] < bounds.hi[whole]]
        try:
            found = self.completer.complete(tree.x, self.monitor)
            self.offer(found)
            if tree.lowest_bound() < tree.cutoff:
                self.search_near(found)
        except NumericalError:
            if not len(free):
                self.is_proof, tree.lowest_pruned = False, min(tree.lowest_pruned, tree.bound)
        if tree.bound >= tree.cutoff:
            tree.lowest_pruned, tree.phase = min(tree.lowest_pruned, tree.bound), NO_NODE
        elif not len(free):
            tree.phase = NO_NODE
        else:
            j = free[np.abs(tree.x[free] - np.round(tree.x[free])).argmax()]
            tree.x[j] = np.round(tree.x[j])
            # Dive towards the point, so that its range closes in on it from both sides.
            is_up = tree.x[j] > bounds.lo[j]
            tree.x[j] -= is_up
            tree.candidates, tree.candidate[0], tree.stiffness[0] = 1, j, 0.0
            tree.down[0], tree.up[0] = (1e-9, 0.0) if is_up else (0.0, 1e-9)
            node_processing.branch(tree)
