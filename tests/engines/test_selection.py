"""The Newton engine, and which engine `auto` picks."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks import families
from cvxpy_persp.engines import cost_model
from cvxpy_persp.engines.simplex.engine import SimplexEngine
from tests.support import ALGORITHMS, assert_matches_clarabel, solve, stats


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_an_active_fund_goes_to_newton(algorithm):
    problem = families.fund(1500, rank=10).problem()
    assert_matches_clarabel(problem, algorithm=algorithm)
    assert stats(problem).qp_solver == "newton"


def test_newton_with_inequalities_and_cash():
    fund, n = families.fund(800, rank=5), 800
    x, cash = cp.Variable(n, bounds=[0, 5 / n]), cp.Variable(nonneg=True)
    risk = cp.norm(cp.hstack([fund.factors @ (x - 1 / n), cp.multiply(fund.deviations, x - 1 / n)]))
    sectors = np.kron(np.eye(4), np.ones(n // 4))
    constraints = [cp.sum(x) + cash == 1, sectors @ x <= [0.2, 0.3, 0.3, 0.3], sectors @ x >= 0.19]
    problem = cp.Problem(cp.Maximize(fund.alpha @ x - 0.9 * risk), constraints)
    assert_matches_clarabel(problem)
    assert stats(problem).qp_solver == "newton"


@pytest.mark.parametrize("engine", ["auto", "newton", "OSQP", "SCS", "CLARABEL"])
def test_the_papers_families(engine):
    path, answered_by = families.path(6, 10).problem(2), [engine.replace("newton", "simplex")]
    assert_matches_clarabel(path, duals=False, qp_solver=engine, answered_by=answered_by)
    problem = families.cardinality(400, 20).problem(2)
    assert_matches_clarabel(problem, qp_solver=engine)
    assert stats(problem).qp_solver == engine.replace("auto", "simplex")


def test_newton_gives_way_and_says_so(capsys):
    problem = families.fund(800, rank=5).problem()
    (x,) = problem.variables()
    problem = cp.Problem(problem.objective, [*problem.constraints, cp.sum(x[:10]) >= 0.5])
    solve(problem, verbose=True)
    assert (problem.status, stats(problem).qp_solver) == (cp.INFEASIBLE, "interior")
    assert "interior (because" in capsys.readouterr().out


def test_simplex_gives_way_in_time_when_the_guess_was_wrong(monkeypatch):
    monkeypatch.setattr(cost_model, "simplex_seconds", lambda shape: 0)
    problem = families.fund(3000, rank=10).problem()
    solve(problem, qp_solver="simplex")
    needed = stats(problem).pivots
    assert_matches_clarabel(problem)
    assert stats(problem).qp_solver == "newton" and 50 < stats(problem).pivots < needed / 2


def test_simplex_grows_its_factor(monkeypatch):
    strides, make_room = [], SimplexEngine.make_room

    def watched(engine):
        before = engine.state.factor.stride
        make_room(engine)
        strides.append((before, engine.state.factor.stride))

    monkeypatch.setattr(SimplexEngine, "make_room", watched)
    problem = families.fund(500, rank=5).problem()
    assert_matches_clarabel(problem, qp_solver="simplex")
    assert stats(problem).qp_solver == "simplex"
    assert any(before < after for before, after in strides)


def test_a_model_too_large_for_a_dense_factor():
    n = 30_000
    x, signal = cp.Variable(n), np.sin(np.arange(n))
    differences = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    problem = cp.Problem(cp.Minimize(cp.norm(cp.hstack([x - signal, differences @ x]))))
    with pytest.raises(cp.SolverError, match="dense factor holds 12,000"):
        solve(problem, qp_solver="simplex")
    solve(problem)
    assert stats(problem).qp_solver == "interior"
    normal = sp.eye_array(n) + differences.T @ differences
    np.testing.assert_allclose(normal @ x.value, signal, atol=1e-6)


def fund_with_parameters(n=800):
    fund, floor, weight = families.fund(n, rank=5), cp.Parameter(value=0.0), cp.Parameter(value=1.0)
    x = cp.Variable(n, bounds=[0, 5 / n])
    risk = cp.norm(cp.hstack([fund.factors @ (x - 1 / n), cp.multiply(fund.deviations, x - 1 / n)]))
    objective = cp.Maximize(weight * (fund.alpha @ x) - 0.9 * risk)
    return cp.Problem(objective, [cp.sum(x) == 1, cp.sum(x[:10]) >= floor]), floor, weight


def test_a_breakdown_does_not_outlast_its_data(the_long_way):
    problem, floor, _ = fund_with_parameters()
    for floor.value in (0.5, 0.0, 0.6, 0.01):
        solve(problem)
        expected = (cp.INFEASIBLE, "interior") if floor.value > 0.1 else (cp.OPTIMAL, "newton")
        assert (problem.status, stats(problem).qp_solver) == expected


def test_an_engine_that_ran_out_of_work_is_not_asked_first_again(monkeypatch, capsys):
    monkeypatch.setattr(cost_model, "simplex_seconds", lambda shape: 0)
    problem, _, weight = fund_with_parameters(3000)
    solve(problem, verbose=True)
    assert "QP engine: simplex" in capsys.readouterr().out
    weight.value = 1.1
    assert_matches_clarabel(problem, verbose=True)
    assert capsys.readouterr().out.startswith("QP engine: newton (warm from the last solve)")
