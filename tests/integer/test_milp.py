"""Integer models with no nonlinear term, whose search the tree and HiGHS share."""

import _thread
import itertools
import signal
import threading

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.gallery import fieldwork
from cvxpy_persp.integer.heuristics import schedule
from cvxpy_persp.integer.highs.run import HighsRun, ModelStatus
from cvxpy_persp.integer.highs.sharing import Partner
from tests.support import needs_data, solve, stats

WEIGHTS, PRIZES = np.random.default_rng(0).uniform(1, 9, (2, 12))
SUBSETS = np.array(list(itertools.product([0, 1], repeat=12)))
BEST_PRIZE = (SUBSETS @ PRIZES)[SUBSETS @ WEIGHTS <= 25].max()


def knapsack(unit=1.0, row_unit=1.0, offset=0.0):
    x = cp.Variable(12, boolean=True)
    objective = cp.Maximize(unit * PRIZES @ x + offset)
    return cp.Problem(objective, [row_unit * WEIGHTS @ x <= row_unit * 25])


def market_split():
    """Any point is feasible, and the bound stays at zero for millions of nodes."""
    shares = np.random.default_rng(0).integers(0, 100, (6, 50))
    x = cp.Variable(50, boolean=True)
    return cp.Problem(cp.Minimize(cp.norm1(shares @ x - shares.sum(axis=1) // 2) + 1))


def assert_stopped_with_a_point(problem):
    found = stats(problem)
    assert problem.status == cp.USER_LIMIT
    assert set(problem.variables()[0].value) <= {0, 1}
    assert problem.value == pytest.approx(problem.objective.value)
    assert found.bound <= 1 + 1e-6 and found.gap > 0.1


@pytest.fixture
def highs_first(monkeypatch):
    """The tree moves only once HiGHS can do no more."""
    take_turn = Partner.take_turn

    def with_credit(partner, best):
        partner._credit = 1e8
        take_turn(partner, best)

    monkeypatch.setattr(Partner, "is_due", property(lambda partner: partner._is_able))
    monkeypatch.setattr(Partner, "take_turn", with_credit)
    monkeypatch.setattr(schedule, "HEURISTICS", [])


def test_highs_is_named_where_it_finishes(highs_first, capsys):
    problem = knapsack()
    assert solve(problem, verbose=True) == pytest.approx(BEST_PRIZE)
    assert stats(problem).qp_solver == "HIGHS" and "HiGHS" in capsys.readouterr().out
    last = stats(problem).history[-1]
    assert (last.value, last.bound) == pytest.approx((problem.value, stats(problem).bound))


@pytest.mark.parametrize("option", [{"qp_solver": "simplex"}, {"branching": "most_fractional"}])
def test_options_of_our_own_tree_keep_it(option, highs_first):
    problem = knapsack()
    assert solve(problem, **option) == pytest.approx(BEST_PRIZE)
    assert stats(problem).qp_solver == "simplex"


@pytest.mark.parametrize(("unit", "row_unit"), [(1e-12, 1), (1e22, 1), (1, 1e-11), (1, 1e16)])
@pytest.mark.parametrize("engine", ["HIGHS", "simplex"])
def test_units_do_not_matter(unit, row_unit, engine, request):
    if engine == "HIGHS":
        request.getfixturevalue("highs_first")
    problem = knapsack(unit, row_unit)
    assert solve(problem, mip_gap=0) / unit == pytest.approx(BEST_PRIZE)
    assert (problem.status, stats(problem).qp_solver) == (cp.OPTIMAL, engine)
    assert stats(problem).gap < 1e-6


def test_the_gap_is_relative_to_the_users_value(highs_first):
    problem = knapsack(offset=0.01 - BEST_PRIZE)
    assert solve(problem, mip_gap=0.2) == pytest.approx(0.01)
    assert stats(problem).qp_solver == "HIGHS" and stats(problem).gap <= 0.2


def test_whole_shares_with_no_risk_term():
    rng = np.random.default_rng(0)
    price, weight = np.round(np.exp(rng.normal(4.5, 1, 100)), 2), rng.dirichlet(np.ones(100))
    shares = cp.Variable(100, integer=True)
    cash = 1e6 - price @ shares
    miss = cp.norm1(1e6 * weight - cp.multiply(price, shares))
    problem = cp.Problem(cp.Minimize(miss + cash), [shares >= 0, cash >= 0])
    assert solve(problem) == pytest.approx(4232.544, rel=1e-4)
    assert (problem.status, stats(problem).qp_solver) == (cp.OPTIMAL, "HIGHS")


@pytest.mark.parametrize("big", [1e4, 1e9, 1e17])
def test_a_big_m_does_not_leak(big):
    x, used = cp.Variable(2, nonneg=True), cp.Variable(2, boolean=True)
    objective = cp.Minimize(np.array([1, 2]) @ x + np.array([5, 3]) @ used)
    problem = cp.Problem(objective, [cp.sum(x) >= 1, x <= big * used])
    assert solve(problem) == pytest.approx(5) and problem.status == cp.OPTIMAL
    np.testing.assert_allclose([x.value, used.value], [[0, 1], [0, 1]], atol=1e-12)


@pytest.mark.parametrize(("seed", "big"), [(271, 1e10), (307, 1e10), (499, 1e9)])
def test_a_big_m_does_not_hide_the_optimum(seed, big):
    def schedule(big):
        rng = np.random.default_rng(seed)
        rng.choice(5), rng.random(27)
        x, z = cp.Variable(8, nonneg=True), cp.Variable(8, boolean=True)
        swapped = cp.Variable(7, boolean=True)
        constraints = [
            x[:-1] + 3 * rng.random(7) <= x[1:] + big * swapped,
            x[1:] + 3 * rng.random(7) <= x[:-1] + big * (1 - swapped),
            x >= rng.random(8),
            x <= big * z,
        ]
        return cp.Problem(cp.Minimize(rng.random(8) @ x + 5 * rng.random(8) @ z), constraints)

    expected = schedule(100).solve(solver="SCIPY")
    assert solve(schedule(big)) == pytest.approx(expected, rel=1e-4)


def test_unbounded_and_infeasible_are_told_apart():
    z, free, seen = cp.Variable(2, integer=True), cp.Variable(), []
    for side, status in ((0.8, cp.UNBOUNDED), (0.7, cp.INFEASIBLE)):
        rows = [0.3 * z[0] + 0.5 * z[1] == side, z >= 0, free <= z[0]]
        problem = cp.Problem(cp.Minimize(free), rows)
        solve(problem, callback=seen.append)
        assert problem.status == status
    assert not any(np.isfinite(progress.bound) for progress in seen)


@pytest.mark.parametrize(
    "wrong",
    [
        {"points": [np.ones(13)], "bound": -np.inf},
        {"bound": -1e3},
        {"bound": 0.0},
        {"status": ModelStatus.kUnbounded, "bound": -np.inf},
        {"status": ModelStatus.kSolveError, "bound": -np.inf},
    ],
    ids=["infeasible point", "open gap", "refuted bound", "false verdict", "failure"],
)
def test_our_tree_goes_on_after_an_answer_that_fails_the_check(wrong, highs_first, monkeypatch):
    def answer_wrongly(run, work, monitor):
        advance(run, np.inf, monitor)
        run.has_ended.wait()
        run.points = [run.point]
        vars(run).update(wrong)

    advance, problem = HighsRun.advance, knapsack()
    monkeypatch.setattr(HighsRun, "advance", answer_wrongly)
    assert solve(problem) == pytest.approx(BEST_PRIZE)
    assert (problem.status, stats(problem).qp_solver) == (cp.OPTIMAL, "simplex")


@needs_data
def test_a_tail_risk_of_few_names_is_proved_by_the_tree():
    problem = fieldwork.tail_of_few(0)
    assert solve(problem, threads=1) == pytest.approx(2.5241147, rel=1e-4)
    assert (problem.status, stats(problem).qp_solver) == (cp.OPTIMAL, "simplex")


def test_limits_and_a_supplied_start():
    problem = market_split()
    with pytest.raises(cp.SolverError, match="before any feasible point"):
        solve(problem, time_limit=0)
    good = solve(problem, node_limit=40)
    assert_stopped_with_a_point(problem)
    assert stats(problem).nodes == 40
    for limit in ({"time_limit": 0}, {"node_limit": 0}, {"node_limit": 1}, {"time_limit": 0.2}):
        assert solve(problem, **limit) <= good + 1e-9
        assert_stopped_with_a_point(problem)


def test_a_loose_gap_ends_the_search():
    problem = market_split()
    solve(problem, mip_gap=0.999)
    assert problem.status == cp.OPTIMAL and 0.1 < stats(problem).gap <= 0.999


def test_a_callback_runs_on_the_callers_thread_and_stops_the_search():
    problem, seen, threads = market_split(), [], set()

    def watch(progress):
        seen.append(progress)
        threads.add(threading.current_thread())
        return progress.value < np.inf

    solve(problem, callback=watch)
    assert_stopped_with_a_point(problem)
    assert tuple(seen) == stats(problem).history and threads == {threading.current_thread()}


def test_an_error_in_the_callback_stops_highs():
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        solve(market_split(), callback=lambda progress: 1 / 0)
    assert not [t for t in set(threading.enumerate()) - before if t.join(30) or t.is_alive()]


def test_ctrl_c_keeps_the_best_point():
    problem, timer = market_split(), threading.Timer(0.05, _thread.interrupt_main)

    def interrupt_soon(progress):
        if progress.value < np.inf and timer.ident is None:
            timer.start()

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        solve(problem, callback=interrupt_soon)
    finally:
        signal.signal(signal.SIGINT, before)
    assert_stopped_with_a_point(problem)


def test_a_model_that_the_presolve_of_highs_1_14_gets_wrong():
    x, z = cp.Variable(bounds=[0, 10]), cp.Variable(integer=True, bounds=[0, 10])
    assert solve(cp.Problem(cp.Minimize(2 * x + 3 * z), [x + z >= 4.5])) == pytest.approx(9)


def test_a_fair_roster_whose_bound_needs_whole_numbers():
    works = cp.Variable((12, 14), boolean=True)
    shifts = cp.sum(works, axis=1)
    problem = cp.Problem(cp.Minimize(cp.max(shifts) - cp.min(shifts)), [cp.sum(works, axis=0) == 5])
    assert solve(problem, time_limit=60) == pytest.approx(1) and problem.status == cp.OPTIMAL


@pytest.mark.parametrize("unit", [1, 3, 0.25])
def test_costs_that_are_whole_multiples_close_a_gap_below_one_of_them(unit):
    z = cp.Variable(41, boolean=True)  # a cover of an odd cycle, whose relaxation has 20.5
    problem = cp.Problem(cp.Minimize(unit * cp.sum(z)), [z + z[np.roll(range(41), 1)] >= 1])
    assert solve(problem, qp_solver="simplex", mip_gap=0) == 21 * unit == stats(problem).bound
    assert stats(problem).nodes < 30
