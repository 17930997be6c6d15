"""The checks reject what is wrong, and the method acts on them."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp.check import of_model
from cvxpy_persp.check.of_model import residuals
from cvxpy_persp.check.verdict import AS_GIVEN
from cvxpy_persp.continuous.solver import ContinuousSolver
from cvxpy_persp.core import certificates
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.engines.qr import engine as qr
from cvxpy_persp.engines.simplex.engine import SimplexEngine
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from tests.support import clarabel, long_only, market, solve


def portfolio():
    mean, root = market()
    x = cp.Variable(len(mean))
    return cp.Problem(cp.Minimize(cp.norm(root @ x) - mean @ x), [*long_only(x), x <= 1])


@pytest.fixture
def solved():
    model, _ = PerspectiveReduction().apply(portfolio())
    return model, ContinuousSolver(SimplexEngine(model)).solve(model, Monitor())


def test_each_kind_of_error_shows(solved):
    model, result = solved
    x, duals = result.x, result.duals
    assert residuals(model, x, duals).worst < 1e-10

    def as_given(x, duals):
        return of_model._judge(model, x, duals, 1e-7, AS_GIVEN).residuals

    assert as_given(1.001 * x, duals).primal > 1e-4
    assert as_given(np.roll(x, 1), duals).gap > 1e-3
    assert as_given(x, replace(duals, y=1.001 * duals.y)).worst > 1e-5
    assert as_given(x, replace(duals, u=1.001 * duals.u)).dual > 1e-4
    assert residuals(model, np.nan * x, duals).worst == np.inf


def test_any_multipliers_give_a_valid_bound(solved):
    model, result = solved
    p, optimum, rng = model.polyhedron, model.objective(result.x), np.random.default_rng(0)
    assert certificates.dual_bound(model, result.duals, p.lo, p.hi) == pytest.approx(optimum)
    for noise in np.geomspace(1e-9, 1, 50):
        u, y = (v + noise * rng.standard_normal(len(v)) for v in (result.duals.u, result.duals.y))
        bound = certificates.dual_bound(model, replace(result.duals, u=u, y=y), p.lo, p.hi)
        assert -np.inf < bound <= optimum + 1e-15


def spoil_engine(monkeypatch, error, until_recovery=False):
    honest, recover = SimplexEngine.solve, SimplexEngine.recover

    def spoiled(self, tau, monitor):
        found = honest(self, tau, monitor)
        return replace(found, x=found.x * (1 + error))

    def recovering(self, attempt):
        if until_recovery:
            monkeypatch.setattr(SimplexEngine, "solve", honest)
        return recover(self, attempt)

    monkeypatch.setattr(qr, "is_affordable", lambda model: False)
    monkeypatch.setattr(SimplexEngine, "solve", spoiled)
    monkeypatch.setattr(SimplexEngine, "recover", recovering)


def test_a_bad_point_is_recovered_from(monkeypatch):
    spoil_engine(monkeypatch, 1e-3, until_recovery=True)
    assert solve(portfolio()) == pytest.approx(clarabel(portfolio()), abs=1e-9)


def test_a_slightly_bad_point_is_called_inaccurate(monkeypatch):
    spoil_engine(monkeypatch, 1e-5)
    problem = portfolio()
    with pytest.warns(UserWarning, match="may be inaccurate"):
        solve(problem, qp_solver="simplex")
    assert problem.status == cp.OPTIMAL_INACCURATE


def test_a_very_bad_point_is_an_error(monkeypatch):
    spoil_engine(monkeypatch, 0.1)
    with pytest.raises(cp.SolverError, match="no reliable answer"):
        solve(portfolio(), qp_solver="simplex")


@pytest.mark.parametrize("error", [1e-5, 0.1])
def test_under_auto_another_engine_takes_over(monkeypatch, error):
    spoil_engine(monkeypatch, error)
    problem = portfolio()
    assert solve(problem) == pytest.approx(clarabel(problem), abs=1e-9)
    assert problem.solver_stats.extra_stats.qp_solver == "interior"
