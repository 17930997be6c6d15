"""Options, errors, fallbacks and what a solve leaves behind."""

import copy
import dataclasses
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from cvxpy.tests.solver_test_helpers import StandardTestLPs, StandardTestSOCPs

import cvxpy_persp
from cvxpy_persp.api import method
from cvxpy_persp.core.errors import OutsideClassError
from tests.support import ALGORITHMS, clarabel, long_only, market, solve, stats

MEAN, L = market()


def portfolio(mean=MEAN, factor=L, omega=2):
    x = cp.Variable(len(MEAN), name="x")
    return cp.Problem(cp.Maximize(mean @ x - omega * cp.norm(factor @ x)), long_only(x)), x


@pytest.mark.parametrize(
    "name", [n for n in vars(StandardTestLPs) if n.startswith("test_") and n != "test_lp_7"]
)
def test_cvxpys_own_lps(name):
    # One of them inspects the named solver's data. It is only our fallback, and must not run.
    helper = getattr(StandardTestLPs, name)(solver="SCIPY", method="perspective")
    assert helper.prob.solver_stats.solver_name == "PERSPECTIVE"


def test_cvxpys_own_socp():
    StandardTestSOCPs.test_socp_0(solver=None, method="perspective")


def test_stats():
    problem, x = portfolio()
    value, found = solve(problem), stats(problem)
    assert (found.qp_solver, found.algorithm, found.nodes) == ("simplex", "exact", 0)
    assert found.t == pytest.approx(np.linalg.norm(L @ x.value))
    assert found.bound >= value and found.gap < 1e-8
    assert found.qps == len(found.history) and found.pivots > 0
    assert all(step.value <= value + 1e-12 <= step.bound + 2e-12 for step in found.history)
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.t = 0


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_verbose_prints_a_line_for_each_qp(algorithm, capsys):
    problem, _ = portfolio()
    solve(problem, verbose=True, algorithm=algorithm)
    lines = capsys.readouterr().out.splitlines()
    assert "simplex" in lines[0] and len(lines) == stats(problem).qps + 3
    solve(problem)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("t0", [1e-9, 0.02, 1e6, np.inf])
def test_any_first_t(t0, algorithm):
    problem, _ = portfolio()
    assert solve(problem, t0=t0, algorithm=algorithm) == pytest.approx(clarabel(problem), abs=1e-9)
    assert stats(problem).history[0].t == pytest.approx(t0)


def test_a_loose_tolerance_takes_fewer_qps():
    counts = []
    for tol in (1e-2, 1e-10):
        problem, _ = portfolio()
        solve(problem, algorithm="coordinate", tol=tol)
        counts.append(stats(problem).qps)
        assert problem.status == cp.OPTIMAL
    assert counts[0] < counts[1]


def test_a_callback_stops_a_continuous_solve_at_a_feasible_point():
    problem, x = portfolio()
    solve(problem, callback=lambda progress: progress.qps == 2, algorithm="coordinate")
    assert (problem.status, stats(problem).qps) == (cp.USER_LIMIT, 2)
    assert x.value.sum() == pytest.approx(1) and problem.value == pytest.approx(
        problem.objective.value
    )


def test_a_limit_keeps_a_feasible_start_and_otherwise_says_that_there_is_no_point():
    problem, x = portfolio()
    with pytest.raises(cp.SolverError, match="before any feasible point"):
        solve(problem, time_limit=0)
    x.value = np.full(x.size, 1 / x.size)
    start = problem.objective.value
    assert solve(problem, time_limit=0) == pytest.approx(start)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_limt": 1}, "'time_limt'.*'time_limit'"),
        ({"algorithm": "bisect"}, "'bisection'"),
        ({"qp_solver": "simplx"}, "'simplex'"),
        ({"branching": "most-fractional"}, "'most_fractional'"),
        ({"t0": -1}, "t0 must be a positive"),
        ({"tol": float("nan")}, "tol must be"),
        ({"threads": 1.5}, "threads must be"),
        ({"callback": 3}, "callback must be"),
        ({"executor": "dask"}, "executor must be"),
        ({"solver": "OSQP", "qp_solver": "SCS"}, "both name"),
        ({"qp_solver": "SCIPY"}, "SCIPY cannot solve"),
        ({"gp": True}, "gp=True"),
    ],
)
def test_bad_options(options, message):
    problem, x = portfolio()
    with pytest.raises(cp.SolverError, match=message):
        solve(problem, **options)
    assert problem.status is None and x.value is None


def test_standard_arguments_and_solver_names():
    problem, _ = portfolio()
    solve(problem, solver=cp.OSQP, ignore_dpp=True, canon_backend="SCIPY")
    assert stats(problem).qp_solver == "OSQP"
    solve(problem, solver=cp.CLARABEL)
    assert stats(problem).qp_solver == "simplex"


def spoiled(array, value):
    array = array.copy()
    array.flat[1] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mean": spoiled(MEAN, np.nan)}, "<12 array> @ x` holds NaN"),
        ({"mean": spoiled(MEAN, np.inf)}, "holds an infinite value"),
        ({"factor": spoiled(L, np.nan)}, "<40x12 array> @ x` holds NaN"),
        ({"omega": -1}, "negative risk weight"),
    ],
)
def test_bad_data(arguments, message):
    problem, x = portfolio(**arguments)
    with pytest.raises(cp.SolverError, match=message):
        solve(problem)
    assert problem.status is None and x.value is None


def test_a_bad_parameter_is_named_and_the_problem_survives():
    omega = cp.Parameter(name="aversion")
    problem, x = portfolio(omega=omega)
    with pytest.raises(cp.error.ParameterError, match="aversion"):
        solve(problem)
    omega.value = 2
    value, point = solve(problem), x.value
    for bad, message in ((-1, "negative risk weight"), (np.nan, "aversion holds NaN")):
        omega.save_value(bad)
        with pytest.raises(cp.SolverError, match=message):
            solve(problem)
        assert problem.value == value and x.value is point
    omega.value = 2
    assert solve(problem) == pytest.approx(value)


OUTSIDE = {
    "xexp": lambda x: (cp.norm(L @ x) + cp.xexp(cp.pos(x[0])), []),
    "PSD": lambda x: (cp.norm(L @ x), [cp.diag(x) >> 0]),
    "PowConeND": lambda x: (cp.norm(x), [cp.PowConeND(x[:2], x[2] + 0.1, np.array([0.3, 0.7]))]),
}


@pytest.mark.parametrize("term", OUTSIDE)
def test_outside_the_class_a_named_solver_gets_it(term):
    x = cp.Variable(len(MEAN), name="x")
    objective, constraints = OUTSIDE[term](x)
    problem = cp.Problem(cp.Minimize(objective), constraints + long_only(x))
    with pytest.warns(UserWarning, match=f"hands this problem to CLARABEL: .*{term}"):
        value = problem.solve(method="perspective", solver="CLARABEL", mip_gap=0.1)
    assert problem.solver_stats.solver_name == "CLARABEL"
    assert value == pytest.approx(clarabel(problem), abs=1e-6)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda x: cp.norm(x) >= 1,
        lambda x: cp.norm(x) == 1,
        lambda x: cp.abs(x[0]) >= 1,
        lambda x: cp.min(x) <= 1,
        lambda x: cp.abs(cp.abs(x[0]) - 1) <= 0.5,
        lambda x: cp.norm(cp.abs(x) - 1) <= 0.5,
        lambda x: cp.min(cp.abs(x)) >= 0.5,
        lambda x: x[0] * x[1] <= 1,
        lambda x: x[0] / x[1] <= 1,
        lambda x: cp.sqrt(x[0]) <= 1,
        lambda x: cp.huber(x[0]) >= 1,
        lambda x: cp.sqrt(cp.abs(x[0])) >= 1,
        lambda x: cp.abs(x[0]) ** 1.5 >= 1,
        lambda x: cp.maximum(x[0], 1, -x[0]) >= 2,
    ],
)
def test_what_is_not_convex_is_refused(constraint):
    x = cp.Variable(2)
    with pytest.raises(cp.SolverError, match="does not take"):
        solve(cp.Problem(cp.Minimize(cp.sum(x)), [constraint(x), x >= -3]))


def test_a_problem_without_variables():
    assert solve(cp.Problem(cp.Maximize(3))) == 3


def test_import_loads_no_compiler_and_exports_only_the_interface():
    heavy = "{'numba', 'matplotlib', 'distributed'}"
    code = f"import sys, cvxpy_persp; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert cvxpy_persp.__all__ == [
        "METHOD",
        "SOLVER",
        "alternatives",
        "backward",
        "conflict",
        "derivative",
        "explain",
        "frontier",
        "on_off",
        "reformulate",
        "repair",
        "solve_batch",
    ]
    assert not hasattr(cvxpy_persp, "perspective")


def test_the_demo(capsys):
    from cvxpy_persp.__main__ import main

    main()
    printed = capsys.readouterr().out
    assert printed.count("optimal:") == 2 and "  Clarabel  " in printed


def test_a_qp_solver_without_duals_is_a_clear_error():
    pytest.importorskip("pyscipopt")
    with pytest.raises(cp.SolverError, match="returns no dual values"):
        solve(portfolio()[0], qp_solver="SCIP")


def two_risks(integer):
    x = cp.Variable(3, integer=integer)
    return cp.Problem(cp.Minimize(cp.norm(x - 0.3) + cp.norm(x[:2] - 2.2)))


@pytest.mark.parametrize("solver", ["CLARABEL", "scs"])
def test_the_fallback_gets_the_time_limit(solver, monkeypatch):
    problem, received = two_risks(integer=False), watch_the_fallback(monkeypatch)
    monkeypatch.setattr(method, "_solve", refuse)
    with pytest.warns(UserWarning, match="hands this problem"):
        problem.solve(method="perspective", solver=solver, time_limit=70, mip_gap=0.1)
    assert list(received.values()) == [70] and problem.status == cp.OPTIMAL


def watch_the_fallback(monkeypatch):
    """The options that reach the solver, which would refuse a name that it did not know."""
    received, solve_via_data = {}, SolvingChain.solve_via_data

    def watched(chain, problem, data, warm_start, verbose, options):
        received.update(copy.deepcopy(options))
        return solve_via_data(chain, problem, data, warm_start, verbose, options)

    monkeypatch.setattr(SolvingChain, "solve_via_data", watched)
    return received


@pytest.mark.parametrize("solver", ["SCIP", "HIGHS", "SCIPY"])
def test_an_integer_fallback_gets_every_limit(solver, monkeypatch):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    received, z = watch_the_fallback(monkeypatch), cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(z), [z >= 0.5])
    monkeypatch.setattr(method, "_solve", refuse)
    with pytest.warns(UserWarning, match="hands this problem"):
        problem.solve(method="perspective", solver=solver, time_limit=70, mip_gap=0, node_limit=9e2)
    limits = received.get("scip_params") or received.get("scipy_options") or received
    assert {70, 0, 900} <= set(limits.values()) and problem.value == pytest.approx(1)


def refuse(problem, options):
    raise OutsideClassError("it is a test")


def test_a_limit_that_the_fallback_cannot_take_is_a_warning(monkeypatch):
    pytest.importorskip("ecos")
    monkeypatch.setattr(method, "_solve", refuse)
    with pytest.warns(UserWarning) as caught:
        two_risks(integer=True).solve(
            method="perspective", solver="ECOS_BB", time_limit=70, mip_gap=0.1, callback=print
        )
    assert any("pass callback or time_limit or mip_gap on" in str(w.message) for w in caught)
