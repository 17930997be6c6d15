"""A rebalance with an awkward term has a point before its root is solved."""

import math

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.gallery import desk
from tests.support import solve, stats

TERMS = {
    "largest holdings": lambda w: cp.sum_largest(w, 10),
    "huber": lambda w: cp.sum(cp.huber(w - 0.01, 0.005)),
    "a 3-norm": lambda w: cp.pnorm(w, 3),
}


def rebalance_with(term):
    plain = desk.rebalance(0, ("names", "trades"), "variance", False, n=150)
    w = next(v for v in plain.variables() if v.name() == "w")
    return cp.Problem(cp.Maximize(plain.objective.expr - 0.01 * term(w)), plain.constraints)


@pytest.mark.filterwarnings("ignore:.*approximated")
@pytest.mark.parametrize("term", TERMS)
def test_the_first_point_comes_before_any_bound(term):
    problem = rebalance_with(TERMS[term])
    solve(problem, callback=lambda now: math.isfinite(now.value))
    first = stats(problem).history[0]
    assert math.isfinite(first.value) and first.bound == math.inf
    assert max(np.max(c.violation()) for c in problem.constraints) < 1e-8


def test_with_a_smooth_cost_a_search_of_one_node_has_a_point():
    problem = rebalance_with(lambda w: cp.sum(cp.abs(w) ** (5 / 3)))
    assert math.isfinite(solve(problem, node_limit=1))
    assert max(np.max(c.violation()) for c in problem.constraints) < 1e-8


def limited(most):
    plain = desk.rebalance(0, ("names", "lots"), "variance", False, n=150)
    w = next(v for v in plain.variables() if v.name() == "w")
    return plain, cp.Problem(plain.objective, [*plain.constraints, cp.sum_largest(w, 10) <= most])


def test_a_limit_on_the_largest_holdings_that_is_slack_changes_nothing():
    plain, problem = limited(0.6)
    expected = solve(plain, threads=1, mip_gap=1e-3)
    assert solve(problem, threads=1, mip_gap=1e-3) == pytest.approx(expected, rel=1e-3)
    assert problem.status == cp.OPTIMAL and stats(problem).qp_solver == "newton"
    assert stats(problem).bound >= expected


def test_one_that_binds_has_a_point_and_a_bound_before_the_root():
    plain, problem = limited(0.17)
    solve(problem, threads=1, callback=lambda now: math.isfinite(now.value))
    assert max(np.max(c.violation()) for c in problem.constraints) < 1e-8
    value, bound = problem.value, stats(problem).bound
    assert value < solve(plain, threads=1, mip_gap=1e-3) <= bound < math.inf


def test_a_variable_that_reaches_a_row_through_a_kink_voids_that_row():
    rng, n = np.random.default_rng(0), 110
    w, z, cap = cp.Variable(n, nonneg=True), cp.Variable(n, boolean=True), cp.Variable()
    held, mean = np.append(np.full(10, 0.1), np.zeros(n - 10)), rng.uniform(0, 0.1, n)
    gain = cp.Maximize(mean @ w - cp.sum_squares(cp.multiply(rng.uniform(0.1, 0.3, n), w)))
    rows = [cp.sum(w) == 1, w <= z, cp.sum(z) <= 10, w <= cap]
    problem = cp.Problem(gain, [*rows, cp.norm1(w - held) + cp.abs(cap - 0.2) <= 0.6])
    value = solve(problem, threads=1, mip_gap=1e-3)
    bound, at_rest = stats(problem).bound, [cap == 0.2, cp.norm1(w - held) <= 0.6]
    restricted = solve(cp.Problem(gain, rows + at_rest), threads=1)
    assert bound >= restricted - 1e-9 and value >= restricted * (1 - 1e-3)
