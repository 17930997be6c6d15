"""A gain over a risk, beside the homogenised model and enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp import explain, on_off
from tests.support import clarabel, long_only, market, solve, stats

N, RATE, CAP = 8, 0.004, 0.4
MEAN, ROOT = market(N)


def homogenised(names=range(N), cost=0.0, risk=cp.norm):
    """y = x / risk(x), after Charnes and Cooper."""
    y, scale = cp.Variable(N), cp.Variable(nonneg=True)
    gain = MEAN @ y - RATE * scale - cost * cp.norm1(y - scale / N)
    rows = [cp.sum(y) == scale, y >= 0, y <= CAP * scale * np.isin(range(N), names)]
    return clarabel(cp.Problem(cp.Maximize(gain), [*rows, risk(ROOT @ y) <= 1]))


def sharpe(x):
    return cp.Problem(cp.Maximize((MEAN @ x - RATE) / cp.norm(ROOT @ x)), [*long_only(x), x <= CAP])


SPELLINGS = {
    "norm": (lambda g, x: cp.Maximize(g / cp.norm(ROOT @ x)), lambda r: r),
    "root": (lambda g, x: cp.Maximize(g / cp.sqrt(cp.quad_form(x, ROOT.T @ ROOT))), lambda r: r),
    "product": (lambda g, x: cp.Maximize(g / (x @ (ROOT.T @ ROOT) @ x) ** 0.5), lambda r: r),
    "inv_pos": (lambda g, x: cp.Maximize(cp.inv_pos(cp.norm(ROOT @ x)) * g), lambda r: r),
    "power": (lambda g, x: cp.Maximize(g * cp.sum_squares(ROOT @ x) ** -0.5), lambda r: r),
    "annual": (lambda g, x: cp.Maximize(252 * g / (16 * cp.norm(ROOT @ x))), lambda r: 15.75 * r),
    "scaled": (lambda g, x: cp.Maximize(g / cp.norm(ROOT @ x) / 1e-6 + 2), lambda r: 1e6 * r + 2),
    "negated": (lambda g, x: cp.Minimize(-(g / cp.norm(ROOT @ x))), lambda r: -r),
    "loss": (lambda g, x: cp.Minimize(1 + -g / cp.norm(ROOT @ x)), lambda r: 1 - r),
    "nested": (lambda g, x: cp.Minimize(-2 * (g / cp.norm(ROOT @ x) - 1)), lambda r: 2 - 2 * r),
    "negative risk": (lambda g, x: cp.Minimize(g / -cp.norm(ROOT @ x)), lambda r: -r),
    "inverted": (lambda g, x: cp.Minimize(cp.norm(ROOT @ x) / g), lambda r: 1 / r),
}


@pytest.mark.filterwarnings("ignore:.*Forming a nonconvex")
@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(name):
    x, (objective, of_ratio) = cp.Variable(N), SPELLINGS[name]
    problem = cp.Problem(objective(MEAN @ x - RATE, x), [*long_only(x), x <= CAP])
    value = solve(problem)
    assert problem.status == cp.OPTIMAL and "ratio" in explain(problem)
    assert value == pytest.approx(of_ratio(homogenised()), rel=1e-7)
    assert problem.objective.value == pytest.approx(value, rel=1e-12)
    assert stats(problem).bound == pytest.approx(value, rel=1e-8) and stats(problem).gap < 1e-8


def test_a_concave_gain_other_risks_and_an_epigraph():
    x, t = cp.Variable(N), cp.Variable()
    gain, rows = MEAN @ x - RATE - 0.002 * cp.norm1(x - 1 / N), [*long_only(x), x <= CAP]
    for risk in (cp.norm, cp.norm1, lambda r: cp.norm(cp.neg(r))):
        expected = pytest.approx(homogenised(cost=0.002, risk=risk), rel=1e-7)
        assert solve(cp.Problem(cp.Maximize(gain / risk(ROOT @ x)), rows)) == expected
        assert solve(cp.Problem(cp.Maximize(gain / t), [*rows, risk(ROOT @ x) <= t])) == expected


@pytest.mark.parametrize("name", ["norm", "inverted"])
def test_a_dual_is_the_rate_at_which_the_ratio_moves(name):
    x, cap = cp.Variable(N), cp.Parameter(value=0.23)
    problem = cp.Problem(SPELLINGS[name][0](MEAN @ x - RATE, x), [*long_only(x), x <= cap])
    before = solve(problem)
    price, cap.value = problem.constraints[-1].dual_value.sum(), 0.23 + 1e-6
    assert abs(solve(problem) - before) / 1e-6 == pytest.approx(price, rel=1e-3) and price > 0.01


@pytest.mark.parametrize("rows", [lambda x: [], lambda x: [cp.sum(x) == 1]])
def test_the_tangency_portfolio_with_no_bounds(rows):
    x = cp.Variable(N)
    problem = cp.Problem(cp.Maximize(MEAN @ x / cp.norm(ROOT @ x)), rows(x))
    best = np.linalg.solve(ROOT.T @ ROOT, MEAN)
    assert solve(problem) == pytest.approx(np.sqrt(MEAN @ best), rel=1e-9)
    np.testing.assert_allclose(x.value / x.value.sum(), best / best.sum(), atol=1e-5)


@pytest.mark.parametrize("engine", ["auto", "interior"])
def test_cash_that_has_neither_gain_nor_risk(engine):
    x, y = cp.Variable(N, nonneg=True), cp.Variable(N, nonneg=True)
    invested = cp.Problem(cp.Maximize((MEAN - RATE) @ y / cp.norm(ROOT @ y)), [cp.sum(y) == 1])
    gain = MEAN @ x + RATE * (1 - cp.sum(x)) - RATE
    problem = cp.Problem(cp.Maximize(gain / cp.norm(ROOT @ x)), [cp.sum(x) <= 1])
    assert solve(problem, qp_solver=engine) == pytest.approx(solve(invested), rel=1e-7)
    assert x.value.sum() > 0.5


def few():
    problem = sharpe(x := cp.Variable(N))
    held, rows = on_off(x, CAP)
    return cp.Problem(problem.objective, [*problem.constraints, *rows, cp.sum(held) <= 3])


def test_with_integers():
    expected, problem = max(map(homogenised, itertools.combinations(range(N), 3))), few()
    assert solve(problem, mip_gap=0) == pytest.approx(expected, rel=1e-7)
    value = solve(problem := few(), mip_gap=0.02)
    assert problem.status == cp.OPTIMAL and stats(problem).gap <= 0.02
    assert value - 1e-8 <= expected <= stats(problem).bound + 1e-8
    value = solve(problem := few(), mip_gap=0, callback=lambda now: now.value > 0)
    assert problem.status == cp.USER_LIMIT and value - 1e-8 <= expected <= stats(problem).bound < 1


def test_with_a_smooth_gain():
    x = cp.Variable(N)
    gain, risk = cp.sum(cp.log1p(cp.multiply(30 * MEAN, x))), cp.norm(ROOT @ x)
    ratio = solve(cp.Problem(cp.Maximize(gain / risk), long_only(x)))
    surplus = cp.Problem(cp.Maximize(gain - ratio * risk), long_only(x))
    assert clarabel(surplus) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_qcp_is_ours_for_a_gain_over_a_norm(solver):
    value = solve(sharpe(cp.Variable(N)), qcp=True, solver=solver)
    assert value == pytest.approx(homogenised(), rel=1e-7)


def test_under_qcp_a_ratio_with_no_best_point_is_handed_over():
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Maximize(x[0] / cp.norm(x - 2)), [x[0] == 0, x[1] <= 1])
    with pytest.warns(UserWarning, match="hands this problem .* positive gain"):
        value = problem.solve(method="perspective", qcp=True, solver="SCS")
    assert value == problem.solve(qcp=True, solver="SCS")


def test_a_cost_over_a_gain_whose_signs_cvxpy_does_not_know():
    x, costs, gains = cp.Variable(3), np.array([3.0, 2, 5]), np.array([2.0, 1, 4])
    problem = cp.Problem(cp.Minimize((costs @ x + 1) / (gains @ x)), long_only(x))
    assert solve(problem) == pytest.approx(((costs + 1) / gains).min())
    assert problem.constraints[0].dual_value == pytest.approx(0.25)


def test_where_no_point_is_best():
    x, cash = cp.Variable(N), cp.Variable()
    risk, budget = cp.norm(ROOT @ x), cp.sum(x) == 1
    for objective, rows, message in [
        ((MEAN @ x - 1) / risk, long_only(x), "no feasible point has a positive gain"),
        ((MEAN @ x + RATE * cash) / risk, [cp.sum(x) + cash == 1, x >= 0, cash >= 0], "no risk"),
        ((MEAN @ x + cash) / risk, [budget], "no risk"),
        ((MEAN @ x - 0.1) / risk, [budget], "grow without end"),
        (MEAN @ x / (risk - 1), long_only(x), "denominator can be negative"),
        (risk / (MEAN @ x), long_only(x), "not convex"),
    ]:
        with pytest.raises(cp.SolverError, match=message):
            solve(cp.Problem(cp.Maximize(objective), rows))


def test_infeasible():
    problem = sharpe(x := cp.Variable(N))
    problem = cp.Problem(problem.objective, [*problem.constraints, x <= 0.1])
    assert solve(problem) == -np.inf and problem.status == cp.INFEASIBLE


def test_the_best_point_is_a_millionth_of_the_one_before():
    x, z = cp.Variable(2, nonneg=True), cp.Variable(4, boolean=True)
    concave = cp.Maximize((3 * x[0] + cp.sqrt(x[1])) / (cp.sum(x) + 0.01))
    # With x0 = 0 the ratio peaks at x1 = 0.01, and x0 can only pull it towards 3.
    assert solve(cp.Problem(concave, [x <= 1e5])) == pytest.approx(5, rel=1e-6)
    linear = cp.Maximize(([2, 5] @ x) / (cp.sum(x) + 0.1))
    assert solve(cp.Problem(linear, [x <= [1e7, 1]])) == pytest.approx(5 / 1.1, rel=1e-7)
    projects = cp.Maximize([2e7, 1.5e7, 5, 3] @ z / cp.norm(cp.multiply([1e7, 1e7, 1, 2], z)))
    assert solve(cp.Problem(projects, [cp.sum(z) >= 1])) == pytest.approx(5)


def test_a_cost_over_a_concave_gain_whose_sign_only_the_constraints_tell():
    x, grid = cp.Variable(3), np.linspace(0.5, 1.5, 100_001)
    objective = cp.Minimize((cp.sum(x) + 1) / cp.sum(cp.log1p(x)))
    expected = ((3 * grid + 1) / (3 * np.log1p(grid))).min()
    assert solve(cp.Problem(objective, [x >= 0, x <= 5])) == pytest.approx(expected, rel=1e-7)
    # The numerator is then negative at some points, but only at losses.
    assert solve(cp.Problem(objective, [x >= -0.9, x <= 5])) == pytest.approx(expected, rel=1e-7)
    with pytest.raises(cp.SolverError, match="numerator can be negative"):
        solve(cp.Problem(cp.Minimize((cp.sum(x) - 1) / cp.sum(cp.log1p(x))), [x >= 0, x <= 5]))


def test_qcp_turns_no_ratio_into_an_error():
    x, w, Q = cp.Variable(), cp.Variable(3, nonneg=True), np.diag([1.0, 2, 3])
    peak = cp.Problem(cp.Maximize(cp.sqrt(x) / cp.exp(x)))
    assert solve(peak, qcp=True, low=0, high=1) == pytest.approx((2 * np.e) ** -0.5)
    problem = cp.Problem(cp.Maximize(cp.sum(w) / cp.quad_form(w, Q)), [cp.sum(w) == 1])
    assert solve(problem, qcp=True) == pytest.approx(1 + 1 / 2 + 1 / 3)


@pytest.mark.parametrize("least", [0, 1])
def test_a_denominator_that_is_negative_only_at_points_that_do_not_count(least):
    z = cp.Variable(2, boolean=True)
    ratio = (least + z[0] + 0.5 * z[1]) / (4 * z[0] + 3 * z[1] - 2)
    problem = cp.Problem(cp.Maximize(ratio), [2 * cp.sum(z) >= least])
    assert solve(problem) == pytest.approx(least + 0.5)


def test_a_gain_in_the_denominator_may_be_a_loss_elsewhere():
    R, w = np.random.default_rng(0).normal(0, 0.1, (60, 3)), cp.Variable(3, nonneg=True)
    gain, tail = np.array([0.05, 0.03, -0.01]) @ w, cp.sum_largest(-R @ w, 6) / 6
    expected = cp.Problem(cp.Minimize(tail), [gain == 1]).solve(solver="HIGHS")
    assert solve(cp.Problem(cp.Minimize(tail / gain), [cp.sum(w) == 1])) == pytest.approx(expected)


@pytest.mark.parametrize("weight", [1e11, 1e13])
def test_a_penalty_on_a_count_that_is_met_but_for_rounding(weight):
    """0.1 + 0.1 + 0.1 is more than 0.3."""
    x, held = cp.Variable(4, nonneg=True), cp.Variable(4, boolean=True)
    gains, excess = np.array([4.0, 3.0, 2.0, 1.0]), cp.pos(np.full(4, 0.1) @ held - 0.3)
    ratio = cp.Maximize((gains @ x - weight * excess) / cp.norm(x))
    problem = cp.Problem(ratio, [cp.sum(x) == 1, x <= held])
    assert solve(problem, mip_gap=0) == pytest.approx(np.linalg.norm(gains[:3]), rel=1e-6)
