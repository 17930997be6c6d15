"""Column costs as rows, cones and segments."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp.check.of_model import residuals
from cvxpy_persp.continuous.routing import ContinuousRoute
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.presolve import lowering
from tests.support import clarabel, market, model_of, solve, stats


def rebalance(power=1.0, before=None):
    mean, root = market()
    x = cp.Variable(len(mean), bounds=[-0.3, 0.4])
    trade = x - (np.linspace(-0.5, 0.5, len(mean)) if before is None else before)
    costs = 0.004 * cp.sum(cp.abs(trade) ** power) + 0.002 * cp.sum(cp.neg(x))
    rows = [cp.sum(x) == 1, cp.norm1(x) <= 1.6, cp.sum(cp.pos(trade)) <= 1.7]
    return cp.Problem(cp.Minimize(cp.norm(root @ x) - 3 * mean @ x + costs), rows)


@pytest.mark.parametrize(
    ("lower", "power"),
    [(lowering.with_segments, 1.0), (lowering.with_epigraphs, 1.0), (lowering.with_epigraphs, 1.5)],
)
def test_the_solution_carries_back(lower, power):
    model = model_of(rebalance(power))
    form = lower(model)
    assert model.costs.count and not form.model.costs.count
    result = form.undo(ContinuousRoute().solve(form.model, Monitor()))
    assert model.objective(result.x) + model.offset == pytest.approx(clarabel(rebalance(power)))
    assert result.bound == pytest.approx(model.objective(result.x))
    assert residuals(model, result.x, result.duals).worst < 1e-6


def test_new_holdings_leave_the_matrices_alone():
    before = cp.Parameter(12, value=np.linspace(0.01, 0.1, 12))
    problem = rebalance(before=before)
    solve(problem, qp_solver="simplex")
    cold = stats(problem).pivots
    before.value = 1.001 * before.value
    assert solve(problem, qp_solver="simplex") == pytest.approx(clarabel(problem))
    assert stats(problem).pivots <= cold / 5


def test_an_entry_that_stays_on_its_kink_costs_no_pivot():
    w, a = cp.Variable(8000), np.random.default_rng(0).standard_normal(8000)
    problem = cp.Problem(cp.Maximize(a @ w - 5 * cp.norm(w)), [cp.norm1(w) <= 1])
    solve(problem, qp_solver="simplex")
    assert stats(problem).pivots <= 2 * np.count_nonzero(w.value) < 400


def test_very_many_kinks_of_one_variable_take_little_memory():
    points, x = np.random.default_rng(0).normal(size=2501), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.norm1(x - points)), [cp.sum(cp.pos(x - points)) <= 1e4])
    model = model_of(problem)
    tracemalloc.start()
    lowering.with_segments(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    solve(problem, qp_solver="simplex")
    assert peak < 5e6 and x.value == pytest.approx(np.median(points))
