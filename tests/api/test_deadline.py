"""`time_limit` while a model is read and its covariance is factorised."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp.core import deadline
from cvxpy_persp.core.errors import PerspectiveError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.reduction import covariance
from tests.support import assert_matches_clarabel, market, solve


@pytest.fixture
def no_grace(monkeypatch):
    monkeypatch.setattr(deadline, "_GRACE", 0.0)


@pytest.fixture
def small_panels(monkeypatch):
    monkeypatch.setattr(covariance, "_QUICK_ORDER", 0)
    monkeypatch.setattr(covariance, "_PANEL", 5)


def test_reading_stops_unless_there_is_a_start_to_return(no_grace):
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.norm(x - np.arange(4))), [cp.sum(x) == 1])
    with pytest.raises(cp.SolverError, match="of reading the model"):
        solve(problem, time_limit=0)
    x.value = np.full(4, 0.25)
    assert solve(problem, time_limit=0) == pytest.approx(np.linalg.norm(np.arange(4) - 0.25))
    assert_matches_clarabel(problem)


@pytest.mark.parametrize("days", [40, 8], ids=["definite", "singular"])
def test_a_covariance_by_panels(days, small_panels):
    _, returns = market(days=days)
    with deadline.enforced(Monitor()):
        root = covariance.factor(returns.T @ returns)
    np.testing.assert_allclose(root.T @ root, returns.T @ returns, atol=1e-15)


def test_factorising_stops(no_grace, small_panels):
    _, returns = market()
    with deadline.enforced(Monitor(0.0)), pytest.raises(PerspectiveError, match="at a limit"):
        covariance.factor(returns.T @ returns)
