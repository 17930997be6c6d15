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


def beside_a_budget(kind, dollars):
    """A fit in units of one, and a budget with which it shares at most a few binaries."""
    rng, on, funds = np.random.default_rng(0), cp.Variable(12, boolean=True), cp.Variable(3)
    A, x = rng.normal(size=(14, 12)), cp.Variable(12, integer=kind == "lots")
    b = A @ rng.uniform(0, 1, 12)
    rows = [funds >= 0, cp.sum(funds) == dollars, funds <= 0.8 * dollars * on[:3]]
    cost, more = {
        "subset": (cp.sum_squares(A @ x - b), [cp.abs(x) <= 3 * on, cp.sum(on) <= 4]),
        "lots": (cp.sum_squares(A @ x - 3 * b), []),
        "linear": (cp.norm1(A @ on - b), []),
    }[kind]
    return cp.Problem(cp.Minimize(cost), rows + more)


@pytest.mark.parametrize("kind", ["subset", "lots", "linear"])
@pytest.mark.parametrize("dollars", [1e6, 1e10])
def test_a_large_budget_elsewhere_closes_no_gap(kind, dollars):
    expected = solve(beside_a_budget(kind, 1.0), threads=1)
    value = solve(problem := beside_a_budget(kind, dollars), threads=1)
    assert problem.status == cp.OPTIMAL and value == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("dollars", [1e10, 1e11])
def test_a_cone_that_is_switched_off_proves_no_vast_point_optimal(dollars):
    on, (x, t, funds) = cp.Variable(3, boolean=True), (cp.Variable(3, nonneg=True) for _ in "xtf")
    rows = [cp.quad_over_lin(x[i], on[i]) <= t[i] for i in range(3)]
    rows += [cp.sum(x) >= 4, cp.sum(on) <= 2, cp.sum(funds) == dollars, funds[0] <= dollars * on[0]]
    rows += [funds[0] + 2 * funds[1] >= dollars / 2, funds[2] - funds[0] >= dollars / 9]
    cost = np.array([1.3, 1.2, 1.4]) @ t + np.array([3.7, 1.0, 1.2]) @ on
    value = solve(problem := cp.Problem(cp.Minimize(cost), rows), threads=1)
    assert problem.status == cp.OPTIMAL and value == pytest.approx(12.53846, rel=2e-4)
