"""Seeded slices of `python -m benchmarks fuzz`. Integer answers come from enumeration."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import fuzz
from benchmarks.reference import random_case
from tests.support import duals_of, solve


def assert_right(seeds, **options):
    outcomes = [fuzz.check(seed, **options) for seed in seeds]
    assert [outcome for outcome in outcomes if outcome.startswith("WRONG")] == []
    assert outcomes.count("undecided") <= len(outcomes) / 8
    return set(outcomes)


@pytest.mark.parametrize(
    "options",
    [
        {"integer": False},
        {"integer": True},
        {"integer": True, "branching": "most_fractional"},
        {"algorithm": "coordinate"},
        {"algorithm": "bisection"},
        {"qp_solver": "newton"},
    ],
    ids=str,
)
def test_own_engines(options):
    assert assert_right(range(300), **options) >= {cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED}


@pytest.mark.parametrize("integer", [False, True])
def test_osqp(integer):
    seen = assert_right(range(200), integer=integer, form="norm", rescale=False, qp_solver="OSQP")
    assert seen >= {cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED}


def test_optima_of_exactly_zero():
    assert assert_right([3767, 13332, 13669, 14449, 19367, 22807]) == {cp.OPTIMAL}


@given(st.integers(0, 10**9))
def test_optimality_conditions_from_cvxpys_own_gradients(seed):
    problem, _, _ = random_case(np.random.default_rng(seed), integer=False, form="norm").problem()
    solve(problem)
    if problem.status != cp.OPTIMAL or problem.solver_stats.extra_stats.t < 1e-6:
        return
    (x,) = problem.variables()
    lagrangian = problem.objective.expr
    for constraint in problem.constraints:
        assert np.max(constraint.violation()) <= 1e-8
        assert np.abs(constraint.dual_value * constraint.expr.value).max() <= 1e-7
        if isinstance(constraint, cp.constraints.Inequality):
            assert constraint.dual_value.min() >= -1e-9
        lagrangian += constraint.dual_value @ constraint.expr
    assert abs(lagrangian.grad[x]).max() <= 1e-7 * (1 + np.abs(duals_of(problem)).max(initial=0))
