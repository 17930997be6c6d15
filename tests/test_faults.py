"""Small models that once got a wrong answer. Each stands for a kind of fault."""

import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp import frontier
from tests.support import solve

MIXING = np.array([[1, 2, -1], [2, -1, 1]])


def near(value):
    return pytest.approx(value, rel=2e-4, abs=1e-6)


def assert_least(cost, rows, expected):
    problem = cp.Problem(cp.Minimize(cost), rows)
    assert solve(problem) == near(expected)
    assert problem.status == cp.OPTIMAL
    assert max(np.max(row.violation()) for row in rows) <= 1e-6


def portfolio(seed, n=5, specific=(0.05, 0.3), means=lambda rng, n: rng.uniform(-0.1, 0.2, n)):
    """The weights, their deviation under two factors, and their mean return."""
    rng, w = np.random.default_rng(seed), cp.Variable(n)
    exposures = rng.normal(0, 0.1, (2, n)) @ w
    own = cp.multiply(rng.uniform(*specific, n), w)
    return w, cp.norm(cp.hstack([exposures, own])), means(rng, n) @ w


def binaries(n=5):
    return cp.Variable(n, boolean=True)


# Presolve


def test_a_cost_on_one_of_two_defined_variables_is_kept():
    x, y = cp.Variable(3, nonneg=True), cp.Variable(2)
    assert_least(cp.sum_squares(y) - 3 * y[0], [y == MIXING @ x, cp.sum(x) == 1], -2.25)


def test_a_cost_on_one_of_two_epigraph_variables_is_kept():
    x, top = cp.Variable(3, nonneg=True), cp.Variable(2)
    assert_least(top[0], [MIXING @ x + cp.norm(x) <= top, top[1] <= 2, cp.sum(x) == 1], 0.0)


def test_a_budget_that_rounds_below_zero_is_feasible():
    x, left = cp.Variable(2, nonneg=True), 1 - 0.9 - 0.1
    assert left < 0
    assert_least(cp.norm(x - 1), [x[0] <= left], 1.0)


def test_a_big_m_does_not_excuse_crossed_bounds():
    x, one = cp.Variable(2), cp.Variable()
    rows = [one == 1, x <= 1e9 * one, x[0] >= 1, x[0] <= 1 - 0.05 * one]
    assert solve(problem := cp.Problem(cp.Minimize(cp.norm(x)), rows)) == np.inf
    assert problem.status == cp.INFEASIBLE


# The tree, on data of unit scale


def test_switched_dynamics():
    steps, cosine, sine = 10, np.cos(np.pi / 3), np.sin(np.pi / 3)
    left = 0.8 * np.array([[cosine, -sine], [sine, cosine]])
    state, push, is_right = cp.Variable((steps + 1, 2)), cp.Variable(steps), binaries(steps)
    rows, cost = [state[0] == [0, 0.3], cp.abs(push) <= 1, cp.abs(state) <= 10], 0
    for k in range(steps):
        now, then, side = state[k], state[k + 1], is_right[k]
        rows += [now[0] <= 10 * side, now[0] >= -10 * (1 - side)]
        for turn, waiver in ((left, 1 - side), (left.T, side)):
            rows.append(cp.abs(then - turn @ now - np.array([0, 1.0]) * push[k]) <= 30 * waiver)
        cost += cp.sum_squares(then - np.array([1, 0])) + 0.1 * cp.square(push[k])
    assert_least(cost, rows, 5.027380)


@pytest.mark.parametrize(
    ("variant", "expected"),
    [("exactly four", -0.0164134), ("a rebate", -0.0564134), ("no cash", -0.0164134)],
)
def test_trade_sizes_that_are_variables_of_their_own(variant, expected):
    w, risk, gain = portfolio(19, specific=(0.1, 0.3), means=lambda rng, n: rng.uniform(0, 0.2, n))
    size, held, traded = cp.Variable(5, nonneg=True), binaries(), binaries()
    cash, trades = 0 if variant == "no cash" else cp.Variable(nonneg=True), cp.sum(traded)
    rows = [w >= 0, cp.sum(w) + cash == 1, w <= held, cp.sum(held) <= 4]
    rows += [size >= w - 0.2, size >= 0.2 - w, size <= traded]
    rows.append(trades == 4 if variant == "exactly four" else trades <= 4)
    fees = 0.002 * cp.sum(size) - 0.01 * (variant == "a rebate") * trades
    assert_least(fees - 0.01 * cash + risk - gain, rows, expected)


def test_a_relaxation_whose_optimum_is_zero():
    w, risk, gain = portfolio(18, means=lambda rng, n: rng.normal(0, 0.1, n))
    up, down = binaries(), binaries()
    rows = [w <= up - 0.1 * down, w >= 0.1 * up - down, up + down <= 1, cp.sum(up + down) >= 1]
    assert_least(risk + cp.sum_squares(w) - 0.2 * gain, rows, 0.0253862)


def test_a_few_shares_on_top_of_a_million():
    rng, change = np.random.default_rng(1), cp.Variable(10, integer=True) - 1e6
    factors, specific = rng.normal(size=(3, 10)), rng.uniform(0.5, 1, 10)
    spent, miss = rng.uniform(20, 200, 10) @ change, change - rng.uniform(-3, 3, 10)
    risk = cp.norm(cp.hstack([factors @ miss, cp.multiply(specific, miss)]))
    assert_least(spent + risk, [spent >= 10, change >= -5, change <= 5], 12.131636)


# Big M, where the variables' own bounds make M = 2 enough


def test_a_big_m_above_a_free_allowance():
    (w, risk, gain), held, free = portfolio(0), binaries(), 0.05 * (np.arange(5) < 2)
    rows = [cp.sum(w) == 1, w <= 1, w >= 0, w <= free + 1e6 * held, cp.sum(held) <= 2]
    assert_least(risk - gain, rows, -0.0304096)


def test_a_big_m_on_an_absolute_value():
    w, risk, gain = portfolio(1, 8, (0.1, 0.3), lambda rng, n: rng.uniform(-0.3, 0.2, n))
    held = binaries(8)
    rows = [cp.sum(w) == 1, w >= -0.05, w <= 1, cp.abs(w) <= 1e12 * held, cp.sum(held) <= 5]
    assert_least(risk - gain, rows, -0.1170719)


@pytest.mark.parametrize(("seed", "big", "expected"), [(9, 1e6, -0.00438520), (0, 1e9, -0.0247201)])
def test_a_big_m_on_long_and_short_positions(seed, big, expected):
    (w, risk, gain), up, down = portfolio(seed), binaries(), binaries()
    rows = [cp.sum(w) == 1, w <= 1, w >= -0.05]
    rows += [w <= big * up - 0.1 * down, w >= 0.1 * up - big * down]
    assert_least(risk - gain, [*rows, up + down <= 1, cp.sum(up + down) == 4], expected)


# Reading CVXPY


def test_a_parameter_in_the_threshold_of_huber_is_read_again():
    x, width = cp.Variable(), cp.Parameter(nonneg=True, value=0.425)
    problem = cp.Problem(cp.Minimize(x**2 + cp.huber(3 * x - 5, 2 * width + 0.15)), [x >= 0.5])
    solve(problem)
    width.value = 0.0
    assert solve(problem) == near(1.2775) and problem.status == cp.OPTIMAL


PICKLING = """
import pickle, sys
import cvxpy as cp, cvxpy_persp
gain, fee, floor = cp.Variable(), cp.Variable(nonneg=True), cp.Variable()
problem = cp.Problem(cp.Minimize(fee + cp.max(floor) - gain), [floor >= 3, gain <= 10])
pickle.dump(problem, sys.stdout.buffer)
"""
UNPICKLING = """
import pickle, sys
import cvxpy_persp
print(pickle.load(sys.stdin.buffer).solve(method="perspective"))
"""


def test_ids_of_an_unpickled_problem_collide_with_none():
    """Both processes are new, so that they count their ids from the same start."""
    passed = b""
    for script in (PICKLING, UNPICKLING):
        passed = subprocess.check_output([sys.executable, "-c", script], input=passed)
    assert float(passed) == near(-7.0)


def test_a_form_that_is_concave_up_to_rounding():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.quad_form(x, np.diag([-10, 1e-12]))), [x >= 1, x <= 2])
    assert solve(problem) == near(-10.0) and problem.status == cp.OPTIMAL


# The frontier

MEANS, DEVIATIONS = np.array([10.0, 7, 3]), np.diag([20.0, 10, 2])


def test_a_frontier_stops_at_a_second_limit_on_its_risk():
    w, limit = cp.Variable(3, nonneg=True), cp.Parameter(nonneg=True)
    rows = [cp.sum(w) == 1, *(cp.norm(DEVIATIONS @ w) <= most for most in (limit, 8))]
    curve = frontier(cp.Problem(cp.Maximize(MEANS @ w), rows), limit)
    assert pickle.loads(pickle.dumps(curve)).value(15.0) == near(7.249643)


def test_a_frontier_in_the_weight_of_a_norm_keeps_its_square():
    w, omega = cp.Variable(3, nonneg=True), cp.Parameter(nonneg=True)
    spread = DEVIATIONS @ w
    gain = MEANS @ w - omega * cp.norm(spread) - 0.3 * cp.sum_squares(spread)
    curve = frontier(cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1]), omega)
    assert curve.value(0.5) == near(1.259031)


@pytest.mark.parametrize("notional", [1, 1e7, 1e10])
def test_terms_that_cancel_do_not_widen_the_gap(notional):
    rng = np.random.default_rng(1)
    target, fee = rng.uniform(0, 1, 6), rng.uniform(0.05, 0.2, 6)
    x, z = cp.Variable(6, nonneg=True), cp.Variable(6, boolean=True)
    sold, bought = cp.Variable(bounds=[notional, 2 * notional]), cp.Variable()
    rows = [x <= z, cp.sum(x) == 1, cp.sum(z) <= 3, bought >= sold + fee @ z]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) + bought - sold), rows)
    assert solve(problem) == pytest.approx(1.1289035, rel=1e-4)


@pytest.mark.parametrize("dust", [-1e-17, -1e-13, -1e-11])
def test_dust_in_yesterdays_holdings_forces_no_trade(dust):
    before, w, z = np.r_[0.5, 0.5, [dust] * 6], cp.Variable(8), cp.Variable(8, boolean=True)
    rows = [w >= 0, cp.sum(w) == 1, cp.abs(w - before) <= z, cp.sum(z) <= 4]
    assert solve(cp.Problem(cp.Minimize(cp.sum_squares(w)), rows)) == pytest.approx(0.25)


@pytest.mark.parametrize("penalty", [1e6, 1e10])
@pytest.mark.parametrize("charge", [cp.sum, cp.sum_squares])
def test_a_penalty_that_is_not_paid_does_not_widen_the_gap(charge, penalty):
    rng = np.random.default_rng(0)
    factors, specific = 0.005 * rng.normal(size=(4, 20)), rng.uniform(0.005, 0.02, 20)
    w, over = cp.Variable(20, nonneg=True), cp.Variable(20, nonneg=True)
    z = cp.Variable(20, boolean=True)
    variance = cp.sum_squares(cp.hstack([factors @ w, cp.multiply(specific, w)]))
    rows = [w <= z, cp.sum(w) == 1, cp.sum(z) <= 4]
    hard = solve(cp.Problem(cp.Minimize(variance), [*rows, w <= 0.4]))
    soft = cp.Problem(cp.Minimize(variance + penalty * charge(over)), [*rows, w <= 0.4 + over])
    assert solve(soft) == pytest.approx(hard, rel=2e-4)
