"""Second-order atoms and cones, keywords and index lists, as today's CVXPY has them."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp.reduction.quoting import quote
from tests.support import assert_matches_clarabel, solve, stats

is_new = pytest.mark.skipif(not hasattr(cp, "RSOC"), reason="new in CVXPY 1.10")


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, s: cp.sum(cp.huber(x)),
        lambda x, s: cp.quad_over_lin(x, s) + s,
        lambda x, s: -cp.geo_mean(x),
        lambda x, s: -cp.harmonic_mean(x),
        lambda x, s: cp.pnorm(x, 3),
        lambda x, s: cp.perspective(cp.sum_squares(x), s) + s,
        pytest.param(lambda x, s: cp.sum(cp.huber(x - np.arange(3), 1, t=s)) + s, marks=is_new),
    ],
)
def test_second_order_atoms_stay_on_our_engines(cost):
    x, s = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cost(x, s)), [cp.sum(x) == 1])
    assert solve(problem) == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-6)


@is_new
@pytest.mark.parametrize(
    ("sides", "body", "axis"), [((), (3,), 0), ((2,), (3, 2), 0), ((2,), (2, 3), 1)]
)
def test_a_rotated_cone_and_its_dual(sides, body, axis):
    t, u, x = cp.Variable(sides), cp.Variable(sides), cp.Variable(body)
    floor = 1 + np.arange(x.size).reshape(body)
    assert_matches_clarabel(
        cp.Problem(cp.Minimize(cp.sum(t + 2 * u)), [cp.RSOC(t, u, x, axis), x >= floor])
    )


def test_an_exponential_cone_that_is_an_entropy():
    x, y = cp.Variable(2), cp.Variable(2)
    problem = cp.Problem(
        cp.Maximize(cp.sum(x)), [cp.ExpCone(x, y, np.array([2.0, 3])), cp.sum(y) == 1]
    )
    assert_matches_clarabel(problem)
    assert stats(problem).history


def test_a_power_cone_beside_integers():
    k, z = cp.Variable(2, integer=True), cp.Variable()
    problem = cp.Problem(cp.Maximize(z), [cp.PowCone3D(k[0], k[1], z, 0.3), cp.sum(k) <= 7.5])
    assert solve(problem) == pytest.approx(max(a**0.3 * (7 - a) ** 0.7 for a in range(8)), rel=1e-4)


@is_new
def test_a_negative_index_of_an_integer():
    x, target = cp.Variable((2, 3), integer=[(0, -1), (1, 0)]), np.full((2, 3), 0.3)
    solve(cp.Problem(cp.Minimize(cp.sum_squares(x - target))))
    np.testing.assert_allclose(x.value, [[0.3, 0.3, 0], [0, 0.3, 0.3]], atol=1e-9)


@pytest.mark.parametrize("option", [pytest.param("enforce_dpp", marks=is_new), "use_quad_obj"])
def test_keywords_of_cvxpy(option):
    x, Q = cp.Variable(2), cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, Q)), [cp.sum(x) == 1])
    assert solve(problem, **{option: option == "enforce_dpp"}) == pytest.approx(0.5)


def test_messages_use_the_users_words():
    x, s = cp.Variable(2, name="x"), cp.Variable(nonneg=True, name="s")
    assert quote(cp.huber(x, 2)) == "`huber(x, 2)`"
    assert quote(cp.perspective(cp.norm(x), s)) == "`perspective(norm(x), s)`"
    assert quote((x >= 0).set_label("long only")) == '"long only"'


def test_the_parts_of_a_real_expression():
    x = cp.Variable()
    assert solve(cp.Problem(cp.Minimize(cp.real(x) + cp.imag(x)), [x >= 2])) == 2


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("is_huber", [False, pytest.param(True, marks=is_new)])
def test_rotated_cones_whose_smaller_side_is_zero(seed, is_huber):
    target = np.random.default_rng(seed).uniform(1, 2, 4) * [0, 0, 1, 1]
    x, s = cp.Variable(4, nonneg=True), cp.Variable(nonneg=True)
    cost = sum(cp.quad_over_lin(x[j] - target[j], s) for j in range(4)) + s
    cost = cp.sum(cp.huber(x - target, 1, t=s)) + s if is_huber else cost
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1])
    assert solve(problem) == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-6)
