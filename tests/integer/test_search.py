import _thread
import itertools
import signal
import threading
import time

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import datasets, families
from cvxpy_persp.integer.heuristics.local_search import LocalSearch
from cvxpy_persp.integer.search import node_queue
from cvxpy_persp.integer.worker import Worker
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from tests.support import ENGINES, clarabel, long_only, market, needs_data, solve, stats


def hard():
    return families.cardinality(200, 200, 0.5, seed=1).problem(5, integer=True)


def moderate():
    return families.cardinality(100, 60, 0.5).problem(4, integer=True)


def assert_feasible_with_gap(problem):
    (x,) = problem.variables()
    found = stats(problem)
    assert problem.status == cp.USER_LIMIT
    assert set(x.value) == {0, 1} and x.value.sum() == x.size // 5
    assert problem.value == pytest.approx(problem.objective.value)
    assert found.gap == pytest.approx((problem.value - found.bound) / -problem.value)
    assert 1e-4 < found.gap < 1


@pytest.mark.parametrize("branching", ["auto", "most_fractional"])
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("seed", range(3))
def test_cardinality_against_enumeration(seed, engine, branching):
    instance = families.cardinality(20, 8, 0.5, seed)
    subsets = np.eye(20)[list(itertools.combinations(range(20), 4))].sum(axis=1)
    expected = (
        subsets @ instance.c + 3 * np.linalg.norm(subsets @ instance.cholesky().T, axis=1)
    ).min()
    problem = instance.problem(3, integer=True)
    assert solve(problem, qp_solver=engine, branching=branching, mip_gap=0) == pytest.approx(
        expected
    )
    assert problem.status == cp.OPTIMAL and stats(problem).bound <= expected + 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_paths_against_enumeration(seed):
    side = 8
    instance, routes = families.path(side, 20, 0.3, seed), []
    for downs in itertools.combinations(range(2 * side - 2), side - 1):
        route, row, column = np.zeros(len(instance.c)), 0, 0
        for step in range(2 * side - 2):
            is_down = step in downs
            route[
                side * (side - 1) + row * side + column if is_down else row * (side - 1) + column
            ] = 1
            row, column = row + is_down, column + (not is_down)
        routes.append(route)
    values = routes @ instance.c + 4 * np.linalg.norm(routes @ instance.cholesky().T, axis=1)
    assert solve(instance.problem(4, integer=True), mip_gap=0) == pytest.approx(values.min())


@pytest.mark.parametrize("cap", [1, 0.4, 1e9])
@pytest.mark.parametrize("engine", ENGINES)
def test_few_holdings_with_a_buy_in_against_enumeration(engine, cap):
    if (engine, cap) == ("OSQP", 1e9):
        pytest.skip("ADMM cannot resolve such a big M")
    mean, root = market(8)
    values = []
    for chosen in itertools.chain(*(itertools.combinations(range(8), k) for k in (1, 2, 3))):
        y, at = cp.Variable(len(chosen)), list(chosen)
        objective = cp.Maximize(mean[at] @ y - 2 * cp.norm(root[:, at] @ y))
        values.append(
            clarabel(cp.Problem(objective, [cp.sum(y) == 1, y >= 0.32, y <= min(cap, 1)]))
        )
    x, held = cp.Variable(8), cp.Variable(8, boolean=True)
    constraints = [*long_only(x), x <= cap * held, x >= 0.32 * held, cp.sum(held) <= 3]
    problem = cp.Problem(cp.Maximize(mean @ x - 2 * cp.norm(root @ x)), constraints)
    assert solve(problem, qp_solver=engine, mip_gap=0) == pytest.approx(max(values), abs=1e-8)
    assert set(held.value) == {0, 1} and np.abs(x.value[held.value == 0]).max() < 1e-9


def test_a_big_m_on_a_fixed_charge_does_not_leak():
    x, used = cp.Variable(2, nonneg=True), cp.Variable(2, boolean=True)
    objective = cp.Minimize(cp.norm(x) + np.array([0.5, 0.6]) @ used)
    problem = cp.Problem(objective, [cp.sum(x) == 1, x <= 1e9 * used])
    assert solve(problem) == pytest.approx(1.5)


def test_ten_of_five_hundred():
    mean, root = market(500, 60)
    root = 3 * root  # or the best portfolio would hold fewer than ten without being told
    problem = datasets.portfolio(mean, root, 0.5, holdings=10)
    solve(problem)
    x, held = problem.variables()
    assert problem.status == cp.OPTIMAL and held.value.sum() <= 10
    assert x.value[held.value == 1].min() >= 0.01 - 1e-12
    value, bound, chosen = problem.value, stats(problem).bound, np.flatnonzero(held.value)
    assert value <= clarabel(datasets.portfolio(mean, root, 0.5)) + 1e-9
    assert np.abs(x.value[held.value == 0]).max() < 1e-9 and x.value.sum() == pytest.approx(1)
    assert value <= bound <= value + 1e-4 * abs(value)

    # Any ten that the limit allows give a value to reach. These come from the relaxation.
    relaxed = datasets.portfolio(mean, root, 0.5)
    assert clarabel(relaxed) > bound + 1e-4 * abs(value)  # so the limit of ten binds
    heaviest = np.argsort(relaxed.variables()[0].value)[-12:]
    rivals = [list(ten) for ten in itertools.combinations(heaviest, 10)]
    values = []
    for at in (chosen, *rivals):
        y = cp.Variable(len(at))
        objective = cp.Maximize(mean[at] @ y - 0.5 * cp.norm(root[:, at] @ y))
        values.append(clarabel(cp.Problem(objective, [cp.sum(y) == 1, y >= 0.01])))
    assert value == pytest.approx(values[0], rel=1e-6) and bound >= max(values) - 1e-9


def test_whole_shares():
    mean, root = market(4)
    prices, shares = np.array([31.0, 17, 53, 44]), cp.Variable(4, integer=True)
    money = cp.multiply(prices, shares)
    objective = cp.Maximize(mean @ money - 0.3 * cp.norm(root @ money))
    problem = cp.Problem(objective, [shares >= 0, cp.sum(money) <= 500, cp.sum(money) >= 490])
    grid = np.array(list(itertools.product(*(range(int(500 / p) + 1) for p in prices)))) * prices
    grid = grid[(grid.sum(axis=1) <= 500) & (grid.sum(axis=1) >= 490)]
    expected = (grid @ mean - 0.3 * np.linalg.norm(grid @ root.T, axis=1)).max()
    assert solve(problem, mip_gap=0) == pytest.approx(expected)


def test_unbounded_integers():
    z, basis = cp.Variable(3, integer=True), np.array([[1, 0.9, 0], [0, 0.5, 0.3], [0.2, 0, 1]])
    target = np.array([1000.3, -2000.6, 77.7])
    near = np.round(np.linalg.solve(basis, target)) + list(
        itertools.product(range(-4, 5), repeat=3)
    )
    expected = np.linalg.norm(near @ basis.T - target, axis=1).min()
    assert solve(cp.Problem(cp.Minimize(cp.norm(basis @ z - target)))) == pytest.approx(expected)
    assert solve(cp.Problem(cp.Minimize(cp.norm(z)), [2 * z[0] - 4 * z[1] == 1])) == np.inf
    assert solve(cp.Problem(cp.Minimize(z[0] + 0.5 * cp.norm(z)))) == -np.inf


def test_integers_by_index():
    matrix = cp.Variable((2, 2), integer=([0, 1], [1, 0]))
    solve(cp.Problem(cp.Minimize(cp.norm(matrix - 0.7, "fro"))))
    np.testing.assert_allclose(matrix.value, [[0.7, 1], [1, 0.7]])


@needs_data
def test_a_real_market_agrees_with_scip():
    pytest.importorskip("pyscipopt")
    mean, root = datasets.market("port1")
    expected = datasets.portfolio(100 * mean, 100 * root, 1.645, holdings=3).solve(solver="SCIP")
    assert solve(datasets.portfolio(mean, root, 1.645, holdings=3)) == pytest.approx(
        expected / 100, rel=1e-4
    )


@pytest.mark.parametrize("threads", [1, 2])
def test_limits(threads):
    problem = hard()
    for nodes in (500, 9001):
        solve(problem, node_limit=nodes, threads=threads, warm_start=False)
        assert stats(problem).nodes == nodes
        assert_feasible_with_gap(problem)
    solve(problem, time_limit=0.5, threads=threads)
    assert_feasible_with_gap(problem)
    with pytest.raises(cp.SolverError, match="before any feasible point"):
        solve(hard(), node_limit=1, threads=threads, branching="most_fractional")


def test_callback_and_history(capsys):
    problem, seen = hard(), []
    solve(
        problem,
        verbose=True,
        callback=lambda progress: seen.append(progress) or progress.nodes > 3000,
    )
    assert_feasible_with_gap(problem)
    assert tuple(seen) == stats(problem).history
    assert (np.diff([p.bound for p in seen]) >= 0).all() and (
        np.diff([p.value for p in seen]) <= 0
    ).all()
    assert "incumbent" in capsys.readouterr().out


@pytest.fixture
def ctrl_c_is_heard():
    """A process that was started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_keeps_the_best_point(threads, ctrl_c_is_heard):
    problem, before = hard(), threading.active_count()
    timer = threading.Timer(0.05, _thread.interrupt_main)

    def interrupt_soon(progress):
        if progress.nodes > 8000 and timer.ident is None:
            timer.start()

    solve(problem, callback=interrupt_soon, threads=threads, time_limit=100)
    timer.join()
    time.sleep(0.01)
    assert_feasible_with_gap(problem)
    assert problem.solver_stats.solve_time < 100 and threading.active_count() == before


def test_a_supplied_start_is_never_lost():
    problem = hard()
    good = solve(problem, node_limit=5000)
    for limit in ({"node_limit": 1}, {"time_limit": 0}):
        assert solve(problem, **limit) <= good
    problem.variables()[0].value = np.ones(200)  # infeasible, and so ignored
    solve(problem, node_limit=500)
    assert_feasible_with_gap(problem)


def test_mip_gap_bounds_the_error():
    exact, loose = moderate(), moderate()
    solve(exact, mip_gap=0)
    solve(loose, mip_gap=0.03)
    assert loose.status == cp.OPTIMAL and stats(loose).gap <= 0.03 + 1e-12
    assert stats(loose).bound <= exact.value <= loose.value
    assert stats(loose).nodes < stats(exact).nodes


def test_past_the_memory_cap_the_pool_stops_growing(monkeypatch):
    sizes, run = [], Worker.run

    def watched(self, *args, **options):
        run(self, *args, **options)
        sizes.append(self.tree.queue.size)
        node_bytes = 8 * (self.tree.queue.width + 2)
        assert 10_000_000 * node_bytes <= 3.5e9

    expected = solve(moderate(), mip_gap=0)
    monkeypatch.setattr(Worker, "run", watched)
    solve(hard(), node_limit=20_000, threads=1)
    assert max(sizes) > 400
    sizes.clear()
    monkeypatch.setattr(node_queue, "MEMORY_CAP", 2000)
    solve(hard(), node_limit=20_000, threads=1)
    assert max(sizes) < 220
    assert solve(moderate(), mip_gap=0) == pytest.approx(expected)


@pytest.mark.parametrize("patience", [0, 100])
def test_local_search_keeps_feasibility_and_leaves_no_improving_swap(patience):
    model, _ = PerspectiveReduction().apply(
        families.cardinality(30, 20, 0.5).problem(4, integer=True)
    )
    start = (np.arange(30) < 6).astype(float)
    x, unit = LocalSearch(model).improve(start, patience), np.eye(30)
    assert set(x) == {0, 1} and x.sum() == 6 and model.objective(x) < model.objective(start)
    swaps = itertools.product(unit[x == 1], unit[x == 0])
    assert all(model.objective(x - out + into) >= model.objective(x) for out, into in swaps)
