"""Models as users write them, against the plain search and against published optima."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import datasets
from benchmarks.gallery import INTEGER
from cvxpy_persp.integer import branch_and_bound
from cvxpy_persp.integer.parallel import threads
from cvxpy_persp.integer.structure.report import HULL
from cvxpy_persp.integer.worker import Worker
from tests.support import needs_data, solve, stats


def market(n, seed=0):
    rng = np.random.default_rng(seed)
    factor = np.vstack([rng.normal(0.05, 0.05, (3, n)), np.diag(rng.uniform(0.15, 0.45, n))])
    return rng.normal(0.05, 0.03, n), factor, rng.dirichlet(np.ones(n))


def few(n=14, wealth=1.0, most=1.0):
    (mean, factor, _), x, z = market(n), cp.Variable(n, nonneg=True), cp.Variable(n, boolean=True)
    rows = [cp.sum(x) == wealth, x <= most * wealth * z, cp.sum(z) <= n // 4]
    return cp.Problem(cp.Maximize(mean @ x - cp.norm(factor @ x)), rows)


def rebalance(n=14, turnover=1.1):
    """A fee out of the budget, a spread, and limits on turnover and on holdings."""
    (mean, factor, before), x, z = market(n), cp.Variable(n), cp.Variable(n, boolean=True)
    rows = [cp.sum(x) + 1e-3 * cp.sum(z) == 1, x >= 0.05 * z, x <= z, cp.sum(z) <= n // 3]
    gain = mean @ x - 0.01 * cp.norm1(x - before) - cp.norm(factor @ x)
    return cp.Problem(cp.Maximize(gain), [*rows, cp.norm1(x - before) <= turnover])


def long_and_short(n=10):
    (mean, factor, _), sizes = market(n), cp.Variable((2, n))
    z, x = cp.Variable((2, n), boolean=True), sizes[0] - sizes[1]
    rows = [cp.sum(sizes, axis=1) == 1, sizes <= z, sizes >= 0.1 * z, z[0] + z[1] <= 1]
    return cp.Problem(cp.Minimize(cp.norm(factor @ x) - mean @ x), [*rows, cp.sum(z) <= n // 2])


def dense_under_a_limit(n=14):
    (mean, factor, _), x, z = market(n), cp.Variable(n, nonneg=True), cp.Variable(n, boolean=True)
    rows = [cp.sum(x) == 1, x <= z, cp.sum(z) <= 4, cp.quad_form(x, factor.T @ factor) <= 0.16**2]
    return cp.Problem(cp.Maximize(mean @ x), rows)


def subset_with_intercept(n=12):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, n)) + rng.normal(size=(60, 1))
    y = X[:, ::3].sum(axis=1) + 5 + 2 * rng.normal(size=60)
    x, z = cp.Variable(n), cp.Variable(n, boolean=True)
    loss = cp.norm(X @ x + cp.Variable() - y)
    return cp.Problem(cp.Minimize(loss + 0.3 * cp.sum(z)), [cp.abs(x) <= 1000 * z])


KINDS = {
    "few": few,
    "in dollars": lambda: few(wealth=1e7),
    "big M": lambda: few(most=1e5),
    "rebalance": rebalance,
    "long and short": long_and_short,
    "dense under a limit": dense_under_a_limit,
    "subset with an intercept": subset_with_intercept,
    "fees": lambda: INTEGER["ticket_fees"](1, 12),
    "lots": lambda: INTEGER["round_lots"](1, 15),
}


@pytest.mark.parametrize("name", KINDS)
def test_the_optimum_is_that_of_the_plain_search(name, capsys):
    expected = solve(KINDS[name](), mip_gap=1e-7, branching="most_fractional", verbose=True)
    assert HULL not in capsys.readouterr().out
    problem = KINDS[name]()
    assert solve(problem, mip_gap=1e-7, verbose=True) == pytest.approx(expected, rel=1e-6)
    assert problem.status == cp.OPTIMAL
    assert f"Nodes: {HULL}" in capsys.readouterr().out


@pytest.mark.parametrize(
    "make",
    [
        *(
            lambda name=name: INTEGER[name](1)
            for name in ("few_of_500", "active_few", "ticket_fees")
        ),
        lambda: INTEGER["round_lots"](1),
        lambda: INTEGER["best_subset"](1, 200, 300, 6),
        lambda: rebalance(200, turnover=1.7),
        lambda: long_and_short(60),
    ],
)
def test_models_beyond_the_plain_search_take_few_nodes(make):
    problem = make()
    solve(problem, threads=1, node_limit=3000)
    assert problem.status == cp.OPTIMAL


def test_too_little_turnover_for_few_holdings_is_refuted_at_the_root():
    """The holdings that must be sold add up to more than half of it."""
    problem, before = rebalance(200, turnover=1.1), market(200)[2]
    assert 2 * np.sort(before)[:-20].sum() > 1.1 + 0.02
    solve(problem, node_limit=10)
    assert problem.status == cp.INFEASIBLE


@needs_data
@pytest.mark.parametrize("as_norm", [False, True])
def test_a_published_portfolio_with_minimum_positions(as_norm):
    data = datasets.load("buy_in", "pard200_a")
    x, z = cp.Variable(200), cp.Variable(200, boolean=True)
    rows = [cp.sum(x) == 1, data["mean"] @ x >= data["target"]]
    rows += [x >= cp.multiply(data["least"], z), x <= cp.multiply(data["most"], z)]
    root = np.linalg.cholesky(data["cov"]).T
    problem = cp.Problem(cp.Minimize((cp.norm if as_norm else cp.sum_squares)(root @ x)), rows)
    value = solve(problem, threads=1, mip_gap=1e-6, node_limit=1000)
    assert problem.status == cp.OPTIMAL
    assert value ** (1 + as_norm) == pytest.approx(data["best"], rel=1e-6)


@needs_data
def test_a_published_portfolio_under_a_risk_limit():
    data = datasets.load("cblib", "classical_50_0")
    problem = datasets.conic(data)
    assert solve(problem, threads=1, node_limit=2000) == pytest.approx(data["best"], rel=1e-4)
    assert problem.status == cp.OPTIMAL


def test_threads_repeat_their_search_from_a_pickled_plan(monkeypatch):
    def sent(plan, memory, monitor, kept, *others):
        return Worker(pickle.loads(pickle.dumps(plan)), memory, monitor, None, *others)

    expected = solve(INTEGER["round_lots"](2, 40), mip_gap=1e-7)
    monkeypatch.setattr(branch_and_bound, "Worker", sent)
    monkeypatch.setattr(threads, "_ROUNDS_ALONE", 0)
    monkeypatch.setattr(threads, "_ROUND", 100_000)
    problems = [INTEGER["round_lots"](2, 40) for _ in range(2)]
    for problem in problems:
        assert solve(problem, mip_gap=1e-7, threads=3) == pytest.approx(expected, rel=1e-6)
    assert stats(problems[0]).nodes == stats(problems[1]).nodes


@pytest.mark.parametrize("omega", [0.0, 1.0])
def test_an_idle_risk_takes_few_nodes(omega):
    """Either nothing is worth holding, or the limit is far away."""
    (mean, factor, _), x, z = (
        market(12),
        cp.Variable(12, nonneg=True),
        cp.Variable(12, boolean=True),
    )
    rows, risk = [x <= z, cp.sum(z) <= 3], cp.norm(factor @ x)
    gain = cp.Maximize(mean @ x - 10 * risk if omega else mean @ x)
    problem = cp.Problem(gain, rows if omega else [*rows, risk <= 1.2])
    expected = 0.0 if omega else np.sort(mean)[-3:].sum()
    assert solve(problem) == pytest.approx(expected, abs=1e-9)
    assert stats(problem).nodes < 10
