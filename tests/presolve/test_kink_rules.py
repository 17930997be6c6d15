"""Kinks as column costs, as bounds and rows, or as columns of their own."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from tests.presolve.conditions import reduced, shape
from tests.support import assert_matches_clarabel, market

MEAN, L = market()
N, HELD, S = len(MEAN), np.linspace(0.02, 0.15, len(MEAN)), np.kron(np.eye(3), np.ones(4))


def problem_with(x, cost=0, *constraints):
    objective = cp.Maximize(MEAN @ x - 0.3 * cp.norm(L @ x) - 0.002 * cost)
    return cp.Problem(objective, [cp.sum(x) == 1, x >= -0.2, x <= 0.5, *constraints])


COLUMN_COSTS = {
    "norm1": (lambda x: cp.norm1(x - HELD), N),
    "scaled abs": (lambda x: HELD @ cp.abs(0.1 - 3 * x), N),
    "pos and neg": (lambda x: cp.sum(cp.pos(x - 0.1) + 2 * cp.neg(x)), 2 * N),
    "two slopes": (lambda x: cp.sum(cp.maximum(2 * (x - HELD), HELD - x)), N),
    "minimum": (lambda x: -cp.sum(cp.minimum(x, 0.1, 3 * x + 0.1)), 2 * N),
    "hidden pieces": (lambda x: cp.sum(cp.maximum(x, -1, 0.5 * x - 9, x - 1, -x)), 3 * N),
    "impact": (lambda x: cp.sum((2 * cp.abs(x - HELD)) ** 1.5), N),
    "one-sided impact": (lambda x: cp.sum(cp.neg(x - HELD) ** 1.5), N),
}


@pytest.mark.parametrize("name", COLUMN_COSTS)
def test_terms_of_one_variable_add_no_rows_and_no_columns(name):
    x, (term, count) = cp.Variable(N), COLUMN_COSTS[name]
    model = reduced(problem_with(x, term(x)))
    assert shape(model) == (1, N) and model.costs.count == count
    x.value = np.full(N, 1 / N)
    limited = reduced(problem_with(x, 0, term(x) <= term(x).value))
    assert shape(limited) == (2, N) and len(limited.costs.shares[0]) == count


@pytest.mark.parametrize(
    ("constraint", "rows"),
    [
        (lambda x: cp.abs(x - HELD) <= 0.03, 1),
        (lambda x: cp.pos(x - HELD) <= 0.03, 1),
        (lambda x: cp.pos(L[:3] @ x) <= 0.001, 4),
        (lambda x: cp.abs(S @ x - 0.3) <= 0.04, 7),
        (lambda x: cp.abs(x[1:] - HELD[1:]) - 0.5 * x[0] <= 0, 2 * N - 1),
    ],
)
def test_a_lone_kink_is_two_linear_rows(constraint, rows):
    x = cp.Variable(N)
    problem = problem_with(x, 0, constraint(x))
    model = reduced(problem)
    assert shape(model) == (rows, N) and model.costs.count == 0
    assert_matches_clarabel(problem)


@pytest.mark.parametrize(("atom", "columns", "equalities"), [(cp.abs, 2, 4), (cp.pos, 1, 1)])
def test_a_kink_of_several_variables_takes_one_row(atom, columns, equalities):
    x = cp.Variable(N)
    p = reduced(problem_with(x, cp.sum(atom(S @ x - 0.3)))).polyhedron
    assert p.matrix.csr.shape == (4, N + 3 * columns) and (p.lo[N:] == 0).all()
    assert np.count_nonzero(p.row_lo == p.row_hi) == equalities


def test_a_power_of_several_variables_is_a_cost_on_a_new_column():
    x = cp.Variable(N)
    model = reduced(problem_with(x, cp.sum(cp.abs(S @ x - 0.3) ** 1.5)))
    assert shape(model) == (4, N + 3) and model.costs.column.tolist() == [N, N + 1, N + 2]


def test_a_kink_inside_a_cone_is_a_column():
    x = cp.Variable(N)
    model = reduced(problem_with(x, cp.norm(cp.neg(x - HELD))))
    assert shape(model) == (1 + N, 2 * N) and model.costs.count == 0


def test_an_atom_that_the_bounds_make_linear_goes_whole_or_not_at_all():
    x = cp.Variable(N)
    model = reduced(problem_with(x, cp.norm(cp.hstack([HELD @ cp.abs(x), cp.pos(x[0])])), x >= 0))
    assert shape(model) == (1, N) and model.costs.count == 0
    some = reduced(problem_with(x, cp.norm1(x - HELD * (HELD > 0.1)), x >= 0))
    assert some.costs.count == N


def test_a_kink_written_with_an_epigraph_variable_is_a_column_cost():
    x, size = cp.Variable(N), cp.Variable(N)
    model = reduced(problem_with(x, cp.sum(size), cp.abs(x - HELD) <= size))
    assert shape(model) == (1, N) and model.costs.count == N


def test_a_big_m_on_a_kink_leaves_plain_rows():
    x, z = cp.Variable(N), cp.Variable(N, boolean=True)
    model, _ = PerspectiveReduction().apply(problem_with(x, cp.sum(z), cp.abs(x - HELD) <= z))
    assert shape(model) == (1 + 2 * N, 2 * N) and model.costs.count == 0


def test_terms_of_one_expression_share_one_new_column():
    x = cp.Variable(N)
    trade = cp.diff(x)
    cost = cp.sum(cp.abs(trade) ** 1.5) + cp.sum(cp.pos(-3 * trade))
    problem = problem_with(x, cost, cp.norm1(cp.diff(x)) <= 0.5, cp.abs(trade) <= 0.1)
    model = reduced(problem)
    assert shape(model) == (2 + (N - 1), 2 * N - 1) and model.costs.count == 3 * (N - 1)
    assert (model.polyhedron.hi[N:] == 0.1).all()


def test_abs_inside_a_square_is_nothing():
    x = cp.Variable(N)
    assert shape(reduced(problem_with(x, cp.sum((2 * cp.abs(x - HELD)) ** 2)))) == (1, N)


@pytest.mark.parametrize("far", [1e30, np.inf])
def test_a_kink_at_infinity_is_none(far):
    x = cp.Variable(2)
    cost = cp.sum_squares(x + 3) + cp.sum(cp.neg(x + np.array([far, 1])))
    assert cp.Problem(cp.Minimize(cost)).solve(method="perspective") == pytest.approx(1.75)


@pytest.mark.parametrize(
    "floors",
    [
        lambda k, x: [k >= x - HELD, k >= HELD - x],
        lambda k, x: [2 * k >= x - HELD, k >= 0.01],
        lambda k, x: [k >= 3 * x, 0.5 * k >= 0.1 - x, k <= 0.6],
    ],
)
def test_a_variable_above_two_lines_is_a_kink(floors):
    x, k = cp.Variable(N), cp.Variable(N)
    problem = problem_with(x, cp.sum(k), *floors(k, x), cp.sum(k) <= 3.2)
    model = reduced(problem)
    assert model.n == N and model.costs.count >= N
    assert_matches_clarabel(problem)
