"""Workers on threads, in rounds of equal work, so that a thread count always gives one search.

Between rounds they share the best point, their pseudocosts and their most promising nodes.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np

from cvxpy_persp.core.tasks import submit_or_run
from cvxpy_persp.integer.fix_and_solve import Incumbent
from cvxpy_persp.integer.parallel import blas
from cvxpy_persp.integer.search import node_queue
from cvxpy_persp.integer.search.tree import WORK_PER_SECOND
from cvxpy_persp.integer.worker import Worker

_ROUND = WORK_PER_SECOND // 25
_ROUNDS_ALONE = 2  # an easy model is finished before any thread starts
_SHARED_NODES = 32  # from each worker


class Threads:
    def __init__(self, leader: Worker, threads: int) -> None:
        self.leader, self.workers, self._threads = leader, [leader], threads
        self._work_alone = 0
        self._learned = np.zeros_like(leader.tree.pseudocosts.table)  # as last shared
        self._resources = ExitStack()
        self._executor: ThreadPoolExecutor | None = None

    @property
    def is_finished(self) -> bool:
        return all(worker.is_idle for worker in self.workers)

    @property
    def is_proof(self) -> bool:
        return all(worker.is_proof for worker in self.workers)

    @property
    def nodes(self) -> int:
        return sum(worker.tree.counters.nodes for worker in self.workers)

    @property
    def incumbent(self) -> Incumbent | None:
        found = [worker.incumbent for worker in self.workers if worker.incumbent]
        return min(found, key=lambda incumbent: incumbent.value, default=None)

    @property
    def is_warmed_up(self) -> bool:
        """Whether the search has proved long enough to be worth sharing."""
        tree, is_long = self.leader.tree, self._work_alone >= _ROUNDS_ALONE * _ROUND
        return is_long and tree.queue.size > 1 and not tree.dives_first

    def bound(self) -> float:
        return min(worker.tree.lowest_bound() for worker in self.workers)

    def take_counts(self) -> tuple[int, int]:
        qps, pivots = zip(*(worker.take_counts() for worker in self.workers), strict=True)
        return sum(qps), sum(pivots)

    def step(self, nodes_left: float) -> None:
        if len(self.workers) < self._threads and self.is_warmed_up:
            self._add_workers()
        if self._executor is None:
            # Short rounds at first, so that a quick search still has a history worth plotting.
            work = min(_ROUND, _ROUND // 16 + self._work_alone // 2)
            self.leader.run(work, nodes_left, until_better=True)
            self._work_alone += self.leader.tree.counters.work
            return
        self._share()
        count = len(self.workers)
        if nodes_left < math.inf:
            quotas = [(int(nodes_left) + count - 1 - k) // count for k in range(count)]
            if nodes_left < count:  # the last few nodes go to whoever has work
                quotas = [0] * count
                quotas[[worker.is_idle for worker in self.workers].index(False)] = 1
        else:
            quotas = [2**60] * count
        running = [
            submit_or_run(self._executor, worker.run, _ROUND, quota)
            for worker, quota in zip(self.workers[1:], quotas[1:], strict=True)
        ]
        self.leader.run(_ROUND, quotas[0])
        for future in running:
            future.result()

    def close(self) -> None:
        for worker in self.workers:
            worker.monitor.stopped = True
        self._resources.close()

    def _add_workers(self) -> None:
        """Double the pool, so that building workers never takes long beside the search so far."""
        leader, memory = self.leader, node_queue.MEMORY_CAP // self._threads
        if self._executor is None:
            leader.tree.queue.heap_cap = max(leader.tree.queue.heap_cap // self._threads, 1)
            self._resources.enter_context(blas.single_thread)
            self._executor = self._resources.enter_context(ThreadPoolExecutor(self._threads - 1))
        for _ in range(min(len(self.workers), self._threads - len(self.workers))):
            worker = Worker(leader.plan, memory, leader.monitor.quiet(), leader=leader)
            worker.tree.pseudocosts.table[:] = self._learned
            self.workers.append(worker)

    def _share(self) -> None:
        trees, incumbent = [worker.tree for worker in self.workers], self.incumbent
        self._learned += sum(t.pseudocosts.table - self._learned for t in trees)
        # A depth-first stack must keep its order, or it would grow.
        nodes = np.concatenate(
            [t.queue.take(_SHARED_NODES if t.queue.size < t.queue.heap_cap else 1) for t in trees]
        )
        nodes = nodes[np.argsort(node_queue.bounds_of(nodes), kind="stable")]
        neediest_first = sorted(self.workers, key=lambda worker: not worker.is_idle)
        for k, worker in enumerate(neediest_first):
            worker.offer(incumbent)
            worker.tree.pseudocosts.table[:] = self._learned
            worker.tree.adopt(nodes[k :: len(trees)])
