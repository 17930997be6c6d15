"""Outer approximation over HiGHS, beside the tree."""

import math
import threading

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import fuzz
from benchmarks.gallery import operations
from cvxpy_persp.integer.highs import outer_approximation, sharing
from cvxpy_persp.integer.highs.run import HighsRun, reset_scheduler
from cvxpy_persp.integer.parallel.threads import Threads
from tests.support import solve, stats


def one_item(periods=40):
    return operations.one_item(0, periods)


@pytest.fixture
def highs_first(monkeypatch):
    """It takes every model, and the tree gets a turn only once it has given up."""
    monkeypatch.setattr(sharing, "suits", lambda plan: not plan.root.model.is_linear)
    monkeypatch.setattr(sharing, "_HEAD_START", -(10**15))


def test_lot_sizing_with_a_slight_curvature_is_proved(capsys):
    value = solve(problem := operations.one_item(0), threads=1, verbose=True)
    assert problem.status == cp.OPTIMAL and stats(problem).qp_solver == "HIGHS"
    assert value == pytest.approx(5015.7618, rel=1e-4)  # by SCIP
    assert stats(problem).bound <= 5015.7619
    assert "over HiGHS" in capsys.readouterr().out


@pytest.mark.parametrize(("family", "count"), [("integer_cones", 40), ("composed", 80)])
def test_small_models_agree_with_enumeration(family, count, highs_first):
    trials = [fuzz.build(family, seed) for seed in range(count)]
    outcomes = [fuzz.judge(trial) for trial in trials]
    assert [outcome.detail for outcome in outcomes if outcome.kind == fuzz.WRONG] == []
    engines = [stats(t.problem).qp_solver for t in trials if t.problem.solver_stats]
    assert engines.count("HIGHS") >= count // 8


@pytest.mark.parametrize("threads", [1, 2])
def test_a_search_repeats(threads):
    problems = [one_item(), one_item()]
    values = [solve(problem, threads=threads) for problem in problems]
    assert values[0] == values[1]
    assert len({(stats(p).nodes, stats(p).bound, stats(p).qp_solver) for p in problems}) == 1


def test_a_false_bound_from_highs_is_dropped(monkeypatch, highs_first):
    pytest.importorskip("pyscipopt")
    expected, record = one_item(12).solve(solver="SCIP"), HighsRun._record

    def too_high(run, progress):
        record(run, progress)
        run.bound = 2 * expected if run.value < math.inf else -math.inf

    monkeypatch.setattr(HighsRun, "_record", too_high)
    assert solve(problem := one_item(12)) == pytest.approx(expected, rel=1e-4)
    assert stats(problem).qp_solver != "HIGHS"


def test_a_stop_leaves_the_best_point_and_no_thread(highs_first):
    solve(problem := operations.lot_sizing(0), callback=lambda now: math.isfinite(now.value))
    assert problem.status == cp.USER_LIMIT and stats(problem).bound <= 11420.66 <= problem.value + 1
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("HiGHS")]


def test_ctrl_c_during_its_turn(monkeypatch, highs_first):
    step = outer_approximation.OuterApproximation._step

    def interrupted(self):
        step(self)
        if self._best and self._run:
            raise KeyboardInterrupt

    monkeypatch.setattr(outer_approximation.OuterApproximation, "_step", interrupted)
    solve(problem := operations.lot_sizing(0))
    assert problem.status == cp.USER_LIMIT
    assert max(np.max(c.violation()) for c in problem.constraints) < 1e-6


def test_a_big_m_is_cut_down_by_the_best_value(monkeypatch, highs_first):
    def model(big):
        demand = np.random.default_rng(0).integers(10, 60, 16)
        made, running = cp.Variable(16, nonneg=True), cp.Variable(16, boolean=True)
        stock = cp.cumsum(made - demand)
        cost = 150 * cp.sum(running) + cp.sum(stock) + 0.5 * cp.norm(made)
        running.value = np.ones(16)
        return cp.Problem(cp.Minimize(cost), [stock >= 0, made <= big * running])

    pytest.importorskip("pyscipopt")
    expected = model(1000).solve(solver="SCIP")
    monkeypatch.setattr(Threads, "step", None)
    assert solve(model(1e10)) == pytest.approx(expected, rel=1e-4)


def test_the_callers_own_highs_is_left_as_it_was():
    reset_scheduler(True)  # other tests use HiGHS on this thread
    solve(one_item(), threads=1)
    x = cp.Variable(integer=True)
    assert cp.Problem(cp.Minimize(x), [x >= 2.5]).solve(solver="HIGHS", threads=3) == 3
