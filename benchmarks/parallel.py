"""Threads and Dask beside one thread, and a simulation of larger clusters."""

import heapq
import itertools
import math
import time
from functools import partial
from typing import Any

import numpy as np

from benchmarks import families
from benchmarks.timing import OURS, Maker, heading, row, timed
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.integer.parallel.tasks import Dispatcher, Site, perform
from cvxpy_persp.integer.plan import Plan, Planner
from cvxpy_persp.integer.search import node_queue
from cvxpy_persp.integer.structure import tightening
from cvxpy_persp.integer.worker import Worker
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction

# Cardinality n=200 at omega = 5: (rank, density, seed) of instances that take 5 to 60 s.
INSTANCES = [(100, 0.1, 4), (200, 0.1, 0), (100, 0.1, 3)]


def _maker(rank: int, density: float, seed: int) -> Maker:
    return partial(families.cardinality(200, rank, density, seed).problem, 5, integer=True)


def _client() -> Any:
    from distributed import Client

    return Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )


def measure() -> bool:
    heading("r, density, seed", "1 thread", "2 threads", "speed-up", "2 Dask workers", "speed-up")
    local = [[timed(_maker(*i), OURS | {"threads": count}) for count in (1, 2)] for i in INSTANCES]
    agrees = True
    with _client() as client:
        families.cardinality(200, seed=1).problem(4, integer=True).solve(**OURS, executor=client)
        for instance, (one, two) in zip(INSTANCES, local, strict=True):
            dask = timed(_maker(*instance), OURS | {"executor": client})
            agrees &= max(two.error(one.value), dask.error(one.value)) <= 1e-4
            row(
                str(instance)[1:-1],
                one,
                two,
                f"{one.seconds / two.seconds:.2f}×",
                dask,
                f"{one.seconds / dask.seconds:.2f}×",
            )
    return agrees


def _dask_overheads() -> tuple[float, float]:
    """Seconds of round trip for one task, and of client and scheduler time for each of many."""
    payload = np.zeros(20_000)
    with _client() as client:
        trips = []
        for _ in range(50):
            started = time.perf_counter()
            client.submit(np.negative, payload, pure=False).result()
            trips.append(time.perf_counter() - started)
        started = time.perf_counter()
        for future in [client.submit(np.negative, payload, pure=False) for _ in range(300)]:
            future.result()
        return float(np.median(trips)), (time.perf_counter() - started) / 300


def _simulate(make: Maker, workers: int, latency: float, service: float) -> tuple[float, int, int]:
    """Run the real dispatcher and tasks one by one, and place their times on virtual workers."""
    model = tightening.tightened(PerspectiveReduction().apply(make())[0])
    assert model is not None
    plan, _ = Planner(model, "simplex", Options(), Monitor().quiet()).plan()
    assert isinstance(plan, Plan)
    leader, site = Worker(plan, node_queue.MEMORY_CAP, Monitor().quiet()), Site(plan)
    leader.start_at_root()
    dispatcher, now, numbers = Dispatcher(leader, service), 0.0, itertools.count()
    free_at, pending = [0.0] * workers, list[Any]()
    while True:
        while task := dispatcher.issue(2 * workers, math.inf):
            now += service  # the client and the scheduler handle one task at a time
            report = perform(site, task)
            finish = max(heapq.heappop(free_at), now + latency / 2) + report.seconds
            heapq.heappush(free_at, finish)
            heapq.heappush(pending, (finish + latency / 2, next(numbers), task, report))
        if not pending:
            return now, next(numbers), leader.tree.counters.nodes
        arrival, _, task, report = heapq.heappop(pending)
        now = max(now, arrival)
        dispatcher.receive(task, report)


def replay() -> None:
    latency, service = _dask_overheads()
    print(f"\nDask: {1000 * latency:.1f} ms round trip, {1000 * service:.1f} ms of dispatch a task")
    make = _maker(*INSTANCES[-1])
    alone = timed(make, OURS)
    heading("workers", "simulated seconds", "speed-up", "tasks", "nodes")
    row("one thread, measured", alone, "", "", f"{alone.stats.nodes:,}")
    for workers in (16, 64, 256):
        seconds, tasks, nodes = _simulate(make, workers, latency, service)
        row(
            workers, f"{seconds:.3g}", f"{alone.seconds / seconds:.1f}×", f"{tasks:,}", f"{nodes:,}"
        )
