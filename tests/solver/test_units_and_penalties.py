"""No unit and no penalty buys a tolerance."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp import solve_batch
from cvxpy_persp.check.verdict import judge
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Status
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from cvxpy_persp.solver.completion import Search
from cvxpy_persp.solver.dispatch import solve_afresh
from cvxpy_persp.solver.outcome import Outcome
from tests.support import clarabel, solve, stats, yearly_market


def assert_optimal(problem, expected, rel=1e-6):
    assert solve(problem) == pytest.approx(expected, rel=rel)
    assert problem.status == cp.OPTIMAL and stats(problem).gap <= 1e-6


UTILITIES = {
    "variance": lambda w, Q, L: 2 * cp.quad_form(w, Q),
    "deviation": lambda w, Q, L: 0.5 * cp.norm(L @ w),
    "turnover": lambda w, Q, L: 0.5 * cp.norm(L @ w) + 0.01 * cp.norm1(w - 0.2),
    "entropy": lambda w, Q, L: 2 * cp.quad_form(w, Q) - 0.0252 * cp.sum(cp.entr(w)),
    "linear": lambda w, Q, L: 0.1 * cp.max(w),
}


@pytest.mark.parametrize(("fund", "penalty"), itertools.product([1, 1e6, 1e10], [1e2, 1e6, 1e8]))
@pytest.mark.parametrize("risk", UTILITIES)
def test_a_soft_limit_with_daily_returns_and_dollars(risk, fund, penalty):
    (mu, Q, L), mean, w, held = (
        yearly_market(3),
        cp.Parameter(5),
        cp.Variable(5, nonneg=True),
        cp.Variable(5),
    )
    utility, excess = mean @ w - UTILITIES[risk](w, Q, L) / 252, w[0] + w[1] - 0.5
    problem = cp.Problem(
        cp.Maximize(utility - penalty * cp.pos(excess)), [held == fund * w, cp.sum(held) == fund]
    )
    twin = cp.Problem(cp.Maximize(252 * utility), [cp.sum(w) == 1, excess <= 0])
    days, expected = (mu + np.random.default_rng(0).normal(0, 0.03, (3, 5))) / 252, []
    for mean.value in days:
        expected.append(clarabel(twin) / 252)
        assert_optimal(problem, expected[-1], 1e-5)
    assert solve_batch(problem, {mean: days}).value == pytest.approx(expected, rel=1e-5)


def test_the_sharpe_ratio_with_a_soft_limit():
    (mu, _, L), w = yearly_market(2), cp.Variable(5, nonneg=True)
    twin = cp.Problem(cp.Maximize(mu @ w), [cp.norm(L @ w) <= 1, w[0] + w[1] <= cp.sum(w) / 2])
    gain = mu / 252 @ w - 1e6 * cp.pos(w[0] + w[1] - 0.5)
    problem = cp.Problem(cp.Maximize(gain / cp.norm(L / 252**0.5 @ w)), [cp.sum(w) == 1])
    assert_optimal(problem, clarabel(twin) / 252**0.5)


@pytest.mark.parametrize("start", [1e-3, 1e5, 1e9])
def test_a_plan_of_savings(start):
    patience, price = 0.96 ** np.arange(10), 1.03 ** -np.arange(10)
    spent, wealth, shape = cp.Variable(10), cp.Variable(11), (patience / price) ** 0.2
    rows = [wealth[0] == start, wealth[1:] == 1.03 * (wealth[:-1] - spent), wealth >= 0]
    best = shape * start / (price @ shape)
    assert_optimal(
        cp.Problem(cp.Maximize(patience @ spent**-4 / -4), rows), patience @ best**-4 / -4
    )
    np.testing.assert_allclose(spent.value, best, rtol=1e-3)


def test_a_steep_utility_of_a_large_budget():
    rng, x = np.random.default_rng(0), cp.Variable(4)
    taste, price = rng.dirichlet(np.ones(4)), rng.uniform(1, 50, 4)
    shape, rows = (taste / price) ** 0.2, [price @ x <= 1e11, cp.abs(x[0] - x[1]) <= 1e12]
    best = taste @ (shape * 1e11 / (price @ shape)) ** -4
    problem = cp.Problem(cp.Minimize(taste @ x**-4), rows)
    assert solve(problem) == pytest.approx(best, rel=1e-6, abs=0) and problem.status == cp.OPTIMAL


def test_the_bound_of_a_supremum_that_no_point_attains():
    score, b = np.r_[np.zeros(15), np.ones(9), 3, 3, 4, 6, 6, 8, 11], cp.Variable(2)
    odds, outcome = b[0] + b[1] * score, np.r_[np.zeros(25), np.ones(6)]
    assert_optimal(
        problem := cp.Problem(cp.Maximize(outcome @ odds - cp.sum(cp.logistic(odds)))),
        -2 * np.log(2),
    )
    assert stats(problem).bound >= -2 * np.log(2) - 1e-12


def test_data_that_is_wholly_separated():
    rng, b = np.random.default_rng(0), cp.Variable(3)
    X = rng.normal(size=(20, 3))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(np.sign(X[:, 0]), X @ b)))))
    assert solve(problem) == pytest.approx(0, abs=1e-9) and stats(problem).bound <= problem.value
    assert solve(cp.Problem(cp.Minimize(cp.exp(b[0])))) == pytest.approx(0, abs=1e-9)


def test_a_limit_on_the_variance_in_yen():
    (mu, Q, _), x = yearly_market(1), cp.Variable(5)

    def model(fund):
        return cp.Problem(
            cp.Maximize(mu @ x), [cp.sum(x) == fund, cp.quad_form(x, Q) <= (0.15 * fund) ** 2]
        )

    assert_optimal(model(1e11), 1e11 * clarabel(model(1)))


@pytest.mark.parametrize("side", [1e20, 1e30])
def test_a_huge_side_is_a_side(side):
    x = cp.Variable(2, nonneg=True)
    assert_optimal(cp.Problem(cp.Maximize(x[0] + 2 * x[1]), [cp.sum(x) <= side]), 2 * side)
    assert_optimal(cp.Problem(cp.Maximize(x[0] + 2 * x[1]), [x[0] <= side, cp.sum(x) <= 1]), 2)


@pytest.mark.parametrize("dust", [-1e-17, -1e-13, -1e-11])
def test_dust_in_yesterdays_holdings(dust):
    held, sale, kept = (
        np.array([dust, 0.5, 0.5]),
        cp.Variable(3, nonneg=True),
        cp.Variable(3, nonneg=True),
    )
    for rows in ([sale <= held], [kept == held - sale], [sale[k] <= held[k] for k in range(3)]):
        assert_optimal(
            cp.Problem(cp.Minimize(cp.sum_squares(held - sale)), [*rows, cp.sum(sale) == 0.1]),
            0.405,
        )
        assert_optimal(cp.Problem(cp.Maximize(cp.sum(sale)), rows), 1)


def test_a_conflict_in_small_units_is_no_dust():
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.norm(x)), [cp.sum(x) == 1e-15, x[0] <= -1e-16])
    assert solve(problem) == np.inf


@pytest.mark.parametrize("power", [35, 50, 200])
def test_a_small_side_under_a_logarithm(power):
    x, y = cp.Variable(), cp.Variable()
    assert_optimal(cp.Problem(cp.Maximize(y), [cp.log(x) >= y, x <= np.exp(-power)]), -power)


def test_a_rotated_cone_under_a_large_cost():
    x, y, least = cp.Variable(), cp.Variable(), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.quad_over_lin(x, y) + 1e12 * y), [x >= least])
    for least.value in (1e-6, 2e-6, 3e-6):
        assert_optimal(problem, 2e6 * least.value)


def test_small_variables_beside_a_vast_one():
    x, cash = cp.Variable(2, nonneg=True), cp.Variable()
    rows = [x[0] + x[1] >= 1, x[0] + 3 * x[1] >= 2, cp.sum(x) + cash == 1e11]
    assert_optimal(cp.Problem(cp.Minimize(x[0] + 2 * x[1]), rows), 1.5)


def test_a_budget_is_no_dust_beside_unrelated_dollars():
    w, h = cp.Variable(5, nonneg=True), cp.Variable()
    rows = [h <= 1e9, cp.sum(w) == 1, w <= 0.19]
    assert solve(cp.Problem(cp.Maximize(h - cp.sum_squares(w)), rows)) == -np.inf


@pytest.mark.parametrize("big", [1e12, 1e15])
def test_a_budget_is_no_dust_beside_a_big_m_or_a_charge(big):
    w, gate = cp.Variable(3, nonneg=True), cp.Variable()
    risk, rows = cp.norm(w) - 0.06 * cp.sum(w), [cp.sum(w) == 0.1, gate == 1, cp.norm(w) <= 0.05]
    assert solve(cp.Problem(cp.Minimize(risk), [*rows, w <= big * gate])) == np.inf
    assert solve(cp.Problem(cp.Minimize(risk + big * gate), rows)) == np.inf


@pytest.mark.parametrize(("fund", "least", "most"), [(1e8, 0.05, 0.01), (1e10, 2, 1)])
def test_small_limits_that_conflict_in_a_large_fund(fund, least, most):
    x = cp.Variable(5, nonneg=True)
    rows = [cp.sum(x) == fund, x[0] >= least, x[0] <= most]
    assert solve(cp.Problem(cp.Minimize(cp.norm(x)), rows)) == np.inf


@pytest.mark.parametrize("size", [1e4, 1e6, 1e9])
def test_the_smaller_side_of_a_cone_is_not_lost_in_rounding(size):
    w, y = cp.Variable(4), cp.Variable()
    objective = cp.Minimize(size * cp.quad_over_lin(w, y))
    assert_optimal(cp.Problem(objective, [cp.sum(w) == 1, y == size]), 0.25)


@pytest.mark.parametrize("price", [1e4, 1e7, 1e9])
def test_the_tip_of_a_cone_with_unlike_prices_is_not_optimal(price):
    x, y = cp.Variable(), cp.Variable()
    objective = cp.Maximize(price * x - price**2 * y)
    assert_optimal(cp.Problem(objective, [cp.quad_over_lin(x, y) <= 1]), 0.25)


@pytest.mark.filterwarnings("ignore:.*approximated")
def test_a_cone_with_a_side_that_is_capped_at_zero():
    x = cp.Variable(2)
    assert_optimal(cp.Problem(cp.Maximize(1 + cp.geo_mean(x)), [x <= [1000, 0]]), 1)


def test_a_binary_beside_a_cone_with_unlike_sides():
    x, y, z = cp.Variable(), cp.Variable(), cp.Variable(boolean=True)
    cone = cp.quad_over_lin(x, y) <= 1 + z
    for least in (1e4, 1e8):
        assert solve(cp.Problem(cp.Minimize(y + z), [cone, x >= least])) == pytest.approx(
            least**2 / 2 + 1, rel=1e-4
        )
    found = solve(cp.Problem(cp.Maximize(x - z), [cone, y <= 1e10]))
    assert found == pytest.approx(2e10**0.5 - 1, rel=1e-4)


def test_a_constant_that_cancels_a_vast_cost_makes_no_optimum_of_zero():
    mean, covariance, _ = yearly_market(0)
    w = cp.Variable(5, nonneg=True)
    utility = (mean @ w - 2 * cp.quad_form(w, covariance)) / 252
    problem = cp.Problem(cp.Maximize(utility - 1e10 * (1 - cp.sum(w))), [cp.sum(w) <= 1])
    with pytest.warns(UserWarning, match="inaccurate"):  # its costs have lost thirteen digits
        value = problem.solve(method="perspective")
    best = clarabel(cp.Problem(cp.Maximize(252 * utility), [cp.sum(w) == 1])) / 252
    assert value == pytest.approx(best, rel=1e-2)


@pytest.mark.parametrize("engine", ["interior", "CLARABEL"])
def test_holding_nothing_is_proved_beside_a_slack_budget(engine):
    (mean, _, root), x = yearly_market(0), cp.Variable(5)
    rows = [cp.sum(x) <= 1, cp.abs(x[0] - x[1]) <= 0.3]
    problem = cp.Problem(cp.Minimize(9 * cp.norm(root @ x) - mean @ x), rows)
    assert solve(problem, qp_solver=engine) == 0 and problem.status == cp.OPTIMAL


def test_a_point_that_leaks_into_a_penalty_widens_no_gap():
    """The search is made to return a point that pays a vast penalty, beside a bound that is low."""
    x, z = cp.Variable(), cp.Variable(boolean=True)
    problem = cp.Problem(cp.Minimize(10 + cp.square(x - 1) + z + 1e9 * cp.pos(x - z)), [x >= 0.5])
    program = PerspectiveReduction().read(problem)
    point = np.zeros(len(program.c))
    point[program.variables] = [1.003, 1]
    found = Outcome.of(program, Status.OPTIMAL, "simplex", Monitor(), point, 10.9, 10.9)
    search = Search(program, None, Options(), 1e-7, solve_afresh, Monitor())
    verdict, doubt = search.reviewed(found, judge(program, point), 10.9, 10.9)
    assert verdict.value == pytest.approx(11) and doubt


def test_a_leak_of_a_millionth_is_mended_although_the_terms_cancel():
    x, z = cp.Variable(), cp.Variable(boolean=True)
    problem = cp.Problem(cp.Minimize(2 * z - x + 1e6 * cp.pos(x - z)), [z >= 1, x >= 0])
    program = PerspectiveReduction().read(problem)
    point = np.zeros(len(program.c))
    point[program.variables] = 1 + 2e-12
    point[program.rows.integer] = 1
    found = Outcome.of(program, Status.OPTIMAL, "simplex", Monitor(), point, 1.0, 1.0)
    search = Search(program, None, Options(mip_gap=0), 1e-7, solve_afresh, Monitor())
    verdict, doubt = search.reviewed(found, judge(program, point), 1.0, 1.0)
    assert verdict.value == pytest.approx(1, rel=1e-9) and doubt is None
