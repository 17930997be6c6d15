"""Risk limits, chance constraints and variance objectives."""

import cvxpy as cp
import numpy as np
import pytest

from tests.support import (
    ALGORITHMS,
    ENGINES,
    assert_matches_clarabel,
    clarabel,
    duals_of,
    long_only,
    market,
    solve,
)

MEAN, L = market(days=20)
N, Q = len(MEAN), L.T @ L
D = np.random.default_rng(1).normal(0.01, 0.01, N)

FORMS = {
    "norm limit": lambda x: (MEAN @ x, [cp.norm(L @ x) <= 0.022]),
    "slack limit": lambda x: (MEAN @ x, [cp.norm(L @ x) <= 1]),
    "two limits": lambda x: (MEAN @ x, [cp.norm(L @ x) <= 0.03, 2 * cp.norm(L @ x) <= 0.044]),
    "variance limit": lambda x: (MEAN @ x, [cp.quad_form(x, Q) <= 0.022**2]),
    "limit and weight": lambda x: (
        MEAN @ x - 0.1 * cp.norm(L @ x),
        [cp.quad_form(x, Q) <= 0.022**2],
    ),
    "chance": lambda x: (MEAN @ x, [1.645 * cp.norm(L @ x) - D @ x <= 0.025]),
    "slack chance": lambda x: (MEAN @ x, [cp.norm(L @ x) - D @ x <= 1]),
    "chance and weight": lambda x: (
        MEAN @ x - 0.1 * cp.norm(L @ x),
        [1.645 * cp.norm(L @ x) - D @ x <= 0.025],
    ),
    "two chances": lambda x: (
        MEAN @ x,
        [2 * cp.norm(L @ x) - D @ x <= 0.035, cp.norm(L @ x) - MEAN @ x <= 0.01],
    ),
    "variance chance": lambda x: (MEAN @ x, [50 * cp.sum_squares(L @ x) - D @ x <= 0.013]),
    "sum_squares": lambda x: (MEAN @ x - 20 * cp.sum_squares(L @ x), []),
    "quad_form and ridge": lambda x: (
        MEAN @ x - 20 * cp.quad_form(x, Q) - 0.01 * cp.sum_squares(x),
        [],
    ),
    "negative quad_form": lambda x: (MEAN @ x + cp.quad_form(x, -20 * Q), []),
    "least variance": lambda x: (-1000 * cp.quad_form(x, Q), []),
    "norm and variance": lambda x: (MEAN @ x - 0.3 * cp.norm(L @ x) - 9 * cp.quad_form(x, Q), []),
}


def build(name, holdings=None):
    x = cp.Variable(N)
    objective, constraints = FORMS[name](x)
    if holdings:
        held = cp.Variable(N, boolean=True)
        constraints += [x <= held, cp.sum(held) <= holdings]
    return cp.Problem(cp.Maximize(objective), constraints + long_only(x))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", FORMS)
def test_forms(name, engine, algorithm):
    assert_matches_clarabel(build(name), qp_solver=engine, algorithm=algorithm)


@pytest.mark.parametrize("name", FORMS)
def test_duals_make_the_lagrangian_stationary(name):
    """Clarabel's own duals are good to about 1e-5, so this is the sharper check."""
    problem = build(name)
    solve(problem)
    terms = [cp.sum(cp.multiply(c.dual_value, c.expr)) for c in problem.constraints]
    gradient = (sum(terms) - problem.objective.expr).grad[problem.variables()[0]]
    assert abs(gradient).max() <= 1e-8 * np.abs(duals_of(problem)).max()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", ["norm limit", "variance limit", "chance", "sum_squares"])
def test_forms_with_few_holdings_agree_with_scip(name, engine):
    pytest.importorskip("pyscipopt")
    # SCIP's tolerances are absolute and loose, so it only names the holdings.
    reference = build(name, holdings=3)
    reference.solve(solver="SCIP", scip_params={"limits/gap": 1e-4, "limits/time": 20})
    continuous = build(name)
    (x,), unheld = continuous.variables(), reference.variables()[1].value < 0.5
    expected = clarabel(cp.Problem(continuous.objective, [*continuous.constraints, x[unheld] == 0]))
    assert expected < solve(build(name)) - 1e-5
    assert solve(build(name, holdings=3), qp_solver=engine, mip_gap=0) == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "limit",
    [
        lambda x: cp.norm(L @ x) <= 0.001,
        lambda x: cp.norm(L @ x) <= -1,
        lambda x: cp.quad_form(x, Q) <= 1e-6,
        lambda x: cp.norm(L @ x) - D @ x <= -0.05,
    ],
)
def test_impossible_limits(limit, engine):
    x = cp.Variable(N)
    problem = cp.Problem(cp.Maximize(MEAN @ x), [limit(x), *long_only(x)])
    solve(problem, qp_solver=engine)
    assert problem.status == cp.INFEASIBLE


def test_a_limit_of_zero():
    x = cp.Variable(N)
    problem = cp.Problem(cp.Maximize(MEAN @ x), [cp.norm(L[:3] @ x) <= 0, *long_only(x)])
    linear = cp.Problem(cp.Maximize(MEAN @ x), [L[:3] @ x == 0, *long_only(x)])
    assert solve(problem) == pytest.approx(linear.solve(solver="SCIPY"), abs=1e-10)


def test_a_robust_constraint_is_all_that_bounds_the_model():
    x = cp.Variable(N, nonneg=True)
    problem = cp.Problem(cp.Maximize(MEAN @ x), [np.abs(D) @ x + 2 * cp.norm(L @ x) <= 1])
    assert_matches_clarabel(problem)


@pytest.mark.parametrize("risk", [cp.norm, cp.sum_squares])
def test_unbounded_under_a_chance_constraint(risk):
    x, y = cp.Variable(2), cp.Variable()
    problem = cp.Problem(cp.Minimize(x[0]), [risk(x) <= y, y >= x[1] + 1])
    assert solve(problem) == -np.inf
