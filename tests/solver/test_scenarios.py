"""Tall programs, by their summaries. The reference is Clarabel on the whole model."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp import derivative, solve_batch
from cvxpy_persp.solver import dispatch
from cvxpy_persp.solver.scenarios import search, stage
from tests.support import assert_matches_clarabel, clarabel, solve, stats

ROWS, N = 4000, 6


def returns(seed=0, n=N):
    rng = np.random.default_rng(seed)
    return rng.standard_t(4, (ROWS, n)) * rng.uniform(1, 2, n) + rng.uniform(0, 0.3, n)


def with_variables(R, x):
    level, beyond = cp.Variable(), cp.Variable(ROWS)
    rows = [100 * (R @ x + level + beyond) >= 0, beyond >= 0]
    return level + cp.sum(beyond) / (0.05 * ROWS), rows


def two_rows(R, x):
    d = cp.Variable(ROWS, nonneg=True)
    return cp.sum(d) / ROWS, [d >= R @ x, d >= -R @ x]


def split(R, x):
    u, v = cp.Variable(ROWS, nonneg=True), cp.Variable(ROWS)
    return cp.sum(u + 3 * v) / ROWS, [R @ x == u - v, v >= 0]


def shortfalls(R, x):
    u = cp.Variable(ROWS, nonneg=True)
    return cp.norm(u) / ROWS**0.5, [u >= -R @ x]


def named(R, x):
    loss = cp.Variable(ROWS)
    return cp.cvar(loss, 0.9), [2 * loss == -2 * R @ x]


def under_an_atom(R, x):
    u = cp.Variable(ROWS, nonneg=True)
    return cp.sum(u) / ROWS, [cp.abs(R @ x) <= u]


WEIGHTS = np.random.default_rng(1).exponential(1 / ROWS, ROWS) * (np.arange(ROWS) % 7 > 0)
RISKS = {
    "cvar": lambda R, x: (cp.cvar(-R @ x, 0.95), []),
    "a variable for each": with_variables,
    "deviation": lambda R, x: (cp.norm1(R @ x) / ROWS, []),
    "two rows for each": two_rows,
    "plus and minus": split,
    "a named loss": named,
    "under an atom": under_an_atom,
    "weighted hinge": lambda R, x: (WEIGHTS @ cp.pos(0.5 - R @ x), []),
    "quantile": lambda R, x: (cp.sum(cp.maximum(0.9 * R @ x, -0.1 * R @ x)) / ROWS, []),
    "semivariance": lambda R, x: (cp.sum_squares(cp.neg(R @ x)) / ROWS, []),
    "squared hinge": lambda R, x: (WEIGHTS @ cp.square(cp.pos(0.5 - R @ x)), []),
    "semideviation": shortfalls,
    "huber": lambda R, x: (cp.sum(cp.huber(R @ x, 0.5)) / ROWS, []),
    "worst": lambda R, x: (cp.max(-R @ x), []),
    "two kinds": lambda R, x: (cp.cvar(-R @ x, 0.9) + cp.sum_squares(cp.neg(R @ x)) / ROWS, []),
}


@pytest.fixture(autouse=True)
def by_summaries_alone(monkeypatch):
    """The first answer passes the check, and no program with all the rows is presolved."""

    def presolve(program, *others, **named):
        assert len(program.lines.offset) < ROWS
        return whole(program, *others, **named)

    whole = dispatch.presolve
    monkeypatch.setattr(dispatch, "presolve", presolve)
    monkeypatch.setattr(stage, "_LARGEST_BAND", 300)
    monkeypatch.setattr(search, "_FIRST_SAMPLE", 300)


def portfolio(name, R, limit=None):
    x = cp.Variable(R.shape[1], name="x")
    risk, rows = RISKS[name](R, x)
    rows = [cp.sum(x) == 1, x >= 0, *rows]
    if limit is None:
        return cp.Problem(cp.Minimize(risk - R.mean(axis=0) @ x), rows)
    return cp.Problem(cp.Maximize(R.mean(axis=0) @ x), [risk <= limit, *rows])


@pytest.mark.parametrize("name", RISKS)
def test_in_the_objective_and_under_a_limit(name):
    R = returns()
    problem = portfolio(name, R)
    assert_matches_clarabel(problem, duals=False)
    risk = problem.value + R.mean(axis=0) @ problem.var_dict["x"].value
    limited = portfolio(name, R, 1.1 * risk)
    clarabel(limited)
    price = limited.constraints[0].dual_value
    assert_matches_clarabel(limited, duals=False)
    assert limited.constraints[0].dual_value == pytest.approx(price, rel=1e-3)


@pytest.mark.parametrize("order", ["sorted", "repeated", "rounded"])
def test_any_order_and_ties(order):
    R = returns(2)
    R = {
        "sorted": R[R.sum(axis=1).argsort()],
        "repeated": R[:40].repeat(100, 0),
        "rounded": R.round(),
    }
    assert_matches_clarabel(portfolio("cvar", R[order]), duals=False)


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_cost_under_a_limit_on_huber_losses(seed):
    """The point is then far less accurate than its value, and cannot supply the multipliers."""
    rng, x = np.random.default_rng(seed), cp.Variable(7)
    A = rng.standard_t(4, size=(ROWS, 7))
    loss = cp.sum(cp.huber(A @ (x - rng.normal(size=7)) - rng.normal(size=ROWS))) / ROWS
    problem = cp.Problem(cp.Minimize(0.1 * rng.normal(size=7) @ x), [loss <= 1.5, cp.abs(x) <= 9])
    assert_matches_clarabel(problem, duals=False)


def test_an_optimum_with_every_scenario_on_its_kink():
    R, x = returns(), cp.Variable(N)
    assert solve(cp.Problem(cp.Minimize(cp.norm1(R @ x - R[:, 0])))) == pytest.approx(0, abs=1e-8)


def test_columns_that_rest_on_their_bounds():
    R = returns(3, 120) + np.linspace(0, 3, 120) + 3 * returns(4, 1)
    problem = portfolio("cvar", R)
    value = solve(problem)
    assert problem.status == cp.OPTIMAL and stats(problem).gap < 1e-7
    assert value == pytest.approx(problem.objective.value)


def test_re_solves_a_batch_and_a_derivative():
    limit = cp.Parameter()
    problem, values = portfolio("cvar", returns(), limit), []
    for limit.value in (limits := [2.2, 2.25, 3.0]):
        assert_matches_clarabel(problem, duals=False)
        values.append(solve(problem))
    np.testing.assert_allclose(solve_batch(problem, {limit: limits}).value, values, rtol=1e-7)
    x, limit.delta = problem.var_dict["x"], 1.0
    derivative(problem)
    assert returns().mean(axis=0) @ x.delta == pytest.approx(problem.constraints[0].dual_value)


def test_a_limit_that_no_point_meets():
    problem = portfolio("cvar", returns(), 0.1)
    solve(problem)
    assert problem.status == cp.INFEASIBLE and problem.constraints[0].dual_value > 0


def test_a_newsvendor():
    demand, order = np.random.default_rng(0).gamma(9, 5, ROWS), cp.Variable()
    cost = cp.sum(3 * cp.pos(order - demand) + 2 * cp.pos(demand - order)) / ROWS
    order.value = np.quantile(demand, 0.4)
    assert cost.value == pytest.approx(solve(cp.Problem(cp.Minimize(cost))))
