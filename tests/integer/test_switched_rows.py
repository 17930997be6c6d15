"""Binaries that switch rows: disjunctions, outliers, and scenarios that may be missed."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.gallery import fieldwork
from cvxpy_persp import explain
from cvxpy_persp.integer.structure import indicators
from tests.support import clarabel, model_of, solve, stats


def apart(seed, sides=None, big=30.0, exactly=False):
    """Three squares, each near its target, and no two overlapping."""
    p, rows = cp.Variable((3, 2), bounds=[-9, 9]), []
    for k, (i, j) in enumerate(itertools.combinations(range(3), 2)):
        gaps = cp.hstack([p[i] - p[j], p[j] - p[i]])
        if sides:
            rows.append(gaps[sides[k]] >= 1)
        else:
            z = cp.Variable(4, boolean=True)
            rows += [gaps >= 1 - big * (1 - z), cp.sum(z) == 1 if exactly else cp.sum(z) >= 1]
    targets = np.random.default_rng(seed).normal(0, 0.4, (3, 2))
    return cp.Problem(cp.Minimize(cp.sum_squares(p - targets)), rows)


def missed(seed, bad=None, is_two_sided=False):
    """All but two of nine observations are within reach."""
    rng = np.random.default_rng(seed)
    A, x = rng.normal(size=(9, 3)), cp.Variable(3, bounds=[-4, 4])
    z = cp.Variable(9, boolean=True) if bad is None else np.isin(range(9), bad)
    rows = [(cp.abs(A @ x) if is_two_sided else A @ x) <= 0.5 + 40 * z]
    cost = cp.norm(x - rng.normal(0, 2, 3))
    return cp.Problem(cp.Minimize(cost), rows + [cp.sum(z) <= 2] * (bad is None))


@pytest.mark.parametrize("seed", range(3))
def test_disjunctions(seed):
    best = min(clarabel(apart(seed, sides)) for sides in itertools.product(range(4), repeat=3))
    for big, exactly in itertools.product([30.0, 1e7], [False, True]):
        assert solve(apart(seed, None, big, exactly), mip_gap=0) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("is_two_sided", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_scenarios_that_may_be_missed(seed, is_two_sided):
    best = min(
        clarabel(missed(seed, two, is_two_sided)) for two in itertools.combinations(range(9), 2)
    )
    assert solve(missed(seed, None, is_two_sided), mip_gap=0) == pytest.approx(best, abs=1e-6)


def test_both_sides_of_a_row_share_one_column():
    model = model_of(missed(0, is_two_sided=True))
    wider = indicators.with_switched_rows(model)
    assert wider.n == model.n + 9 and len(indicators.find_indicators(wider).binary) == 9


def test_a_path_past_obstacles_takes_few_nodes():
    problem = fieldwork.detour(0)
    assert solve(problem, threads=1) == pytest.approx(2.9450615, rel=1e-4)
    assert problem.status == cp.OPTIMAL and stats(problem).nodes < 400


def test_nodes_that_fit_exactly_stay_in_the_compiled_loop():
    problem = fieldwork.trimmed_squares(0, rows=30, outliers=4)
    solve(problem, threads=1)
    assert problem.status == cp.OPTIMAL and stats(problem).qps < 1.05 * stats(problem).nodes + 20


def test_a_least_piece_plus_increments_gets_the_hull():
    problem = fieldwork.bonds(0)
    assert "no hull" not in explain(problem)
    assert solve(problem) == pytest.approx(1.0253, rel=2e-4) and problem.status == cp.OPTIMAL
