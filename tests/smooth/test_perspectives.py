"""Terms of two variables, and the exponential and power cones, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_persp
from benchmarks import gallery


def _solved_twice(make, **options):
    ours, theirs = make(), make()
    ours.solve(method="perspective", **options)
    theirs.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert ours.status == cp.OPTIMAL
    assert ours.value == pytest.approx(theirs.solution.opt_val, rel=1e-6, abs=1e-7)
    return ours, theirs


def _cones(seed, shape=(4,)):
    rng = np.random.default_rng(seed)
    x, y, z, u, v, w = (cp.Variable(shape) for _ in range(6))
    alpha = rng.choice([0.3, 0.5, 0.71], shape)
    cost = sum(cp.sum_squares(own - rng.normal(size=shape)) for own in (x, y, z, u, v, w))
    cones = [cp.ExpCone(x, y + 1, 2 * z + u + 1), cp.PowCone3D(u + 1, v + y + 2, 3 * w + 2, alpha)]
    return cp.Problem(cp.Minimize(cost), cones)


@pytest.mark.parametrize("qp_solver", ["auto", "CLARABEL"])
@pytest.mark.parametrize("name", gallery.PERSPECTIVES)
def test_models_of_two_variable_entropies(name, qp_solver):
    ours, _ = _solved_twice(lambda: gallery.PERSPECTIVES[name](1, 8), qp_solver=qp_solver)
    assert ours.solver_stats.extra_stats.qp_solver == qp_solver.replace("auto", "interior")


@pytest.mark.parametrize("seed", range(8))
def test_cones_have_the_duals_that_clarabel_gives(seed):
    ours, theirs = _solved_twice(lambda: _cones(seed))
    for own, other in zip(ours.constraints, theirs.constraints, strict=True):
        assert np.allclose(own.dual_value, other.dual_value, atol=2e-4)


def test_matrices_of_cones_have_duals_that_price_their_own_entries():
    problem = _cones(0, (2, 3))
    problem.solve(method="perspective")
    cone = problem.constraints[1]
    products = sum(dual * side.value for dual, side in zip(cone.dual_value, cone.args, strict=True))
    assert np.abs(cone.dual_value).max() > 0.1
    assert np.abs(products).max() < 1e-6


def test_an_optimum_at_the_apex():
    x, y = cp.Variable(2), cp.Variable(2)
    cost = cp.sum(cp.rel_entr(x, y)) + np.array([1.0, -3.0]) @ x + cp.sum(y)
    problem = cp.Problem(cp.Minimize(cost), [y <= 1])
    # With y = 1 the second pair has x = e^2. The first can only lose.
    assert problem.solve(method="perspective") == pytest.approx(1 - np.exp(2))
    assert np.abs([x.value[0], y.value[0]]).max() < 1e-6


@pytest.mark.parametrize(("x", "y", "least"), [(0, None, 0.0), (None, 0, 0.0), (1, 0, np.inf)])
def test_a_side_that_is_held_at_zero(x, y, least):
    both = cp.Variable(2)
    rows = [both[k] == side for k, side in enumerate((x, y)) if side is not None]
    problem = cp.Problem(cp.Minimize(cp.rel_entr(both[0], both[1]) + both[1] - both[0]), rows)
    assert problem.solve(method="perspective") == pytest.approx(least, abs=1e-9)


def test_infeasible_and_unbounded():
    x, y = cp.Variable(3), cp.Variable(3)
    divergence = cp.sum(cp.kl_div(x, y))
    apart = cp.Problem(cp.Minimize(x[0]), [divergence <= 0.1, cp.sum(x) == 1, cp.sum(y) == 3])
    assert apart.solve(method="perspective") == np.inf
    assert cp.Problem(cp.Minimize(divergence - x[0])).solve(method="perspective") == -np.inf


def _transport():
    x, y, price = cp.Variable(4), cp.Variable(4), cp.Parameter(4, value=np.arange(4.0) / 3)
    cost = cp.sum(cp.rel_entr(x + 0.1 * y[0], 2 * y + price)) + price @ x + cp.sum_squares(y)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1]), x, price


def test_a_loop_agrees_with_first_solves():
    problem, _, price = _transport()
    for scale in (1.0, 1.2, 0.7, 2.0):
        fresh, _, other = _transport()
        price.value = other.value = scale * np.arange(4.0) / 3
        expected = fresh.solve(solver=cp.CLARABEL)
        assert problem.solve(method="perspective") == pytest.approx(expected, abs=1e-6)


def test_derivatives_agree_with_differences_and_with_their_adjoint():
    problem, x, price = _transport()
    start, change, ends = price.value, np.array([1.0, -2.0, 0.5, 1.0]), []
    for step in (1e-3, -1e-3, 0.0):
        price.value = start + step * change
        problem.solve(method="perspective")
        ends.append(x.value)
    price.delta, x.gradient = change, np.array([1.0, 0.0, -1.0, 2.0])
    problem.variables()[1].gradient = np.zeros(4)
    cvxpy_persp.derivative(problem)
    cvxpy_persp.backward(problem)
    assert x.delta == pytest.approx((ends[0] - ends[1]) / 2e-3, abs=1e-4)
    assert price.gradient @ change == pytest.approx(x.gradient @ x.delta)


def _evar(seed, share, days=60, held=None):
    """As Riskfolio-Lib writes it. Most of the u are far below 1e-6 of their sum."""
    returns, w = np.random.default_rng(seed).normal(0.2, 1, (days, 3)), cp.Variable(3, nonneg=True)
    t, s, u = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(days)
    cone = cp.ExpCone(1000 * (-returns @ w - t), 1000 * s * np.ones(days), 1000 * u)
    rows = [cone, cp.sum(u) <= s, cp.sum(w) == 1]
    rows += [] if held is None else [w <= held, cp.sum(held) <= 2]
    return cp.Problem(cp.Minimize(t - s * np.log(share * days)), rows)


@pytest.mark.parametrize("share", [0.01, 0.05, 0.5])  # the first is the worst case, with s = 0
@pytest.mark.parametrize("seed", range(3))
def test_entropic_value_at_risk(seed, share):
    ours, theirs = _solved_twice(lambda: _evar(seed, share))
    if share > 0.01:
        duals = (1000 * np.array(own.constraints[0].dual_value) for own in (ours, theirs))
        assert np.allclose(*duals, atol=2e-4)


def test_entropic_value_at_risk_of_few():
    best = min(_evar(0, 0.1, held=1 - out).solve(solver=cp.CLARABEL) for out in np.eye(3))
    problem = _evar(0, 0.1, held=cp.Variable(3, boolean=True))
    assert problem.solve(method="perspective") == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(("y", "best"), [(0, -2), (1, np.exp(-2) - 2)])
def test_an_exponential_whose_divisor_is_fixed(y, best):
    x, s, u = cp.Variable(2), cp.Variable(), cp.Variable()
    rows = [cp.ExpCone(cp.sum(x), s, u), s == y, x >= -1]
    problem = cp.Problem(cp.Minimize(u + cp.sum(x)), rows)
    assert problem.solve(method="perspective") == pytest.approx(best)
