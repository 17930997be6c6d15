"""The engines that take several risks at once: Newton, interior point, and Clarabel."""

import os
import signal

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.gallery import KINDS, ONE_RISK, SEVERAL_RISKS
from cvxpy_persp import explain
from tests.support import assert_matches_clarabel, clarabel, solve, stats

WHOLE = ["newton", "interior", "CLARABEL"]
MODELS = ONE_RISK | SEVERAL_RISKS
PORTFOLIOS = ["leveraged", "long_short", "enhanced_index", "ridge_limit", "robust_mean"]
PORTFOLIOS += ["two_limits", "regimes", "impact", "robust_rows"]


@pytest.mark.parametrize("engine", WHOLE)
@pytest.mark.parametrize("name", PORTFOLIOS)
def test_portfolios(name, engine):
    size = {"long_short": (600,), "robust_rows": (60, 8)}.get(name, (250,))
    problem = MODELS[name](2, *size)
    assert_matches_clarabel(problem, duals=False, qp_solver=engine)
    assert stats(problem).qp_solver == engine


@pytest.mark.parametrize("n", [10, 60])
@pytest.mark.parametrize("name", KINDS)
def test_other_kinds_on_the_interior_engine(name, n):
    problem = KINDS[name](3, n)
    assert_matches_clarabel(problem, duals=False, qp_solver="interior")
    assert stats(problem).qp_solver == "interior"


def mandate(n=300):
    rng = np.random.default_rng(0)
    G, specific = rng.normal(0, 0.05, (8, n)), rng.uniform(0.15, 0.45, n)
    mean, x = cp.Parameter(n, value=rng.normal(0.05, 0.03, n)), cp.Variable(n, nonneg=True)
    total, active = cp.Parameter(value=0.05), cp.Parameter(value=0.04)

    def risk(w):
        return cp.norm(cp.hstack([G @ w, cp.multiply(specific, w)]))

    rows = [cp.sum(x) == 1, risk(x) <= total, risk(x - 1 / n) <= active, cp.norm1(x - 1 / n) <= 1.2]
    return cp.Problem(cp.Maximize(mean @ x - 0.02 * cp.sum_squares(x)), rows), mean, total, active


@pytest.mark.parametrize("engine", WHOLE)
def test_duals_as_limits_bind_slacken_and_conflict(engine):
    problem, _, total, active = mandate()
    for total.value, active.value in ((0.03, 0.025), (0.03, 1), (1, 0.02), (0.001, 1), (0.03, 1)):
        if total.value == 0.001:
            prover = engine.replace("newton", "interior")  # which gives way on a conflict
            assert solve(problem, qp_solver=engine, answered_by=[prover]) == -np.inf
            continue
        assert_matches_clarabel(problem, qp_solver=engine)
        assert stats(problem).qp_solver == engine and len(stats(problem).risks) == 3
        assert stats(problem).gap < 1e-6 and stats(problem).t == stats(problem).risks[0]


@pytest.mark.parametrize("engine", ["newton", "interior"])
def test_a_re_solve_is_warm(engine):
    problem, mean, total, _ = mandate()
    total.value = 0.03
    solve(problem, qp_solver=engine)
    cold = stats(problem).qps + stats(problem).pivots
    mean.value = mean.value * np.random.default_rng(1).normal(1, 0.01, mean.size)
    assert solve(problem, qp_solver=engine) == pytest.approx(clarabel(problem), rel=1e-6)
    assert stats(problem).qps + stats(problem).pivots < 0.8 * cold


@pytest.mark.parametrize("engine", WHOLE)
def test_limits_and_interruptions(engine, capsys):
    problem = mandate()[0]
    with pytest.raises(cp.SolverError, match="before any feasible point"):
        solve(problem, qp_solver=engine, time_limit=0)
    with pytest.raises(KeyboardInterrupt):
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            solve(problem, qp_solver=engine, callback=lambda _: os.kill(os.getpid(), signal.SIGINT))
        finally:
            signal.signal(signal.SIGINT, previous)
    assert_matches_clarabel(problem, duals=False, qp_solver=engine, verbose=True)
    assert f"QP engine: {engine} (as asked)" in capsys.readouterr().out


@pytest.mark.parametrize("engine", ["interior", "CLARABEL"])
def test_a_stop_keeps_a_feasible_point(engine):
    problem = ONE_RISK["smoothing"](0, 300)
    value = solve(problem, qp_solver=engine, callback=lambda progress: progress.qps == 3)
    assert problem.status == cp.USER_LIMIT and value == pytest.approx(problem.objective.value)
    assert value > clarabel(problem)


@pytest.mark.parametrize("engine", ["OSQP", "simplex"])
def test_several_norms_as_a_family_of_qps(engine):
    problem = SEVERAL_RISKS["robust_mean"](0, 60)
    assert_matches_clarabel(problem, duals=False, qp_solver=engine)
    assert stats(problem).qp_solver == engine and stats(problem).qps < 15


def test_an_engine_that_cannot_take_the_model_says_who_does(capsys):
    problem = mandate(60)[0]
    assert_matches_clarabel(
        problem, duals=False, qp_solver="OSQP", answered_by=["interior"], verbose=True
    )
    assert f"QP engine: {stats(problem).qp_solver}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "engine"),
    [
        *((name, "newton") for name in ("leveraged", "long_short", "enhanced_index", "two_limits")),
        *((name, "interior") for name in ("downside", "smoothing", "isotonic", "groups")),
        ("road_flow", "interior"),
    ],
)
def test_the_prediction(name, engine):
    assert f"engine     {engine} (" in explain(MODELS[name](0))


@pytest.mark.parametrize("seed", range(8))
def test_trades_that_stay_at_the_kink_of_a_power_do_not_stall_the_interior_engine(seed):
    rng, n = np.random.default_rng(seed), 40
    w, G = cp.Variable((3, n)), rng.normal(0, 0.1, (n, 3))
    trades = cp.abs(cp.diff(cp.vstack([rng.normal(0, 1 / n, (1, n)), w])))
    cost = cp.sum(0.02 * trades + 0.3 * trades**1.5) + cp.sum_squares(w @ G)
    gain = cp.sum(w @ rng.normal(0, 0.02, n))
    rows = [cp.sum(w, axis=1) == 0, cp.sum(cp.abs(w), axis=1) <= 2]
    problem = cp.Problem(cp.Maximize(gain - cost), rows)
    assert_matches_clarabel(problem, duals=False, qp_solver="interior")
    assert stats(problem).qp_solver == "interior" and stats(problem).qps < 25
