"""`solver=SOLVER`"""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

from benchmarks.gallery import integer, one_risk
from cvxpy_persp import SOLVER
from tests.reduction.random_trees import IS_RECENT
from tests.support import (
    assert_matches_clarabel,
    clarabel,
    duals_of,
    long_only,
    market,
    solve,
    stats,
)

SUITES = ("LPs", "QPs", "SOCPs", "ECPs", "PCPs")
NOT_FOR_US = ("lp_7", "bound_attr")  # for SDPA, and for solvers that ask for bounds apart from rows
STANDARD = [
    pytest.param(getattr(suite, name), id=name)
    for suite in (getattr(standard, f"StandardTest{kind}") for kind in SUITES)
    for name in dir(suite)
    if name.startswith("test_") and not name.endswith(NOT_FOR_US)
]


@pytest.mark.parametrize("case", STANDARD)
def test_cvxpys_standard_tests(case):
    case(solver=SOLVER)


def portfolio():
    (mean, L), x = market(), cp.Variable(12)
    forecast, aversion, cap = cp.Parameter(12), cp.Parameter(nonneg=True), cp.Parameter()
    forecast.value, aversion.value, cap.value = mean, 3.0, 0.3
    utility = forecast @ x - aversion * cp.quad_form(x, L.T @ L) - 0.1 * cp.norm(L @ x) + 1
    return cp.Problem(cp.Maximize(utility), [*long_only(x), x <= cap]), forecast, aversion, cap


def test_a_loop_reads_the_model_once():
    problem, forecast, aversion, cap = portfolio()
    rng, read = np.random.default_rng(0), set()
    for day in range(5):
        forecast.value, aversion.value, cap.value = (
            rng.normal(0.01, 0.01, 12),
            1 + day,
            0.2 + day / 50,
        )
        expected, duals = clarabel(problem), duals_of(problem)
        assert problem.solve(solver=SOLVER) == pytest.approx(expected, rel=1e-8)
        np.testing.assert_allclose(duals_of(problem), duals, atol=1e-6)
        read.add(problem._solver_cache[SOLVER.name()])
    assert len(read) == 1


def test_a_matrix_that_changes():
    x, L = cp.Variable(12), cp.Parameter((40, 12))
    problem = cp.Problem(cp.Minimize(cp.norm(L @ x)), long_only(x))
    for seed in range(3):
        L.value = market(seed=seed)[1]
        assert problem.solve(solver=SOLVER) == pytest.approx(clarabel(problem), rel=1e-7)


@pytest.mark.parametrize("term", [cp.log, cp.entr, lambda x: -cp.logistic(x), lambda x: -cp.exp(x)])
def test_smooth_terms_run_on_our_engines_with_their_duals(term):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Maximize([1, 2, 3] @ term(x)), [cp.sum(x) == 1])
    expected, duals = clarabel(problem), duals_of(problem)
    assert problem.solve(solver=SOLVER) == pytest.approx(expected, rel=1e-7)
    assert stats(problem).history and duals_of(problem) == pytest.approx(duals, rel=1e-4)


def test_it_agrees_with_the_method_on_everyday_models():
    for make in (one_risk.long_short, integer.few_of_500):
        ours, through_cvxpy = make(0), make(0)
        assert through_cvxpy.solve(solver=SOLVER) == pytest.approx(solve(ours), rel=2e-4)
        if not ours.is_mixed_integer():
            scale = np.abs(duals_of(ours)).max()
            np.testing.assert_allclose(duals_of(through_cvxpy), duals_of(ours), atol=1e-5 * scale)


def test_it_takes_our_options():
    problem, records = portfolio()[0], []
    problem.solve(solver=SOLVER, qp_solver="interior", time_limit=5, callback=records.append)
    assert stats(problem).qp_solver == "interior" and records
    with pytest.raises(ValueError, match="the nearest is 'time_limit'"):
        problem.solve(solver=SOLVER, timelimit=5)


def test_no_point():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.norm(x) <= 1, x >= 1])
    assert problem.solve(solver=SOLVER) == -np.inf and problem.status == cp.INFEASIBLE
    assert not IS_RECENT or (duals_of(problem) > 0).all()  # CVXPY 1.8 drops them
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x >= 1])
    assert problem.solve(solver=SOLVER) == np.inf and problem.status == cp.UNBOUNDED


def test_it_pickles_and_so_does_a_problem_that_it_has_solved():
    assert pickle.loads(pickle.dumps(SOLVER)) is SOLVER is copy.deepcopy(SOLVER)
    value = (problem := portfolio()[0]).solve(solver=SOLVER)
    assert pickle.loads(pickle.dumps(problem)).solve(solver=SOLVER) == pytest.approx(value)
    assert not IS_RECENT or SOLVER.name() not in cp.installed_solvers()  # CVXPY 1.8 adds it


@pytest.mark.parametrize(
    "name",
    [
        n
        for n in dir(getattr(standard, "StandardTestInfeasibleProblems", ()))
        if n.startswith("test_")
    ],
)
def test_cvxpys_standard_certificates(name):
    if "psd" in name or "sdp" in name:
        with pytest.raises(cp.SolverError, match="cannot solve"):
            getattr(standard.StandardTestInfeasibleProblems, name)(solver=SOLVER)
    else:
        getattr(standard.StandardTestInfeasibleProblems, name)(solver=SOLVER)


def test_a_weight_that_starts_at_zero():
    x, gamma = cp.Variable(3, nonneg=True), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize([1, 2, 3] @ x - gamma * cp.sum_squares(x)), [cp.sum(x) == 1])
    for gamma.value in (0, 0.5, 1, 0, 2):
        assert problem.solve(solver=SOLVER) == pytest.approx(clarabel(problem), rel=1e-7)


def test_the_logarithm_of_a_parameter_costs_no_dual():
    x, p = cp.Variable(2), cp.Parameter(pos=True, value=2.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [cp.sum(x) <= cp.log(p)])
    problem.solve(solver=SOLVER)
    assert duals_of(problem) == pytest.approx([2 - np.log(2)])
    t = cp.Variable()
    assert_matches_clarabel(cp.Problem(cp.Minimize(cp.square(t - 5)), [cp.ExpCone(t, 1, 9)]))
