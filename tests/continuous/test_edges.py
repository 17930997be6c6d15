"""The corners of the family: no risk, no bound, no feasible point, odd units."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import nnls

from tests.support import (
    ALGORITHMS,
    ENGINES,
    assert_matches_clarabel,
    clarabel,
    long_only,
    market,
    solve,
    stats,
)

MEAN, L = market()
N = len(MEAN)


@pytest.fixture(params=[(e, a) for e in ENGINES for a in ALGORITHMS], ids="-".join)
def options(request):
    return {"qp_solver": request.param[0], "algorithm": request.param[1]}


def test_all_cash(options):
    x, cash = cp.Variable(N, nonneg=True), cp.Variable(nonneg=True)
    objective = cp.Maximize(MEAN @ x + 0.001 * cash - 3 * cp.norm(L @ x))
    problem = cp.Problem(objective, [cp.sum(x) + cash == 1])
    # Bisection takes t so near to 0 that OSQP's answer needs the recovery by QR.
    needs_recovery = options == {"qp_solver": "OSQP", "algorithm": "bisection"}
    assert_matches_clarabel(problem, answered_by=["OSQP", "qr"] * needs_recovery, **options)
    assert cash.value == pytest.approx(1, abs=1e-7) and stats(problem).t < 1e-8


@pytest.mark.parametrize(("weight", "has_residual"), [(0.05, False), (1.5, True)])
def test_square_root_lasso(weight, has_residual, options):
    rng = np.random.default_rng(0)
    design, beta = rng.standard_normal((15, 30)), cp.Variable(30)
    observed = design[:, :3].sum(axis=1) + 0.1 * rng.standard_normal(15)
    problem = cp.Problem(cp.Minimize(cp.norm(design @ beta - observed) + weight * cp.norm1(beta)))
    assert_matches_clarabel(problem, **options)
    assert (stats(problem).t > 1e-6) == has_residual


def test_short_history_and_repeated_rows(options):
    mean, root = market(80, 12)
    x = cp.Variable(80)
    rows = [cp.sum(x) == 1, 2 * cp.sum(x) == 2, cp.sum(x[:40]) <= 0.3, cp.sum(x[:40]) <= 0.3]
    problem = cp.Problem(cp.Maximize(mean @ x - 2 * cp.norm(root @ x)), rows + long_only(x))
    assert_matches_clarabel(problem, duals=False, **options)


def test_limits_that_conflict(options):
    x = cp.Variable(N)
    sectors = [cp.sum(x[:6]) >= 0.6, cp.sum(x[6:]) >= 0.5]
    problem = cp.Problem(cp.Maximize(MEAN @ x - cp.norm(L @ x)), sectors + long_only(x))
    assert solve(problem, **options) == -np.inf
    assert problem.status == cp.INFEASIBLE and x.value is None


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        (lambda x: x[0] + 0.9 * cp.norm(x), -np.inf),  # although every QP is bounded
        (lambda x: x[0] + cp.pnorm(x[1:] - 1, 2), -np.inf),  # along a flat direction
        (lambda x: x[0] + 1.1 * cp.norm(x - 1), 1),  # although the LP is not
    ],
)
def test_unbounded_or_not(objective, expected, options):
    problem = cp.Problem(cp.Minimize(objective(cp.Variable(2))))
    assert solve(problem, **options) == pytest.approx(expected, abs=1e-6)
    assert problem.status == (cp.UNBOUNDED if np.isinf(expected) else cp.OPTIMAL)


def test_no_risk_weight(options):
    x = cp.Variable(N)
    problem = cp.Problem(cp.Maximize(MEAN @ x - 0 * cp.norm(L @ x)), long_only(x))
    assert solve(problem, **options) == pytest.approx(MEAN.max(), abs=1e-8)


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("noise", [0, 1, 1e9])
def test_least_squares_near_1e10(noise, constrained):
    rng = np.random.default_rng(0)
    design = rng.standard_normal((30, 8))
    observed = design @ rng.uniform(1e9, 1e10, 8) + noise * rng.standard_normal(30)
    x = cp.Variable(8, nonneg=constrained)
    problem = cp.Problem(cp.Minimize(cp.norm(design @ x - observed)))
    solve(problem)
    expected = nnls(design, observed)[0] if constrained else np.linalg.lstsq(design, observed)[0]
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(x.value, expected, rtol=1e-12)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("weight", "budget", "period"),
    [(1e-6, 1, 1), (1e6, 1, 1), (1, 1e-4, 1), (1, 1e7, 1), (1, 1, 0.03)],
)
def test_units_change_nothing(weight, budget, period, engine):
    def weights(weight, budget, period):
        x = cp.Variable(N)
        objective = weight * (period * MEAN @ x - cp.norm(period * L @ x))
        constraints = [*long_only(x, budget), x <= 0.2 * budget, cp.sum(x[:4]) >= 0.4 * budget]
        value = solve(cp.Problem(cp.Maximize(objective), constraints), qp_solver=engine)
        return np.append(x.value, value / weight / period) / budget

    np.testing.assert_allclose(
        weights(weight, budget, period), weights(1, 1, 1), rtol=1e-7, atol=1e-9
    )


def test_a_huge_penalty_does_not_blunt_the_rest():
    x, excess = cp.Variable(N), cp.Variable(nonneg=True)
    plain = MEAN @ x - cp.norm(L @ x)
    expected = clarabel(cp.Problem(cp.Maximize(plain), [*long_only(x), x <= 0.2]))
    soft = cp.Problem(cp.Maximize(plain - 1e7 * excess), [*long_only(x), x <= 0.2 + excess])
    assert solve(soft) == pytest.approx(expected, abs=1e-9)


def test_right_hand_sides_of_rounding_size_do_not_set_the_unit():
    x = cp.Variable(N)
    constraints = [x >= 0, cp.sum(x) <= 100, x[0] - x[1] == 1e-16, x[2] - x[3] == -2e-16]
    problem = cp.Problem(cp.Maximize(MEAN @ x - 0.2 * cp.norm(L @ x)), constraints)
    assert_matches_clarabel(problem, duals=False)


@pytest.mark.parametrize(("count", "n"), [(1001, 20), (1000, 20), (501, 20), (1001, 15)])
def test_entries_over_fifty_orders_of_magnitude(count, n):
    points, degrees, x = np.linspace(0, 1, count), np.arange(1, n + 1), cp.Variable(n)
    objective = cp.Minimize((1 / degrees) @ x + 0.5 * cp.norm(cp.multiply(degrees**-0.5, x)))
    problem = cp.Problem(objective, [np.vander(points, n, increasing=True) @ x >= np.sin(points)])
    assert_matches_clarabel(problem, duals=False, time_limit=60)


@pytest.mark.filterwarnings("ignore:.*may be inaccurate")
@pytest.mark.parametrize(
    "loss",
    [lambda r: cp.sum(r**4), lambda r: cp.square(cp.norm(r[:2]) + cp.norm(r[2:]))],
    ids=["fourth power", "square of a sum"],
)
def test_a_high_power_that_ends_at_zero_gives_its_point(loss):
    rng, x = np.random.default_rng(0), cp.Variable(10)
    problem = cp.Problem(cp.Minimize(loss(rng.normal(size=(5, 10)) @ x - rng.normal(size=5))))
    assert abs(solve(problem)) < 1e-9 and problem.objective.value < 1e-9
