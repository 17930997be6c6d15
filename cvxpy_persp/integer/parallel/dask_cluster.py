"""The search on a Dask cluster. Dask schedules and moves the tasks, and reruns any it loses."""

import asyncio
import contextlib
import queue
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from cvxpy_persp.integer.parallel.tasks import Dispatcher, Site, Task, perform
from cvxpy_persp.integer.parallel.threads import Threads
from cvxpy_persp.integer.worker import Worker

_TASKS_PER_THREAD = 2  # one runs while the next travels
_POLL_SECONDS = 0.1
_CENSUS_SECONDS = 1.0
_DRAIN_SECONDS = 0.8
_ANSWER_SECONDS = 2.0  # Dask itself would wait 30 s for a dead scheduler, past any time limit
_RETRY_SECONDS = 1.0  # doubles with each failure in a row, so that a dead cluster costs little


class _ClusterLostError(Exception):
    """The cluster has restarted, or cannot be reached."""


@contextlib.contextmanager
def _calling_dask() -> Iterator[None]:
    """What a call raises on a cluster that is going down depends on how far down it is."""
    try:
        yield
    except (Exception, asyncio.CancelledError) as error:
        raise _ClusterLostError(f"{type(error).__name__}: {error}") from error


class Cluster(Threads):
    """The leader searches alone until the model proves hard, and whenever there is no worker."""

    def __init__(self, leader: Worker, client: Any, note: Callable[[str], None]) -> None:
        super().__init__(leader, threads=1)
        self._client, self._note = client, note
        self._site: Any = None
        self._dispatcher: Dispatcher | None = None
        self._futures: dict[Any, Task] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._submit_seconds = 0.0  # of the last task
        self._slots, self._next_census, self._retry_seconds = 0, 0.0, _RETRY_SECONDS

    @property
    def is_finished(self) -> bool:
        return super().is_finished and not self._futures

    def bound(self) -> float:
        return self._dispatcher.bound() if self._dispatcher else super().bound()

    def step(self, nodes_left: float) -> None:
        if self._dispatcher is None and self.is_warmed_up:
            self._dispatcher = Dispatcher(self.leader)
        try:
            if self._dispatcher and self._count_slots():
                self._dispatch(self._dispatcher, nodes_left)
                self._collect(_POLL_SECONDS)
                return
        except _ClusterLostError as error:
            self._note(f"Searching alone until the Dask cluster is back ({error}).")
            self._slots, self._next_census = 0, time.monotonic() + self._retry_seconds
            self._retry_seconds *= 2
        self._withdraw()
        super().step(nodes_left)

    def close(self) -> None:
        """Running tasks cannot be interrupted, but are short, and their results still count."""
        deadline = time.monotonic() + _DRAIN_SECONDS
        try:
            with contextlib.suppress(_ClusterLostError):
                while self._futures and time.monotonic() < deadline:
                    self._collect(_POLL_SECONDS)
        finally:
            self._withdraw()
            super().close()

    def _count_slots(self) -> int:
        is_due = time.monotonic() >= self._next_census
        if (is_due or self._slots) and self._client.status != "running":
            raise _ClusterLostError(f"the client is {self._client.status}")
        if is_due:
            with _calling_dask():
                threads = self._client.nthreads(callback_timeout=_ANSWER_SECONDS)
            self._slots = _TASKS_PER_THREAD * sum(threads.values())
            self._next_census = time.monotonic() + _CENSUS_SECONDS
        return self._slots

    def _dispatch(self, dispatcher: Dispatcher, nodes_left: float) -> None:
        if self._site is None:
            # As a task's result, and not scattered, the plan survives the loss of every worker.
            with _calling_dask():
                self._site = self._client.submit(Site, self.leader.plan, pure=False)
        elif self._site.cancelled():
            raise _ClusterLostError("its scheduler has dropped the model")
        self.leader.shelve()
        while task := dispatcher.issue(self._slots, nodes_left):
            started = time.perf_counter()
            with _calling_dask():
                future = self._client.submit(perform, self._site, task, pure=False)
                self._futures[future] = task
                future.add_done_callback(self._finished.put)
            self._submit_seconds = time.perf_counter() - started

    def _collect(self, seconds: float) -> None:
        from distributed import KilledWorker

        try:
            future = self._finished.get(timeout=seconds if self._futures else 0)
        except queue.Empty:
            return
        if future not in self._futures or self._dispatcher is None:
            return
        report = failure = None
        started = time.perf_counter()
        # A result that was lost with its worker is not worth waiting for.
        with _calling_dask(), contextlib.suppress(CancelledError, TimeoutError):
            if future.status == "error":
                failure = future.exception(timeout=0.5)
            else:
                report = future.result(timeout=0.5)
                self._retry_seconds = _RETRY_SECONDS
            future.release()
        if isinstance(failure, KilledWorker):
            raise _ClusterLostError("a task keeps losing its worker")
        if failure is not None:
            raise failure  # the task's own error, such as a worker without this package
        self._dispatcher.receive(self._futures.pop(future), report)
        self._dispatcher.charge(self._submit_seconds + time.perf_counter() - started)

    def _withdraw(self) -> None:
        """Take back the nodes of every task that is out, and leave nothing on the cluster."""
        if self._site is None or self._dispatcher is None:
            return
        for task in list(self._dispatcher.out):
            self._dispatcher.receive(task, None)
        futures, self._futures, self._site = [*self._futures, self._site], {}, None
        if self._client.status == "running":
            with contextlib.suppress(_ClusterLostError), _calling_dask():
                self._client.cancel(futures)
