"""Decimal data turns exact ties into near misses, which must lose no integer point."""

import cvxpy as cp
import numpy as np
import pytest

from tests.support import solve

SQUARES = pytest.mark.parametrize("weight", [0.0, 1e-3])


def best(cost, rows):
    value = solve(problem := cp.Problem(cp.Minimize(cost), rows), threads=1, mip_gap=1e-7)
    assert problem.status == cp.OPTIMAL
    return value


@SQUARES
@pytest.mark.parametrize("form", ["row", "bound", "equality", "cash"])
def test_a_side_that_rounding_left_short_of_a_whole_number(form, weight):
    k, cash, side = cp.Variable(2, integer=True), cp.Variable(nonneg=True), 0.57 * 10000
    assert side < 5700
    rows = {
        "row": [cp.sum(k) <= side],
        "bound": [k[0] <= side, k[1] <= 0],
        "equality": [cp.sum(k) == side],
        "cash": [cp.sum(k) + cash == side],
    }[form]
    cost = k[1] - k[0] + weight * cp.square(k[1])
    assert best(cost, [k >= 0, *rows]) == pytest.approx(-5700, abs=1e-6)


@SQUARES
@pytest.mark.parametrize(("price", "short"), [(1e7, 1.0), (1e7, 0.5), (1e5, 0.005), (1.0, 5e-8)])
@pytest.mark.parametrize("count", [1, 2])
def test_a_budget_just_short_of_one_more_lot(count, price, short, weight):
    k = cp.Variable(count, integer=True)
    cost = weight * cp.square(k[0] - 2) - cp.sum(k)
    assert best(cost, [k >= 0, price * cp.sum(k) <= 3 * price - short]) == pytest.approx(-2)


@pytest.mark.parametrize("M", [1e8, 1e12])
def test_a_constant_under_a_big_m_decides_its_binary(M):
    on, off = cp.Variable(boolean=True), cp.Variable(boolean=True)
    assert best(on - off, [M * on >= 1, M - M * off >= 1]) == 1


@pytest.mark.parametrize("origin", [7, 1000])
@pytest.mark.parametrize("a", [1000 / 7, 100.1])
def test_an_equality_among_integers_far_from_zero(a, origin):
    z = cp.Variable(3, integer=True) - np.array([origin, 1, 3])
    rows = [z >= 0, z <= 1, a * z[0] == a * z[1] + a * z[2]]
    assert best(cp.sum_squares(z - 0.4), rows) == pytest.approx(0.48)


@SQUARES
def test_a_binary_whose_coefficient_cancels_its_side(weight):
    y, z = cp.Variable(boolean=True), cp.Variable(boolean=True)
    rows = [0.1 * (z + 1023.3) <= 0.1 * 1024.3 - 1e-14 + 0.3 * y]
    assert best(y - 2 * z + weight * cp.square(y + z - 1), rows) == pytest.approx(-2)


@pytest.mark.parametrize("miss", [-1e-12, -1e-13, 1e-12])
def test_a_block_whose_bounds_just_meet_its_row(miss):
    on, x, u, v = cp.Variable(3, boolean=True), *(cp.Variable(3) for _ in range(3))
    rows = [x >= 0, x <= 2 * on, u >= 0.3, u <= 1, v >= 0, v <= np.array([0.1 + miss, 1, 1])]
    rows += [v == u / 3 + x / 7, cp.sum(x + u + v) <= 5]
    assert best(cp.sum_squares(x - 1.5) + cp.sum(on) + cp.sum(u), rows) == pytest.approx(5.15)


@pytest.mark.parametrize("miss", [-1e-13, 1e-13])
def test_a_block_whose_equations_leave_a_slack_of_nearly_zero(miss):
    on, k = cp.Variable(3, boolean=True), cp.Variable(3, integer=True)
    x, slack = cp.Variable(3), cp.Variable(3, nonneg=True)
    rows = [k >= -2 * on, k <= 4, x == 0.7 * k + 0.35 * on + 0.1]
    rows += [2 * x + 0.07 * slack == 1.4 * k + 0.9 + miss]
    assert best(cp.sum_squares(x + 0.95) + 0.1 * cp.sum(on), rows) == pytest.approx(0.3)


@SQUARES
def test_an_integers_own_bound_that_rounding_left_short(weight):
    k = cp.Variable(2, integer=True, bounds=[0, 0.57 * 10000])
    assert best(k[1] - k[0] + weight * cp.square(k[1]), []) == -5700


def test_a_leaf_whose_rows_agree_only_to_rounding():
    """Three shares add up to a binary, in units and from origins that round."""
    on, sides = cp.Variable(4, boolean=True), cp.Variable((4, 2), integer=True) - 1
    x, shares = cp.Variable(4) * 30 - 1000.1, cp.Variable((4, 3)) * 0.07 - 1000.1
    rows = [cp.sum(shares, axis=1) == on, cp.sum(sides, axis=1) == on, x == shares @ [0, 1, 2]]
    rows += [shares[:, 0] <= sides[:, 0], 0.07 * shares[:, 2] <= 0.07 * sides[:, 1]]
    rows += [0.07 * shares >= 0, sides >= 0, sides <= 1]
    risk = cp.norm(cp.hstack([x, np.array([[1, 0, 0.5, 1], [1, 0, 0.5, 0.5]]) @ x]))
    cost = [4, 0, 2, 3] @ x + [1, 2, 2, -1] @ on + cp.sum(shares @ [1, -2, -1]) + 6 * risk
    assert best(cost, rows) == pytest.approx(0, abs=1e-8)


@SQUARES
@pytest.mark.parametrize(
    ("unit", "count", "side"), [(0.1, 3, 0.3), (0.07, 5, 0.35), (1 / 49, 49, 1)]
)
def test_a_count_that_all_its_binaries_just_meet(unit, count, side, weight):
    on = cp.Variable(count, boolean=True)
    cost = weight * cp.sum_squares(on - 1) - cp.sum(on)
    assert best(cost, [unit * cp.sum(on) <= side]) == pytest.approx(-count)
