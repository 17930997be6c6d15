"""Rotated cones whose two sides differ by many orders of magnitude, beside closed forms."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp.check.rotated_cones import RotatedCones
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from tests.support import solve, stats


def shared_load(total):
    x, y = cp.Variable(3, nonneg=True), cp.Variable()
    return cp.Problem(cp.Minimize(cp.quad_over_lin(x, y)), [cp.sum(x) == total, y <= 2])


def one_of_two_machines(demand, weight, unit=1.0):
    x, z = cp.Variable(2, nonneg=True), cp.Variable(2, boolean=True)
    cost = cp.quad_over_lin(x[0], z[0]) + weight * cp.quad_over_lin(x[1], z[1])
    return cp.Problem(cp.Minimize(cost / unit), [cp.sum(x) == demand, cp.sum(z) <= 1])


def assert_optimum(problem, expected, rel=1e-6, **options):
    assert solve(problem, **options) == pytest.approx(expected, rel=rel)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("total", [3e4, 1e5, 1e6])
def test_a_quotient_and_its_shadow_prices(total):
    assert_optimum(problem := shared_load(total), total**2 / 6)
    prices = [abs(c.dual_value) for c in problem.constraints]
    assert prices == pytest.approx([total / 3, total**2 / 12], rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*approximated")
@pytest.mark.parametrize("mean", [1e-6, 1e4, 1e6])
def test_a_geometric_mean(mean):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0]), [cp.geo_mean(x) >= mean, x[1] <= 2])
    assert solve(problem) / (mean**2 / 2) == pytest.approx(1, rel=1e-6)


def test_a_cone_that_is_written_out_gets_its_own_dual():
    x, y, e = cp.Variable(), cp.Variable(), cp.Variable()
    cone = cp.SOC(e + y, cp.hstack([2 * x, e - y]))
    assert_optimum(cp.Problem(cp.Minimize(e), [cone, x == 3e4, y <= 2]), 4.5e8)
    head, body = (np.ravel(part) for part in cone.dual_value)
    slope = 1.5e4  # x / y: the tangent is  e - 2 slope x + slope^2 y >= 0
    assert [head[0], *body] == pytest.approx([(1 + slope**2) / 2, -slope, (1 - slope**2) / 2])


def test_a_far_optimum_is_not_unbounded():
    x, y = cp.Variable(3), cp.Variable()
    assert_optimum(
        cp.Problem(cp.Maximize(1e7 * cp.sum(x) - cp.quad_over_lin(x, y)), [y <= 1]), 7.5e13
    )


def test_true_verdicts_stand():
    x, y = cp.Variable(3), cp.Variable()
    cost = cp.quad_over_lin(x, y)
    assert solve(cp.Problem(cp.Maximize(3 * cp.sum(x) - cost - y))) == np.inf
    assert solve(cp.Problem(cp.Minimize(y), [cost <= 1, cp.sum(x) == 3, y <= 2])) == np.inf


def test_a_parameter_that_unbalances_a_model_that_was_solved_before():
    problem = shared_load(total := cp.Parameter())
    for total.value in (1.0, 2.0, 3.0, 3e4, 1e5):
        assert_optimum(problem, total.value**2 / 6)


@pytest.mark.parametrize("demand, weight, unit", [(60, 3, 1), (100, 2, 1), (1e5, 2, 1e5)])
def test_a_perspective_with_binaries(demand, weight, unit):
    assert_optimum(one_of_two_machines(demand, weight, unit), demand**2 / unit, rel=1e-4)


def test_perspectives_under_a_limit_take_few_nodes():
    x, z = cp.Variable(3, nonneg=True), cp.Variable(3, boolean=True)
    wear = sum((j + 1) * cp.quad_over_lin(x[j], z[j]) for j in range(3))
    rows = [cp.sum(x) == 100, x <= 100 * z, wear <= 1.1e4]
    assert_optimum(problem := cp.Problem(cp.Minimize([3, 2, 1] @ z), rows), 3, node_limit=200)
    assert stats(problem).nodes < 200


def test_a_boost_keeps_the_cone():
    program = PerspectiveReduction().read(shared_load(1.0))
    cones, rng = RotatedCones.of(program), np.random.default_rng(0)
    boosted, signs = cones.boosted(np.array([3.0])), set()
    for x in rng.uniform(-0.2, 2, (200, len(program.c))):
        before, after = (
            own.rows.map.at(own.completed(x))[cones.rows[0]] > 0 for own in (program, boosted)
        )
        signs.add((before, after))
    assert signs == {(True, True), (False, False)}


@pytest.mark.filterwarnings("ignore:.*approximated")
@pytest.mark.parametrize(
    "sizes, costs",
    [([10], [7]), ([100, 50], [5, 9]), ([100, 50, 400, 20], [5, 9, 15, 4]), ([1e6, 50], [5, 9])],
)
def test_a_cone_that_is_switched_off_lends_the_tree_no_balance(sizes, costs):
    x, y, z = (cp.Variable(len(sizes), boolean=is_switch) for is_switch in (False, False, True))
    output = sum(cp.geo_mean(cp.hstack([x[j], y[j]])) for j in range(len(sizes)))
    problem = cp.Problem(cp.Maximize(1 + output - costs @ z), [x <= sizes, y <= z])
    assert_optimum(
        problem, 1 + np.maximum(np.sqrt(sizes) - costs, 0).sum(), rel=1e-4, node_limit=99
    )


@pytest.mark.filterwarnings("ignore:.*approximated", "ignore:.*inaccurate")
def test_a_cone_that_is_switched_off_yields_nothing():
    x, y, z = cp.Variable(), cp.Variable(), cp.Variable(boolean=True)
    objective = cp.Maximize(1 + cp.geo_mean(cp.hstack([x, y])) - 40 * z)
    problem = cp.Problem(objective, [x <= 1000, y <= z])
    assert solve(problem) == pytest.approx(1, rel=1e-9) and stats(problem).bound >= 1
    assert problem.status == cp.OPTIMAL_INACCURATE or stats(problem).gap <= 1e-4
