"""A few dense risks on the simplex engine, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_persp
from benchmarks import fuzz
from benchmarks.gallery.kinds import dense_mandate
from tests.frozen import frozen
from tests.support import assert_matches_clarabel, long_only, market, solve, stats

MEAN, L = market(30, 90)
INDEX = np.full(30, 1 / 30)
RISK = np.linalg.norm(L @ INDEX)


def mandates(x, mean=MEAN, index=INDEX):
    gain, risk, error = mean @ x, cp.norm(L @ x), cp.norm(L @ (x - index))
    half = cp.norm(L[:45] @ x) <= 0.97 * np.linalg.norm(L[:45] @ INDEX)
    found = {
        "two limits": (gain, [risk <= RISK, error <= 0.008]),
        "a slack limit": (gain, [risk <= 3 * RISK, error <= 0.008]),
        "a robust mean": (gain - 0.01 * cp.norm(x), [risk <= RISK]),
        "a ridge": (gain - risk - 0.02 * cp.sum_squares(x), []),
        "no linear cost": (-cp.sum_squares(L @ x), [error <= 0.003]),
        "kinks": (gain - risk - 0.001 * cp.norm1(x - index), [error <= 0.005]),
        "four": (gain - 0.002 * cp.norm(x), [risk <= RISK, error <= 0.008, half]),
        "a norm of zero": (gain - 30 * error - 0.1 * risk, []),
        "a conflict": (gain, [risk <= 0.8 * RISK, error <= 1e-4]),
    }
    return {
        name: cp.Problem(cp.Maximize(objective), limits + long_only(x))
        for name, (objective, limits) in found.items()
    }


@pytest.mark.parametrize("name", list(mandates(cp.Variable(30)))[:-2])
def test_values_and_duals(name):
    problem = mandates(cp.Variable(30))[name]
    assert_matches_clarabel(problem, qp_solver="simplex")
    assert stats(problem).qp_solver == "simplex" and stats(problem).qps <= 15


def test_a_norm_of_zero_and_a_conflict_are_handed_over(capsys):
    problems = mandates(cp.Variable(30))
    options = {"qp_solver": "simplex", "answered_by": ["interior"]}
    assert_matches_clarabel(problems["a norm of zero"], verbose=True, **options)
    assert "interior (because a risk tends to zero" in capsys.readouterr().out
    assert solve(problems["a conflict"], **options) == -np.inf


def test_re_solves_are_right_and_warm():
    rng, mean, index = np.random.default_rng(0), cp.Parameter(30), cp.Parameter(30)
    problem, pivots = mandates(cp.Variable(30), mean, index)["two limits"], []
    for day in range(6):
        mean.value = MEAN * rng.normal(1, 0.01, 30)
        index.value = rng.dirichlet(np.full(30, 5000)) if day % 2 == 0 else index.value
        assert_matches_clarabel(problem, qp_solver="simplex")
        pivots.append(stats(problem).pivots)
    assert stats(problem).qp_solver == "simplex" and max(pivots[1:]) < pivots[0] / 2


def test_a_callback_stops_it_at_a_feasible_point():
    problem = mandates(cp.Variable(30))["a ridge"]
    with_stop = solve(problem, qp_solver="simplex", callback=lambda now: True)
    assert problem.status == cp.USER_LIMIT and stats(problem).qps == 1
    assert with_stop == pytest.approx(problem.objective.value) and with_stop < solve(problem)


def test_auto_takes_it_for_dense_risks():
    problem = dense_mandate(0, 200)
    assert "simplex (few pivots are expected, and few risks)" in cvxpy_persp.explain(problem)
    assert_matches_clarabel(problem)
    assert stats(problem).qp_solver == "simplex"


def test_random_cones():
    trials = [fuzz.build("cones", seed) for seed in range(60)]
    trials += [frozen("cones", seed) for seed in (434, 540, 937)]  # a risk is exactly zero
    outcomes = [fuzz.judge(trial, qp_solver="simplex") for trial in trials]
    assert not [outcome for outcome in outcomes if outcome.kind in (fuzz.WRONG, fuzz.REFUSED)]
    # Most have a cost, a cone or a norm of zero that makes it hand the model over.
    assert [stats(trial.problem).qp_solver for trial in trials].count("simplex") >= 17
