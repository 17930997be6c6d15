"""The search as tasks: a batch of nodes goes out with a budget, and its open nodes come back."""

import math
import threading
import time
from dataclasses import dataclass, field

from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.integer.fix_and_solve import Incumbent
from cvxpy_persp.integer.plan import Plan
from cvxpy_persp.integer.search import node_queue
from cvxpy_persp.integer.search.tree import WORK_PER_SECOND
from cvxpy_persp.integer.worker import Worker

_SECONDS = 0.25  # short enough that a limit takes effect within a second, with one more queued
_RAMP_SECONDS = 0.02  # while there are too few nodes to go round
_MAX_BATCH = 2000
_TYPICAL_OVERHEAD = 0.005  # seconds to dispatch a task, until that has been measured
_LEAST_SLOTS = 8  # however slow dispatch is
_NEWS = 0.1  # the weight of the latest task in a running mean


@dataclass(frozen=True, eq=False)
class Task:
    nodes: Ints
    incumbent: Incumbent | None
    learned: Floats  # pseudocosts
    work: int
    node_limit: float
    seconds_left: float


@dataclass(frozen=True, eq=False)
class Report:
    nodes: Ints
    incumbent: Incumbent | None
    learned: Floats  # what this task added
    solved: int
    qps: int
    pivots: int
    lowest_pruned: float
    is_proof: bool
    seconds: float


@dataclass(eq=False)
class Site:
    """The plan at one remote process, with the workers that its threads have built from it."""

    plan: Plan
    workers: dict[int, Worker] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type, tuple[Plan]]:
        return Site, (self.plan,)


def perform(site: Site, task: Task) -> Report:
    started, thread = time.perf_counter(), threading.get_ident()
    # Taken out while in use, so that a task that fails leaves no half-finished tree.
    worker = site.workers.pop(thread, None) or Worker(site.plan, node_queue.MEMORY_CAP, Monitor())
    worker.monitor = Monitor(task.seconds_left).quiet()
    tree = worker.tree
    before, tree.lowest_pruned = tree.counters.nodes, math.inf
    tree.pseudocosts.table[:] = task.learned
    tree.adopt(task.nodes)
    worker.offer(task.incumbent)
    while True:
        worker.run(task.work, task.node_limit)
        # Shelving a node half way would lose its pivots, perhaps again and again.
        if tree.counters.nodes > before or worker.is_idle or worker.monitor.must_stop:
            break
    worker.shelve()
    report = Report(
        tree.queue.take(tree.queue.size),
        worker.incumbent,
        tree.pseudocosts.table - task.learned,
        tree.counters.nodes - before,
        *worker.take_counts(),
        tree.lowest_pruned,
        worker.is_proof,
        time.perf_counter() - started,
    )
    site.workers[thread] = worker
    return report


class Dispatcher:
    """Hands out the nodes in the leader's queue, and keeps those of every task until it reports."""

    def __init__(self, leader: Worker, overhead: float = _TYPICAL_OVERHEAD) -> None:
        self.leader = leader
        self.out: dict[Task, float] = {}  # each with its lowest bound
        # Running means of what a task takes to run, and to dispatch.
        self._seconds, self._overhead = _RAMP_SECONDS, overhead
        leader.shelve()

    def bound(self) -> float:
        return min(self.leader.tree.lowest_bound(), min(self.out.values(), default=math.inf))

    def charge(self, seconds: float) -> None:
        """What it took to send out one task and take its report in."""
        self._overhead += _NEWS * (seconds - self._overhead)

    def issue(self, slots: int, nodes_left: float) -> Task | None:
        """The next task, if fewer than `slots` are out and there is work for another."""
        tree = self.leader.tree
        # Dispatch is serial, so it keeps only seconds / overhead tasks running. More would split
        # the same nodes into shorter tasks, which then wait for each other.
        if slots * self._overhead > self._seconds:
            slots = min(slots, max(int(self._seconds / self._overhead), _LEAST_SLOTS))
        if tree.queue.lowest_bound() >= tree.cutoff:
            tree.lowest_pruned = min(tree.lowest_pruned, tree.queue.lowest_bound())
            tree.queue.size = tree.queue.heaped = 0
        if nodes_left < math.inf:
            nodes_left -= sum(task.node_limit for task in self.out)
        vacant = slots - len(self.out)
        if vacant <= 0 or tree.queue.size == 0 or nodes_left < 1:
            return None
        seconds = _SECONDS
        if tree.queue.size < 4 * slots:  # short, to share the nodes out, but worth their dispatch
            seconds = min(max(_RAMP_SECONDS, 2 * slots * self._overhead), _SECONDS)
        nodes = tree.queue.take(min(max(tree.queue.size // (vacant + slots // 2), 1), _MAX_BATCH))
        task = Task(
            nodes,
            self.leader.incumbent,
            tree.pseudocosts.table.copy(),
            int(WORK_PER_SECOND * seconds),
            math.ceil(nodes_left / vacant) if nodes_left < math.inf else nodes_left,
            self.leader.monitor.seconds_left,
        )
        self.out[task] = float(node_queue.bounds_of(nodes).min())
        return task

    def receive(self, task: Task, report: Report | None) -> None:
        """Without a report, the task's own nodes are open again."""
        leader, tree = self.leader, self.leader.tree
        if report is None:
            tree.adopt(task.nodes)
        else:
            self._seconds += _NEWS * (report.seconds - self._seconds)
            leader.offer(report.incumbent)
            tree.adopt(report.nodes)
            tree.pseudocosts.table += report.learned
            tree.counters.nodes += report.solved
            tree.lowest_pruned = min(tree.lowest_pruned, report.lowest_pruned)
            leader.is_proof &= report.is_proof
            leader.monitor.qps += report.qps
            leader.monitor.pivots += report.pivots
        del self.out[task]
