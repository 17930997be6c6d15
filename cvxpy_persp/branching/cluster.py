"""The search on a Dask cluster. Dask schedules and moves the tasks, and reruns any it loses."""

import contextlib
import queue
import time
from concurrent.futures import CancelledError
from typing import Any

from cvxpy_persp.branching.tasks import Dispatcher, Site, Task, perform
from cvxpy_persp.branching.team import Team
from cvxpy_persp.branching.worker import Worker

_TASKS_PER_THREAD = 2  # one runs while the next travels
_POLL_SECONDS = 0.1
_CENSUS_SECONDS = 1.0
_DRAIN_SECONDS = 0.8


class Cluster(Team):
    """The leader searches alone until the model proves hard, and whenever there is no worker."""

    def __init__(self, leader: Worker, client: Any) -> None:
        super().__init__(leader, threads=1)
        self._client, self._site = client, None
        self._dispatcher: Dispatcher | None = None
        self._futures: dict[Any, Task] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._slots, self._counted = 0, -_CENSUS_SECONDS

    @property
    def is_finished(self) -> bool:
        return super().is_finished and not self._futures

    def bound(self) -> float:
        return self._dispatcher.bound() if self._dispatcher else super().bound()

    def step(self, nodes_left: float) -> None:
        if self._dispatcher is None and self.is_warmed_up:
            # As a task's result, and not scattered, the plan survives the loss of every worker.
            self._site = self._client.submit(Site, self.leader.plan, pure=False)
            self._dispatcher = Dispatcher(self.leader)
        if self._dispatcher is None or not self._count_slots():
            self._withdraw()
            super().step(nodes_left)
            return
        self.leader.shelve()
        while task := self._dispatcher.issue(self._slots, nodes_left):
            future = self._client.submit(perform, self._site, task, pure=False)
            self._futures[future] = task
            future.add_done_callback(self._finished.put)
        self._collect(_POLL_SECONDS)

    def close(self) -> None:
        """Running tasks cannot be interrupted, but are short, and their results still count."""
        deadline = time.monotonic() + _DRAIN_SECONDS
        try:
            while self._futures and time.monotonic() < deadline:
                self._collect(_POLL_SECONDS)
        finally:
            self._withdraw()
            if self._site is not None:
                self._client.cancel(self._site)
            super().close()

    def _count_slots(self) -> int:
        if time.monotonic() > self._counted + _CENSUS_SECONDS:
            self._slots = _TASKS_PER_THREAD * sum(self._client.nthreads().values())
            self._counted = time.monotonic()
        return self._slots

    def _collect(self, seconds: float) -> None:
        from distributed import KilledWorker

        try:
            future = self._finished.get(timeout=seconds if self._futures else 0)
        except queue.Empty:
            return
        if future in self._futures and self._dispatcher:
            report = None
            # A result that was lost with its worker is not worth waiting for.
            with contextlib.suppress(KilledWorker, CancelledError, TimeoutError):
                report = future.result(timeout=0.5)
            self._dispatcher.receive(self._futures.pop(future), report)
            future.release()

    def _withdraw(self) -> None:
        if self._futures and self._dispatcher:
            self._client.cancel(list(self._futures))
            while self._futures:
                self._dispatcher.receive(self._futures.popitem()[1], None)
