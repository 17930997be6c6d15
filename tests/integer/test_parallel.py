import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import pytest

from benchmarks import families
from cvxpy_persp.integer.parallel.threads import Threads
from tests.integer.trees import simplex_worker
from tests.support import solve, stats


def instance():
    return families.cardinality(200, 100, 0.1, seed=1).problem(4, integer=True)


def endless():
    return families.cardinality(200, 200, 0.5, seed=1).problem(5, integer=True)


@pytest.fixture(scope="module")
def optimum():
    return solve(instance(), threads=1, mip_gap=0)


@pytest.mark.parametrize("threads", [2, 3])
def test_a_thread_count_always_gives_one_search(threads, optimum):
    runs, alive = [], []
    for _ in range(2):
        problem = instance()
        solve(
            problem,
            threads=threads,
            mip_gap=0,
            callback=lambda _: alive.append(threading.active_count()),
        )
        runs.append((problem.value, stats(problem).nodes, stats(problem).pivots))
    assert runs[0] == runs[1] and runs[0][0] == pytest.approx(optimum)
    assert max(alive) > threading.active_count()


def test_an_easy_model_starts_no_thread():
    before, alive = threading.active_count(), []
    problem = families.cardinality(200).problem(2, integer=True)
    solve(problem, threads=8, callback=lambda _: alive.append(threading.active_count()))
    assert set(alive) == {before}


def test_separate_problems_in_the_users_threads():
    def value(seed):
        return solve(families.cardinality(100, 30, 0.3, seed).problem(3, integer=seed % 2 == 0))

    with ThreadPoolExecutor(4) as executor:
        assert list(executor.map(value, range(12))) == list(map(value, range(12)))


@pytest.fixture(scope="module")
def client(optimum):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        # Otherwise one test's restart sets a timer that closes a worker during another's.
        pytest.importorskip("dask").config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster) as client,
    ):
        solve(instance(), executor=client)  # the workers load their kernels
        yield client


def assert_no_task_is_left(client):
    for _ in range(50):
        if not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
            return
        time.sleep(0.1)
    pytest.fail("tasks outlived the call")


def test_dask_finds_the_optimum_on_its_workers(client, optimum):
    def executed():
        return client.run(lambda dask_worker: dask_worker.state.executed_count)

    before, problem = executed(), instance()
    assert solve(problem, executor=client, mip_gap=0) == pytest.approx(optimum)
    assert problem.status == cp.OPTIMAL
    assert all(count > before[address] + 1 for address, count in executed().items())
    assert_no_task_is_left(client)


def test_a_worker_restarted_in_mid_search_costs_no_proof(client, optimum):
    restarted = []

    def restart_once(progress):
        busy = [address for address, keys in client.processing().items() if keys]
        if busy and not restarted and progress.nodes > 5000:
            restarted.append(client.restart_workers(busy[:1]))

    problem = instance()
    assert solve(problem, executor=client, mip_gap=0, callback=restart_once) == pytest.approx(
        optimum
    )
    assert restarted and problem.status == cp.OPTIMAL and stats(problem).gap < 1e-7
    assert_no_task_is_left(client)


def interrupt(progress):
    if progress.nodes > 10_000:
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    "limit",
    [
        {"time_limit": 1},
        {"node_limit": 12_345},
        {"callback": lambda p: p.nodes > 10_000},
        {"callback": interrupt},
    ],
    ids=["time", "nodes", "callback", "ctrl-c"],
)
def test_limits_on_dask(client, limit):
    problem = endless()
    solve(problem, executor=client, **limit)
    assert problem.status == cp.USER_LIMIT and stats(problem).bound < problem.value
    assert stats(problem).nodes == limit.get("node_limit", stats(problem).nodes)
    assert_no_task_is_left(client)


def test_an_executor_keeps_a_linear_model_in_our_tree(client):
    z = cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(z), [z >= 0.5])
    assert solve(problem, executor=client) == 1 and stats(problem).qp_solver == "simplex"


def test_the_search_goes_back_to_a_restarted_cluster(client):
    restarted = []

    def restart_then_wait_for_tasks(progress):
        if not restarted and any(client.processing().values()):
            restarted.append(client.restart())
            return False
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
        return bool(restarted) and sum(done.values()) > 4

    problem = endless()
    solve(problem, executor=client, callback=restart_then_wait_for_tasks, time_limit=60)
    assert restarted and restart_then_wait_for_tasks(None)
    assert problem.status == cp.USER_LIMIT and stats(problem).bound < problem.value
    assert_no_task_is_left(client)


@pytest.mark.parametrize("loss", ["client", "cluster", "scheduler"])
def test_the_search_finishes_alone_when_the_cluster_is_lost(loss, optimum, capsys):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with (  # a worker that closes would otherwise look for its dead scheduler for 30 s
        pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "2s"}),
        distributed.LocalCluster(n_workers=1, protocol="tcp", **options) as cluster,
        distributed.Client(cluster.scheduler_address, timeout=3, set_as_default=False) as client,
    ):
        pending = {
            "client": [client.close],
            "cluster": [cluster.close],
            "scheduler": [lambda: cluster.sync(cluster.scheduler.close)],
        }[loss]

        def lose_once(progress):
            if pending and any(client.processing().values()):
                pending.pop()()

        problem = instance()
        value = solve(problem, executor=client, mip_gap=0, callback=lose_once, verbose=True)
    assert value == pytest.approx(optimum) and problem.status == cp.OPTIMAL
    assert "Searching alone" in capsys.readouterr().out


def test_a_team_doubles_each_round():
    pool, sizes = Threads(simplex_worker(endless()), threads=6), [1]
    while sizes[-1] < 6:
        pool.step(math.inf)
        sizes.append(len(pool.workers))
    pool.close()
    assert [size for size in sizes if size > 1] == [2, 4, 6]
    assert all(worker.tree.counters.nodes for worker in pool.workers)
