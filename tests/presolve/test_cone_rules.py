"""Idle terms, epigraphs, nested norms, sums of squares, rotated cones and proportional risks."""

import cvxpy as cp
import numpy as np
import pytest

from tests.presolve.conditions import reduced, shape
from tests.support import assert_matches_clarabel, long_only, market

MEAN, L = market()
N, ROOT = len(MEAN), np.linalg.cholesky(L.T @ L).T


def uses(model):
    """(risks, how many have a weight, a constant limit, a head)"""
    risks = model.risks
    flags = risks.omega + risks.gamma > 0, risks.sigma < np.inf, risks.epigraph >= 0
    return risks.count, *(int(own.sum()) for own in flags)


def modelled(cost, x, *constraints):
    return reduced(cp.Problem(cp.Minimize(cost - MEAN @ x), [*constraints, *long_only(x)]))


def test_a_cone_that_nothing_uses_vanishes_and_its_head_gets_a_value():
    x, g = cp.Variable(N), cp.Variable(3)
    cones = cp.SOC(g, cp.reshape(x, (4, 3), order="F"))
    model = modelled(cp.norm(L @ x) + 0 * cp.norm(x), x, cones)
    assert uses(model) == (1, 1, 0, 0) and shape(model) == (1, N)


def test_a_term_of_fixed_variables_is_a_constant_with_a_gradient():
    x, y = cp.Variable(N), cp.Variable(2)
    cost = cp.norm(L @ x) + cp.norm(y) + cp.sum(cp.abs(y) ** 1.5) + cp.norm1(y) + cp.sum_squares(y)
    problem = cp.Problem(cp.Minimize(cost), [y == [3, -4], *long_only(x)])
    model = reduced(problem)
    assert uses(model) == (1, 1, 0, 0) and model.costs.count == 0
    assert_matches_clarabel(problem)


def test_many_epigraph_variables_go_at_once():
    x, g = cp.Variable(N), cp.Variable(3, nonneg=True)
    cones = cp.SOC(g, cp.reshape(x, (3, 4), order="F"), axis=1)
    model = modelled(0.01 * cp.sum(g), x, cones, g[0] <= 0.1)
    assert uses(model) == (3, 3, 1, 0) and shape(model) == (1, N)


def test_a_variable_that_something_else_holds_up_stays():
    x, g = cp.Variable(N), cp.Variable()
    model = modelled(g, x, cp.norm(L @ x) <= g, cp.norm(x) / 10 <= g)
    assert uses(model) == (2, 0, 0, 2) and model.n == N + 3


def test_cones_that_hold_each_others_heads_do_not_end_inside_themselves():
    x, g, h = cp.Variable(N), cp.Variable(), cp.Variable()
    cones = cp.SOC(g, cp.hstack([h / 2, L @ x])), cp.SOC(h, cp.hstack([g / 2, x / 10]))
    assert modelled(g + h, x, *cones).risks.count == 2


def test_nested_norms_unfold_unless_they_are_shifted():
    x = cp.Variable(N)
    inner = cp.norm(cp.reshape(L @ x, (8, 5), order="F"), 2, axis=0)
    assert uses(modelled(cp.norm(cp.hstack([cp.norm(inner), cp.norm(x) / 10])), x)) == (1, 1, 0, 0)
    assert uses(modelled(cp.norm(inner + 0.01), x)) == (6, 1, 0, 5)


def test_the_squares_of_each_use_are_one_risk():
    x = cp.Variable(N)
    cost = np.linspace(0, 0.1, N) @ cp.square(x) + 3 * cp.sum_squares(L @ x)
    model = modelled(cost, x, cp.sum(cp.square(x)) + cp.square(x[0] - 0.2) <= 0.12)
    assert uses(model) == (2, 1, 1, 0) and model.risks.gamma.tolist() == [3, 0]


ROTATED = {
    "cone": lambda s, d, r: cp.SOC(s + d, cp.hstack([s - d, np.sqrt(2) * r])),
    "norm": lambda s, d, r: cp.norm(cp.hstack([np.sqrt(2) * r, d - s])) <= d + s,
    "quad_over_lin": lambda s, d, r: cp.quad_over_lin(r, d) <= 2 * s,
}


@pytest.mark.parametrize("spelling", ROTATED)
def test_rotated_cones_with_a_constant_side_are_one_square(spelling):
    x, s, d = cp.Variable(N), cp.Variable(N, nonneg=True), cp.Variable(N)
    cones = [ROTATED[spelling](s[j], d[j], x[j]) for j in range(N)]
    model = modelled(np.linspace(0.01, 0.1, N) @ s, x, d == 0.5, *cones)
    assert uses(model) == (1, 1, 0, 0) and shape(model) == (1, N)
    curvature = model.penalty.gamma * model.risk.diagonal_squares
    np.testing.assert_allclose(curvature, np.linspace(0.01, 0.1, N))


@pytest.mark.parametrize("spelling", ["cone", "norm"])
def test_a_rotated_cone_with_proportional_sides_is_a_norm(spelling):
    x, s, d = cp.Variable(N), cp.Variable(nonneg=True), cp.Variable()
    model = modelled(s, x, d == 8 * s, ROTATED[spelling](s, d, L @ x))
    assert uses(model) == (1, 1, 0, 0)
    np.testing.assert_allclose(model.penalty.omega * model.risk.dense, L / 4)


def test_a_perspective_stays_a_cone():
    x, s, z = cp.Variable(N), cp.Variable(), cp.Variable(bounds=[0, 1])
    model = modelled(s + 0.001 * z, x, ROTATED["cone"](s, z, x[0]), x[0] >= 0.01)
    assert uses(model) == (1, 0, 0, 1) and shape(model) == (2, N + 3)


def test_proportional_risks_are_one_however_they_are_written():
    x = cp.Variable(N)
    cost = 0.01 * cp.norm(3 * ROOT @ x) + cp.quad_form(x, L.T @ L)
    limit = cp.norm(L @ x) + 10 * cp.sum_squares(ROOT @ x) <= 0.023 + 10 * 0.023**2
    model = modelled(cost, x, limit, cp.norm(-2 * L @ x) <= MEAN @ x + 0.04)
    assert uses(model) == (1, 1, 1, 1)
    assert model.penalty == pytest.approx((0.01, 1 / 9, 3 * 0.023))


def test_a_norm_and_its_square_cannot_share_a_head():
    x = cp.Variable(N)
    rows = cp.norm(L @ x) <= MEAN @ x + 0.012, cp.sum_squares(L @ x) <= 0.005 * x[0]
    assert sorted(modelled(0, x, *rows).risks.power) == [1, 2]


def test_risks_that_differ_only_in_their_offsets_stay_apart():
    x, places = cp.Variable(2), np.array([[1.0, 0], [-1, 0], [0, 1], [1, 0]])
    problem = cp.Problem(cp.Minimize(sum(cp.norm(x - place) for place in places)))
    assert reduced(problem).risks.omega.tolist() == [2, 1, 1]


def test_merged_cones_share_the_multipliers_at_the_tip():
    x, g, h = cp.Variable(2), cp.Variable(), cp.Variable()
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    first, second = cp.SOC(g, x - 1), cp.SOC(h, 2 * turn @ (x - 1))
    problem = cp.Problem(cp.Minimize(g + 2 * h + 3 * x[0] - x[1]), [first, second])
    assert uses(reduced(problem)) == (1, 1, 0, 0)
    problem.solve(method="perspective")
    pull = first.dual_value[1].ravel() + 2 * turn.T @ second.dual_value[1].ravel()
    np.testing.assert_allclose(pull, [3, -1], atol=1e-7)


def test_frozen_holdings_leave_one_constant_row_in_a_diagonal_risk():
    x = cp.Variable(N)
    model = modelled(0.1 * cp.norm(x), x, x[:5] == np.linspace(0.02, 0.1, 5))
    assert (model.risk.coupling_rows, len(model.risk.offset)) == (1, N - 5 + 1)


@pytest.mark.parametrize("pairs", [1, 8])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_small_column_tells_risks_apart(unit, pairs):
    """Another risk has that column to itself, and so says nothing about its units."""
    x, y, cost = cp.Variable(pairs), cp.Variable(pairs), 0
    for a, b in zip(x, unit * y, strict=True):
        cost += cp.norm(cp.hstack([a + b, 1])) + cp.norm(cp.hstack([a - b, 1]))
        cost += cp.norm(cp.hstack([b, 2 * b])) + cp.norm(cp.hstack([-2 * a - 2 * b, 2]))
    assert reduced(cp.Problem(cp.Minimize(cost))).risks.count == 3 * pairs


def test_close_offsets_of_a_large_size_tell_risks_apart():
    x = cp.Variable(2)
    cost = cp.norm(x - [1.7e9, 0]) + cp.norm(x - [1.7e9 + 0.1, 0])
    assert reduced(cp.Problem(cp.Minimize(cost))).risks.count == 2


def test_many_merged_cones_share_their_multipliers():
    """Most are at their tips, each pair in units of its own."""
    rng, x = np.random.default_rng(0), cp.Variable((12, 2))
    g, h, turn = cp.Variable(12), cp.Variable(12), np.array([[0.6, 0.8], [-0.8, 0.6]])
    units, pull = 10 ** rng.uniform(-3, 3, (12, 1)), rng.uniform(-1, 1, (12, 2))
    body = cp.multiply(units, x - 1)
    first, second = cp.SOC(g, body, axis=1), cp.SOC(h, 2 * body @ turn.T, axis=1)
    cost = cp.sum(g + h) + cp.sum(cp.multiply(units * pull, x))
    problem = cp.Problem(cp.Minimize(cost), [first, second])
    assert uses(reduced(problem))[0] == 12
    problem.solve(method="perspective")
    np.testing.assert_allclose(
        first.dual_value[1] + 2 * second.dual_value[1] @ turn, pull, atol=1e-6
    )


@pytest.mark.parametrize(("pairs", "left"), [(1, 200), (20, 180)])
def test_a_dense_block_is_copied_only_for_enough_doubletons(pairs, left):
    x, L = cp.Variable(200), np.random.default_rng(0).normal(size=(30, 200))
    rows = [x[:pairs] == 2 * x[-pairs:], cp.sum(x) == 1]
    assert reduced(cp.Problem(cp.Minimize(cp.norm(L @ x)), rows)).n == left
