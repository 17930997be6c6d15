"""Searches that are paused, stopped, restarted or let down half way."""

import math

import cvxpy as cp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks import families
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.integer import subproblems
from cvxpy_persp.integer.heuristics.local_search import LocalSearch
from cvxpy_persp.integer.heuristics.protocol import Occasion
from cvxpy_persp.integer.parallel.threads import Threads
from cvxpy_persp.integer.qp.simplex import link
from cvxpy_persp.integer.search import node_processing
from tests.integer.trees import simplex_worker
from tests.support import long_only, market, solve, stats


def under_a_tight_limit(seed):
    rng = np.random.default_rng(seed)
    x, factor = cp.Variable(10, integer=(np.arange(6),), bounds=[0, 3]), rng.normal(size=(12, 10))
    point = np.append(rng.integers(0, 4, 6), rng.uniform(0, 3, 4))
    target = factor @ point + rng.normal(size=12)
    limit = 1.001 * np.linalg.norm(factor @ point - target)
    return cp.Problem(cp.Minimize(rng.normal(size=10) @ x), [cp.norm(factor @ x - target) <= limit])


def test_a_paused_node_resumes_its_search_for_tau(monkeypatch):
    monkeypatch.setattr(link, "_LEAST_SLICE", 300)
    pauses_at_zero = 0
    for seed in range(30):
        whole, sliced = (simplex_worker(under_a_tight_limit(seed)) for _ in range(2))
        while not whole.is_idle:
            whole.run(10**9, math.inf)
        while not sliced.is_idle:
            sliced.run(300, math.inf)
            assert sliced.solver.engine.state.tau < math.inf
            pauses_at_zero += sliced.solver.engine.state.tau == 0
        assert sliced.incumbent.value == pytest.approx(whole.incumbent.value)
    assert pauses_at_zero


def test_a_branching_is_credited_once():
    worker = simplex_worker(families.cardinality(30, 20, 0.5).problem(4, integer=True))
    worker.run(10**9, 1)
    tree = worker.tree
    for _ in range(2):  # as when prices fix the chosen variable, and the node is solved again
        node_processing.survives(tree, tree.node.bound + 1e-3)
    assert tree.pseudocosts.trials[tree.node.branched] == 1


def test_local_search_stops_with_the_clock():
    problem = families.cardinality(30, 20, 0.5).problem(4, integer=True)
    worker, start = simplex_worker(problem), (np.arange(30) < 6).astype(float)
    assert (LocalSearch(worker.plan.root.model).improve(start) != start).any()
    first = worker.submit(start)
    worker.monitor.time_limit = 0
    worker.run_heuristics(Occasion.LONG_SEARCH, first, 2048)
    assert worker.incumbent.value == first.value


def test_the_search_for_any_point_shows_no_values():
    z, seen = cp.Variable(3, integer=True), []
    problem = cp.Problem(cp.Minimize(z[0] + 0.5 * cp.norm(z)), [0.3 * z[1] + 0.5 * z[2] == 0.1])
    assert solve(problem, callback=seen.append) == -np.inf
    assert seen and {(p.value, p.bound) for p in seen} == {(np.inf, -np.inf)}
    assert tuple(seen) == stats(problem).history


def test_a_failure_of_the_second_root_leaves_the_first(monkeypatch):
    mean, factor = market(8)
    x, held = cp.Variable(8), cp.Variable(8, boolean=True)
    constraints = [*long_only(x), x <= held, cp.sum(held) <= 3]
    problem = cp.Problem(cp.Maximize(mean @ x - 2 * cp.norm(factor @ x)), constraints)
    expected, roots = solve(problem, mip_gap=0, qp_solver="simplex"), []

    class FailsSecond(subproblems.ContinuousSolver):
        def solve(self, model, monitor):
            roots.append(model)
            if len(roots) == 2:
                raise NumericalError("no reliable answer")
            return super().solve(model, monitor)

    monkeypatch.setattr(subproblems, "ContinuousSolver", FailsSecond)
    assert solve(problem, mip_gap=0, qp_solver="simplex", warm_start=False) == pytest.approx(
        expected
    )
    assert [model.n for model in roots[:2]] == [16, 8]


def test_overlapping_searches_give_blas_its_threads_back():
    def blas_threads():
        return max(lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas")

    problem = families.cardinality(30, 20, 0.5).problem(4, integer=True)
    first, second = (Threads(simplex_worker(problem), threads=2) for _ in range(2))
    with threadpool_limits(2, "blas"):
        first._add_workers()
        second._add_workers()
        first.close()
        during = blas_threads()
        second.close()
        assert (during, blas_threads()) == (1, 2)


def test_a_start_survives_a_time_limit_that_is_over_at_once():
    x, on, A = cp.Variable(6), cp.Variable(6, boolean=True), market(6, 8)[1]
    cost = cp.sum_squares(x - 1) + cp.norm1(A @ x - 1)  # presolve gives its kinks columns
    problem = cp.Problem(cp.Minimize(cost), [cp.abs(x) <= 2 * on, cp.sum(on) <= 3])
    best = solve(problem)
    assert solve(problem, time_limit=1e-6) == pytest.approx(best)
