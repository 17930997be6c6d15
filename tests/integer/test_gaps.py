"""`optimal` means that the reported gap is closed, relative or absolute."""

import functools

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import families
from benchmarks.gallery import INTEGER
from tests.support import solve, stats


def knapsack():
    rng, x = np.random.default_rng(0), cp.Variable(30, boolean=True)
    sizes = rng.uniform(1, 9, (4, 30))
    prizes = sizes.mean(axis=0) + rng.uniform(0, 1, 30)
    return cp.Problem(cp.Maximize(prizes @ x), [sizes @ x <= 50])


MODELS = {
    "hull": lambda: INTEGER["round_lots"](1, 15),
    "simplex": lambda: families.cardinality(60, 40, 0.5).problem(4, integer=True),
    "cuts": lambda: INTEGER["projects"](0, 30),
    "highs": knapsack,
}


def shifted(name, constant=0.0, inside=False):
    """As a minimisation. The constant may also be the cost of a variable that rows hold at 1."""
    problem, one = MODELS[name](), cp.Variable(2, nonneg=True)
    cost = problem.objective.expr * (1 if isinstance(problem.objective, cp.Minimize) else -1)
    if inside:
        rows = [*problem.constraints, one[0] + 2 * one[1] >= 1, one[0] + one[1] <= 1, one[1] <= 0]
        return cp.Problem(cp.Minimize(cost + constant * one[0]), rows)
    return cp.Problem(cp.Minimize(cost + constant), problem.constraints)


@functools.cache
def exactly(name):
    """The optimum, and the nodes that it takes."""
    return solve(problem := shifted(name), mip_gap=0, threads=1), stats(problem).nodes


@pytest.mark.parametrize("name", MODELS)
def test_an_absolute_gap_bounds_the_error_and_saves_nodes(name):
    (best, nodes), problem = exactly(name), shifted(name)
    allowed = 0.1 * abs(best)
    value = solve(problem, mip_gap=0, mip_abs_gap=allowed, threads=1)
    assert problem.status == cp.OPTIMAL and stats(problem).nodes < nodes
    assert value - allowed <= stats(problem).bound <= best + 1e-9 * abs(best)


@pytest.mark.parametrize("name", MODELS)
def test_an_absolute_gap_holds_under_a_large_constant(name):
    best = exactly(name)[0]
    allowed, constant = 1e-3 * abs(best), 1e7 * abs(best)
    value = solve(problem := shifted(name, constant), mip_gap=0, mip_abs_gap=allowed, threads=1)
    assert problem.status == cp.OPTIMAL
    assert value - stats(problem).bound <= allowed and value - constant <= best + allowed


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.parametrize("times", [-1e9, -1e3, 0.99, 1.01, 1e3, 1e9])
def test_the_reported_gap_is_closed_whatever_the_constant(name, inside, times):
    """A constant near the optimum's negative leaves a small value, which the gap is relative to."""
    best = exactly(name)[0]
    problem, expected = shifted(name, -times * best, inside), (1 - times) * best
    value, found = solve(problem, mip_gap=1e-3, threads=1), stats(problem)
    assert problem.status == cp.OPTIMAL and found.gap <= 1e-3
    assert found.gap == pytest.approx((value - found.bound) / abs(value), abs=1e-12)
    assert value == pytest.approx(problem.objective.value, rel=1e-9)
    assert found.bound <= expected + 1e-7 * abs(best) + 1e-14 * abs(expected)


@pytest.mark.parametrize("wrong", [-1e-3, "small", np.nan])
def test_an_absolute_gap_must_be_a_nonnegative_number(wrong):
    with pytest.raises(Exception, match="mip_abs_gap must be a nonnegative number"):
        solve(knapsack(), mip_abs_gap=wrong)
