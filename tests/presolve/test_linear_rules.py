"""Singleton rows, fixed columns, doubletons and defined columns."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from tests.presolve.conditions import reduced, shape
from tests.support import assert_matches_clarabel, long_only, market, solve

MEAN, L = market()
N = len(MEAN)


def portfolio(x, *constraints):
    return cp.Problem(cp.Maximize(MEAN @ x - cp.norm(L @ x)), [cp.sum(x) == 1, *constraints])


def test_singleton_rows_become_bounds_and_the_tightest_gets_the_multiplier():
    x = cp.Variable(N)
    problem = portfolio(x, x >= 0, 3 * x <= 0.6, np.eye(N) @ x <= 0.1, x[0] + x[1] - x[1] >= 0.09)
    model = reduced(problem)
    assert shape(model) == (1, N)
    assert (model.polyhedron.hi == 0.1).all() and model.polyhedron.lo[0] == 0.09
    assert_matches_clarabel(problem)


@pytest.mark.parametrize(("side", "status"), [(0.0, "optimal"), (-1e-6, "infeasible")])
def test_an_empty_row_holds_or_cannot(side, status):
    x = cp.Variable(N)
    problem = portfolio(x, x >= 0, x[0] - x[0] <= side, cp.sum(x[:3]) <= np.inf)
    solve(problem)
    assert problem.status == status


def test_fixed_columns_leave_dense_blocks_and_rows_and_may_fix_others():
    x = cp.Variable(N)
    problem = portfolio(x, x[0] == 0.1, x[1] == 0.2, cp.sum(x[:3]) == 0.35, x[3:] >= 0)
    model = reduced(problem)
    assert shape(model) == (1, N - 3) and model.risk.dense.shape == (len(L), N - 3)
    assert_matches_clarabel(problem)


def test_rounding_in_moved_terms_is_not_infeasibility():
    x = cp.Variable(4, bounds=[0, np.array([1e7, 1e7, 1e-3, 1])])
    rows = [x[0] == 1e6 + 0.1, x[1] == 0.2, cp.sum(x[:3]) == 1e6 + 0.301, x[0] - x[1] == 1e6 - 0.1]
    assert solve(cp.Problem(cp.Minimize(cp.norm(x[2:])), rows)) == pytest.approx(1e-3)


def test_a_limit_that_rounds_to_just_below_zero_is_zero():
    x, y = cp.Variable(2), cp.Variable(2)
    rows = [y == np.array([0.1, 0.2]), cp.norm(x - 1) + cp.sum(y) <= 0.3]
    assert solve(cp.Problem(cp.Minimize(cp.sum(x)), rows)) == pytest.approx(2)


def test_an_integer_fixed_at_a_fraction_is_infeasible():
    z, x = cp.Variable(integer=True), cp.Variable()
    assert solve(cp.Problem(cp.Minimize(cp.square(x - z)), [2 * z == 1])) == np.inf


def test_a_doubleton_removes_the_variable_outside_the_risk_and_keeps_its_bounds():
    x, trade = cp.Variable(N), cp.Variable(N, bounds=[-0.05, 0.02])
    problem = portfolio(x, x == 1 / N + trade)
    model = reduced(problem)
    assert shape(model) == (1, N) and not model.risk.offset.any()
    np.testing.assert_allclose(model.polyhedron.hi, 1 / N + 0.02)
    assert_matches_clarabel(problem)


def test_of_a_continuous_variable_and_a_binary_the_continuous_one_goes():
    x, z = cp.Variable(N), cp.Variable(N, boolean=True)
    problem = portfolio(x, 4 * x == z)
    model, _ = PerspectiveReduction().apply(problem)
    assert shape(model) == (1, N) and len(model.integer) == N
    np.testing.assert_allclose(model.risk.dense, L / 4)
    solve(problem)
    assert z.value.sum() == 4 and (4 * x.value == z.value).all()


def test_a_chain_of_doubletons_collapses():
    x = cp.Variable(200)
    problem = cp.Problem(cp.Minimize(cp.norm(x - np.sin(np.arange(200)))), [cp.diff(x) == 0.01])
    assert shape(reduced(problem)) == (0, 1)


def test_a_doubleton_that_would_lose_digits_stays():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.norm(x)), [x[0] + 1e-9 * x[1] == 1])
    assert shape(reduced(problem)) == (1, 2)


def test_exposures_defined_by_equalities_become_dense_rows_of_the_risk():
    x, y = cp.Variable(N), cp.Variable(5)
    variance = cp.sum_squares(y) + 1e-3 * cp.sum_squares(x)
    problem = cp.Problem(cp.Maximize(MEAN @ x - 50 * variance), [y == L[:5] @ x, *long_only(x)])
    model = reduced(problem)
    assert shape(model) == (1, N)
    assert (len(model.risk.dense), len(model.risk.diagonal_column)) == (5, N)
    assert_matches_clarabel(problem)


def test_a_head_defined_by_an_equality_leaves_a_chance_constraint():
    x, t = cp.Variable(N), cp.Variable(nonneg=True)
    rows = [t == MEAN @ x + 0.01, cp.SOC(t, L @ x), *long_only(x)]
    problem = cp.Problem(cp.Maximize(np.linspace(0, 1, N) @ x), rows)
    model = reduced(problem)
    assert shape(model) == (2, N + 1) and model.epigraph == N
    assert_matches_clarabel(problem)


def test_neither_a_budget_nor_a_recurrence_nor_huber_defines_a_variable():
    x, state = cp.Variable(N), cp.Variable(30)
    steps = [state[2:] == 0.5 * state[1:-1] + 0.3 * state[:-2] + 1]
    for objective, rows in (
        (cp.norm(x - MEAN), [cp.sum(x) == 1]),
        (cp.norm(state), steps),
        (cp.sum(cp.huber(100 * L @ x - 1, 0.5)), []),
    ):
        risk = reduced(cp.Problem(cp.Minimize(objective), rows)).risk
        assert risk.coupling_rows == 0


def test_rows_that_a_costless_variable_can_always_satisfy_go():
    x, top, floor = cp.Variable(N), cp.Variable(nonneg=True), cp.Variable()
    rows = [cp.abs(x) <= top, cp.norm(x) <= top - floor, floor <= x - 1, x >= 0]
    model = reduced(portfolio(x, *rows))
    assert shape(model) == (1, N) and model.risks.count == 1
