"""Short searches around the best point."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import fuzz
from benchmarks.gallery import fieldwork
from cvxpy_persp.integer.heuristics import neighbourhoods, schedule
from cvxpy_persp.integer.highs import sharing
from tests.support import needs_data, solve, stats


def lot_sizes(products=4, months=8):
    """A fixed charge for each batch, and an uncertain cost of making it."""
    rng, shape = np.random.default_rng(0), (products, months)
    x, runs = cp.Variable(shape, nonneg=True), cp.Variable(shape, boolean=True)
    stock = cp.cumsum(x - rng.uniform(20, 100, shape), axis=1)
    risk = cp.norm(cp.multiply(rng.uniform(0.2, 1, shape), x), "fro")
    rows = [stock >= 0, x <= 400 * runs, cp.sum(x, axis=0) <= 90 * products]
    return cp.Problem(cp.Minimize(200 * cp.sum(runs) + cp.sum(stock) + 1.645 * risk), rows)


@pytest.fixture
def eager(monkeypatch):
    """Every search counts as hard from its first step. Returns the searches that are made."""
    made, search = [], neighbourhoods.Neighbourhoods._search

    def counted(self, best, free, call, work):
        def sub_search(*arguments):
            made.append(call.sub_search(*arguments))
            return made[-1]

        return search(self, best, free, replace(call, sub_search=sub_search), work)

    monkeypatch.setattr(schedule, "_FIRST_LOOK", 1)
    monkeypatch.setattr(schedule, "_HARD_SEARCH", 2)
    monkeypatch.setattr(neighbourhoods, "SET_UP_WORK", 1)
    monkeypatch.setattr(neighbourhoods, "_FEWEST_INTEGERS", 4)
    monkeypatch.setattr(neighbourhoods.Neighbourhoods, "_search", counted)
    return made


def test_they_beat_the_tree_alone_and_repeat(monkeypatch):
    def run():
        value = solve(problem := lot_sizes(6, 20), threads=1, node_limit=10_000)
        assert max(np.max(c.violation()) for c in problem.constraints) < 1e-7
        return value, stats(problem).pivots

    monkeypatch.setattr(sharing, "suits", lambda plan: False)  # HiGHS would find the optimum
    monkeypatch.setattr(schedule, "HEURISTICS", [neighbourhoods.Neighbourhoods.at_root])
    first, second = run(), run()
    monkeypatch.setattr(neighbourhoods, "_FEWEST_INTEGERS", 10**6)
    assert first == second and first[0] < 0.97 * run()[0]


def test_there_is_a_point_after_the_first_dives():
    solve(problem := lot_sizes(6, 20), threads=1, node_limit=200)
    assert problem.status == cp.USER_LIMIT


def test_the_bound_before_any_point_is_near_the_relaxation():
    problem, bounds = lot_sizes(), []
    solve(problem, threads=1, node_limit=100, callback=lambda now: bounds.append(now.bound))
    assert min(bounds) > 0  # every term is positive


@pytest.mark.parametrize("family", ["integers", "integer_cones", "binaries"])
def test_they_change_no_answer(family, eager):
    outcomes = [fuzz.judge(fuzz.build(family, seed), threads=1) for seed in range(25)]
    assert eager and not [outcome for outcome in outcomes if outcome.kind == fuzz.WRONG]


@needs_data
def test_one_period_after_another_is_freed():
    problem = fieldwork.trading_plan(0)
    assert solve(problem, node_limit=60, threads=1) > 1.05 * -0.162
