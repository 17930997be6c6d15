"""Published optima."""

import contextlib

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import datasets
from tests.support import ALGORITHMS, ENGINES, assert_matches_clarabel, needs_data, solve, stats

pytestmark = needs_data


def cases(*collections):
    return [(c, name) for c in collections for name in datasets.names(c)]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", datasets.MARKETS)
def test_published_frontiers(name, engine, algorithm):
    returns, variances = datasets.load("markets", name)["frontier"].T
    for omega in (0.1, 0.3, 1, 3):
        problem = datasets.portfolio(*datasets.market(name), omega)
        value = solve(problem, qp_solver=engine, algorithm=algorithm)
        assert problem.status == cp.OPTIMAL
        best = (returns - omega * np.sqrt(variances)).max()
        assert value == pytest.approx(best, abs=1e-7 if engine == "simplex" else 1e-6)


@pytest.mark.parametrize("engine", [*ENGINES, "SCS"])
@pytest.mark.parametrize("name", datasets.MARKETS)
def test_duals_on_the_markets(name, engine):
    assert_matches_clarabel(datasets.portfolio(*datasets.market(name), 1), qp_solver=engine)


@pytest.mark.parametrize("engine", ENGINES)
def test_fewer_weeks_than_stocks(engine):
    returns = datasets.load("markets", "indtrack6")["returns"][:100]
    mean = returns.mean(axis=0)
    assert_matches_clarabel(datasets.portfolio(mean, (returns - mean) / 10, 1), qp_solver=engine)


@pytest.mark.parametrize(("collection", "name"), cases("netlib", "maros_meszaros", "miplib"))
def test_polyhedra(collection, name):
    data = datasets.load(collection, name)
    x, constraints = datasets.constraints_of(data)
    linear, square = data["c"] @ x, cp.quad_form(x, datasets.covariance(data))
    objectives = {
        "optimum": linear + float(data["omega"]) * cp.sqrt(square),
        "linear_optimum": linear,
        "quadratic_optimum": linear + square / 2,
    }
    for key in objectives.keys() & data.keys():
        problem = cp.Problem(cp.Minimize(objectives[key]), constraints)
        value = solve(problem, mip_gap=1e-7)
        is_milp = key == "linear_optimum" and problem.is_mixed_integer()
        engines = ["simplex", "HIGHS"] if is_milp else ["simplex", "newton", "interior"]
        engines += ["HIGHS"] * problem.is_mixed_integer()  # by outer approximation
        assert problem.status == cp.OPTIMAL and stats(problem).qp_solver in engines
        assert value == pytest.approx(float(data[key]), rel=1e-6, abs=1e-6), key


@pytest.mark.parametrize("name", datasets.names("cblib"))
def test_no_bound_cuts_off_a_published_point_of_cblib(name):
    data, seen = datasets.load("cblib", name), []
    problem, best = datasets.conic(data), float(data["best"])
    is_small = "_30_" in name or "_50_" in name
    with contextlib.suppress(cp.SolverError):  # stopped before any point
        solve(problem, threads=1, callback=seen.append, node_limit=50_000 if is_small else 30)
    margin = 1e-4 * abs(best)
    assert seen and -np.inf < max(progress.bound for progress in seen) <= best + margin
    assert not data["proved"] or min(progress.value for progress in seen) >= best - margin
    if is_small:
        assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(best, rel=2e-4)
        assert max(np.max(constraint.violation()) for constraint in problem.constraints) <= 1e-7
