"""Models and checks that several test files share."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_persp  # noqa: F401 - registers the method
from benchmarks import datasets
from cvxpy_persp.presolve.presolver import presolve
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction

ENGINES = ["simplex", "OSQP"]
ALGORITHMS = ["exact", "coordinate", "bisection"]

needs_data = pytest.mark.skipif(not datasets.DATA.is_dir(), reason="the public data is absent")


def solve(problem, answered_by=(), **options):
    """An engine that is named must answer, unless `answered_by` lists those that may instead."""
    value = problem.solve(method="perspective", **options)
    assert problem.solver_stats.solver_name == "PERSPECTIVE"
    if (named := options.get("qp_solver", "auto")) != "auto":
        assert stats(problem).qp_solver in (answered_by or [named])
    return value


def stats(problem):
    return problem.solver_stats.extra_stats


def clarabel(problem):
    """The optimum of a twin, so that the problem's own caches are left alone."""
    twin = cp.Problem(problem.objective, problem.constraints)
    twin.solve(
        solver="CLARABEL", ignore_dpp=True, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10
    )
    return twin.value


def duals_of(problem):
    values = [c.dual_value for c in problem.constraints]
    parts = [p for value in values for p in (value if isinstance(value, list) else [value])]
    return np.concatenate([np.zeros(0), *(np.ravel(part) for part in parts)])


def assert_matches_clarabel(problem, duals=True, **options):
    expected = clarabel(problem)
    expected_duals = duals_of(problem) if duals else None
    value = solve(problem, **options)
    assert problem.status == cp.OPTIMAL
    assert value == problem.value == pytest.approx(expected, rel=1e-6, abs=1e-8)
    assert problem.objective.value == pytest.approx(value, rel=1e-9, abs=1e-9)
    assert all(np.max(c.violation()) <= 1e-6 for c in problem.constraints)
    if duals:
        scale = np.abs(expected_duals).max(initial=0)
        np.testing.assert_allclose(duals_of(problem), expected_duals, atol=1e-4 * scale + 1e-9)


def market(n=12, days=40, seed=0):
    """Mean returns, and centred returns scaled so that their norm is a standard deviation."""
    rng = np.random.default_rng(seed)
    returns = 0.01 + 0.03 * rng.standard_normal((days, n)) + 0.02 * rng.standard_normal((days, 1))
    mean = returns.mean(axis=0)
    return mean, (returns - mean) / np.sqrt(days)


def long_only(x, budget=1):
    return [cp.sum(x) == budget, x >= 0]


def model_of(problem):
    return presolve(PerspectiveReduction().read(problem)).model


def yearly_market(seed, n=5):
    """Yearly means, their covariance, and its factor."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(n, 3)) * 0.1
    Q = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.3, n) ** 2)
    return rng.uniform(0.02, 0.15, n), Q, np.linalg.cholesky(Q).T
