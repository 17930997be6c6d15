"""What programs and pickles made with the first release rely on. It passes on that release too."""

import base64
import dataclasses
import inspect
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_persp

STATS_FIELDS = ["qp_solver", "algorithm", "t", "qps", "pivots", "nodes", "bound", "gap", "history"]
PROGRESS_FIELDS = ["seconds", "qps", "nodes", "t", "value", "bound", "gap"]
# Of `Minimize(norm(x))` under `sum(x) == 2`, for two variables.
RELEASED_STATS = """
gASVVQEAAAAAAACMEmN2eHB5X3BlcnNwLnJlc3VsdJSMBVN0YXRzlJOUKYGUfZQojAlxcF9zb2x2ZXKUjAdzaW1wbGV4lIwJYWxn
b3JpdGhtlIwFZXhhY3SUjAF0lEc/9qCeZn87zIwDcXBzlEsCjAZwaXZvdHOUSwKMBW5vZGVzlEsAjAVib3VuZJRHP/agnmZ/O8yM
A2dhcJRHAAAAAAAAAACMB2hpc3RvcnmUaACMCFByb2dyZXNzlJOUKYGUfZQojAdzZWNvbmRzlEc/1OnsuqBIAGgKSwFoDEsAaAlH
QAAAAAAAAACMBXZhbHVllEc/9qCeZn87zGgNRz/v///////+aA5HP9K+wzMBiGl1YmgRKYGUfZQoaBRHP9U5ftLVEABoCksCaAxL
AGgJRz/2oJ5mfzvMaBVHP/agnmZ/O8xoDUc/9qCeZn87zGgORwAAAAAAAAAAdWKGlHViLg==
"""
OPTIONS = [
    *({"algorithm": name} for name in ("exact", "coordinate", "bisection")),
    *({"qp_solver": name} for name in ("auto", "simplex", "newton", "OSQP", "SCS", "CLARABEL")),
    *({"branching": name} for name in ("auto", "most_fractional")),
    {"solver": "OSQP"},
    {"solver": "CLARABEL"},
    {"t0": 2.0},
    {"t0": math.inf},
    {"tol": 1e-8},
    {"time_limit": 60, "node_limit": 1000, "mip_gap": 0, "threads": 2, "executor": None},
    {"callback": lambda progress: False, "warm_start": False, "verbose": True},
    {"ignore_dpp": True, "canon_backend": "SCIPY", "solver_verbose": False, "bibtex": False},
    {"enforce_dpp": True, "gp": False, "qcp": False, "requires_grad": False},
]


def split(weight=1.0, integer=False):
    """At weight 1 the optimum is x = (3, 4)."""
    x = cp.Variable(2, integer=integer, name="x")
    cost = np.array([0.2, 0.0]) @ x + weight * cp.norm(x)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 7, x >= 0]), x


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options))
def test_every_option(options, integer):
    problem, x = split(integer=integer)
    assert problem.solve(method="perspective", **options) == pytest.approx(5.6, rel=1e-6)
    assert problem.status == cp.OPTIMAL and problem.solver_stats.solver_name == "PERSPECTIVE"
    np.testing.assert_allclose(x.value, [3, 4], atol=1e-3)
    named = "OSQP" if options.get("solver") == "OSQP" else options.get("qp_solver", "auto")
    assert named in ("auto", problem.solver_stats.extra_stats.qp_solver)


@pytest.mark.parametrize("integer", [False, True])
def test_statistics_and_progress_records(integer):
    problem, seen = split(integer=integer)[0], []
    problem.solve(method="perspective", qp_solver="simplex", callback=seen.append)
    stats = problem.solver_stats.extra_stats
    assert [field.name for field in dataclasses.fields(stats)][:9] == STATS_FIELDS
    assert (stats.qp_solver, stats.algorithm, stats.nodes > 0) == ("simplex", "exact", integer)
    assert type(stats.t) is float and stats.t == pytest.approx(5)
    assert stats.bound == pytest.approx(5.6, rel=1e-4) and stats.gap <= 1e-4
    assert stats.qps > 0 and stats.pivots > 0 and stats.history == tuple(seen)
    assert [field.name for field in dataclasses.fields(seen[-1])] == PROGRESS_FIELDS
    assert seen[-1].value == pytest.approx(5.6) and callable(stats.plot)


def test_released_statistics_load_whole():
    stats = pickle.loads(base64.b64decode(RELEASED_STATS))
    root = 1.414213562373095
    values = [getattr(stats, name) for name in STATS_FIELDS[:-1]]
    assert values == ["simplex", "exact", root, 2, 2, 0, root, 0.0]
    assert [(record.qps, record.t) for record in stats.history] == [(1, 2.0), (2, root)]
    assert "simplex" in repr(stats) and pickle.loads(pickle.dumps(stats)) == stats


def test_the_functions():
    wanted = {"explain": ["prob"], "reformulate": ["prob"], "frontier": ["prob", "parameter"]}
    for name, arguments in wanted.items():
        assert list(inspect.signature(getattr(cvxpy_persp, name)).parameters) == arguments
    problem, x = split()
    text = cvxpy_persp.explain(prob=problem)
    assert isinstance(text, str) and text.startswith("Recognised: a mean-risk model.")
    family = cvxpy_persp.reformulate(prob=problem)
    assert family.qp.is_dpp() and family.t.shape == ()
    family.t.value = 5.0
    family.qp.solve(solver="CLARABEL")
    np.testing.assert_allclose(x.value, [3, 4], atol=1e-5)


def test_the_frontier():
    weight = cp.Parameter(nonneg=True)
    problem, x = split(weight)
    frontier = cvxpy_persp.frontier(prob=problem, parameter=weight)
    assert frontier.value(w=1.0) == pytest.approx(5.6) and callable(frontier.plot)
    np.testing.assert_allclose(frontier.value([0.0, 1.0]), [0, 5.6], atol=1e-12)
    np.testing.assert_allclose(frontier.weights(w=1.0, variable=x), [3, 4])
    np.testing.assert_allclose(frontier.weights([0.1, 1.0]), [[0, 7], [3, 4]], atol=1e-12)
    np.testing.assert_allclose(frontier.breakpoints, [0.2])
