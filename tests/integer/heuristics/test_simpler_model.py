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
