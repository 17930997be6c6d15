"""Raw data: the right value, or an honest flag."""

import warnings
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

from tests.support import clarabel, long_only, market, solve

YEARS = np.arange(2000, 2021.0)
RNG = np.random.default_rng(0)
COLUMNS = {
    "seconds": np.vander(1.7e9 + 3600 * np.arange(21.0), 2),
    "nanoseconds": np.vander(1.7e18 + 8.64e13 * np.arange(21.0), 2),
    "dates": np.vander(20240301 + np.arange(21.0), 2),
    "dollars and rates": RNG.lognormal(size=(21, 3)) * [1e9, 1e-3, 1],
    "cubic on years": np.vander(YEARS, 4),
}
TARGET = np.sin(0.3 * (YEARS - 2000))
RECOVERIES = ["qr", "simplex", "interior", "CLARABEL"]  # they take over when the check fails


def least_square(X, y):
    """By Gram and Schmidt, in rational arithmetic."""
    basis = []
    for column in (*X.T, y):
        v = np.array([Fraction(entry) for entry in column])
        for b in basis:
            v = v - b * (b @ v / (b @ b))
        basis.append(v)
    return float(v @ v)


@pytest.mark.parametrize("form", ["square", "norm", "bounds", "limit"])
@pytest.mark.parametrize("kind", COLUMNS)
def test_fits_on_raw_columns(kind, form):
    X, least = COLUMNS[kind], least_square(COLUMNS[kind], TARGET)
    x = cp.Variable(X.shape[1])
    miss = X @ x - TARGET
    if form == "limit":
        for share, status in ((1.001, cp.OPTIMAL), (0.99, cp.INFEASIBLE)):
            problem = cp.Problem(cp.Minimize(0), [cp.norm(miss) <= share * least**0.5])
            solve(problem)
            assert problem.status == status
        return
    objective = cp.norm(miss) if form == "norm" else cp.sum_squares(miss)
    problem = cp.Problem(cp.Minimize(objective), [cp.abs(x) <= 1e9] * (form == "bounds"))
    assert solve(problem) == pytest.approx(least**0.5 if form == "norm" else least, rel=1e-6)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("engine", ["auto", "interior", "newton", "CLARABEL"])
@pytest.mark.parametrize("degree", [3, 5, 6, 8])
def test_what_doubles_cannot_settle_is_never_falsely_optimal(degree, engine):
    X = np.vander(YEARS, degree + 1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ cp.Variable(degree + 1) - TARGET)))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            value = solve(problem, qp_solver=engine, answered_by=[engine, *RECOVERIES])
    except cp.SolverError as error:
        assert degree > 3 and "no reliable answer" in str(error)
        return
    if problem.status != cp.OPTIMAL_INACCURATE:
        assert value == pytest.approx(least_square(X, TARGET), rel=1e-6)


def test_an_unstable_system():
    x, u = cp.Variable(21), cp.Variable(20)
    rows = [x[0] == 10, x[1:] == 3 * x[:-1] + u, cp.abs(u) <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x[1:]) + cp.sum_squares(u)), rows)
    states = 0.5 + 9.5 * 3.0 ** np.arange(1, 21)  # under u = -1 throughout
    assert solve(problem) == pytest.approx(states @ states + 20, rel=1e-9)


@pytest.mark.parametrize("engine", ["auto", "interior"])
@pytest.mark.parametrize("seed", range(5))
def test_the_answer_does_not_depend_on_units(seed, engine):
    rng, (mean, root) = np.random.default_rng(seed), market()

    def problem(units, row, worth):
        x = cp.multiply(units, cp.Variable(len(mean)))
        rows = [*long_only(x), row * cp.norm(x - 1 / len(mean)) <= row * 0.2]
        return cp.Problem(cp.Minimize(worth * (cp.norm(root @ x) - mean @ x)), rows)

    units, (row, worth) = 10 ** rng.uniform(-6, 6, len(mean)), 10 ** rng.uniform(-6, 6, 2)
    expected = clarabel(problem(np.ones(len(mean)), 1, 1))
    assert solve(problem(units, row, worth), qp_solver=engine) / worth == pytest.approx(expected)


def test_a_huge_side_that_excludes_zero_is_meant():
    x, y = cp.Variable(2), cp.Variable(bounds=[3e20, None])
    problem = cp.Problem(cp.Minimize(cp.norm(x) + y), [x[0] <= -3e20, cp.sum(x) >= 1e20])
    assert solve(problem) == pytest.approx(8e20)
