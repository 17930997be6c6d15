"""`time_limit` and Ctrl-C, on the routes that have no tree."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpy_persp import solve_batch
from cvxpy_persp.check import polish
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.linalg.ldl.factor import Factor
from cvxpy_persp.solver import ratio
from tests.support import solve, stats, yearly_market


@pytest.fixture
def sparse_fit():
    rng, x, weight = (
        np.random.default_rng(0),
        cp.Variable(400),
        cp.Parameter(nonneg=True, value=1.0),
    )
    A = sp.csr_array(rng.normal(size=(800, 400)) * (rng.random((800, 400)) < 0.01))
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(A @ x)) + weight * cp.norm1(x))), weight


def a_second_for_each_factor(monkeypatch):
    clock, factorise = [0], Factor.factorise

    def counted(self):
        clock[0] += 1
        factorise(self)

    monkeypatch.setattr(Factor, "factorise", counted)
    monkeypatch.setattr(Monitor, "seconds", property(lambda self: clock[0]))
    return clock


def test_a_time_limit_stops_a_compiled_resolve(sparse_fit, monkeypatch):
    problem, weight = sparse_fit
    for weight.value in (1.0, 0.9):
        solve(problem)
    weight.value, clock = 0.1, a_second_for_each_factor(monkeypatch)
    try:
        solve(problem, time_limit=2.5)
        assert problem.status == cp.USER_LIMIT
    except cp.SolverError as error:
        assert "stopped at a limit" in str(error)
    assert clock == [3]
    solve(problem)
    assert problem.status == cp.OPTIMAL and stats(problem).qps > 3


@pytest.mark.parametrize("solves", range(8))
def test_ctrl_c_ends_a_batch_of_ratios(solves, monkeypatch):
    (mu, _, L), mean, w = yearly_market(1), cp.Parameter(5), cp.Variable(5, nonneg=True)
    problem = cp.Problem(cp.Maximize(mean @ w / cp.norm(L @ w)), [cp.sum(w) == 1])
    count, solve_at = itertools.count(), ratio._Search._solve_at

    def interrupted(*arguments):
        if next(count) == solves:
            raise KeyboardInterrupt
        return solve_at(*arguments)

    monkeypatch.setattr(ratio._Search, "_solve_at", interrupted)
    with pytest.warns(UserWarning, match="the batch was interrupted"):
        status = solve_batch(problem, {mean: mu + np.zeros((20, 5))}, threads=1).status
    assert cp.SOLVER_ERROR not in status and status[-1] == cp.USER_LIMIT


def test_an_answer_is_not_polished_past_the_limit(monkeypatch):
    monkeypatch.delattr(polish, "proposals")
    rng, x = np.random.default_rng(0), cp.Variable(30)
    rows = [rng.normal(size=(60, 30)) @ x == rng.normal(size=60)]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(x))), rows)
    with pytest.raises(cp.SolverError, match="stopped at a limit"):
        problem.solve(method="perspective", time_limit=1e-9)
