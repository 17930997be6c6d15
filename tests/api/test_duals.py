"""The dual values that users read, checked with CVXPY's own gradients."""

import cvxpy as cp
import numpy as np

from benchmarks.reference import random_case
from tests.support import duals_of, solve


def test_optimality_conditions_from_cvxpys_own_gradients():
    checked = with_multipliers = 0
    for seed in range(120):
        case = random_case(np.random.default_rng(seed), integer=False, form="norm")
        problem, _, _ = case.problem()
        solve(problem)
        assert problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED), seed
        if problem.status != cp.OPTIMAL:
            continue
        lagrangian = problem.objective.expr
        for constraint in problem.constraints:
            assert np.max(constraint.violation()) <= 1e-8, seed
            assert np.abs(constraint.dual_value * constraint.expr.value).max() <= 1e-7, seed
            if isinstance(constraint, cp.constraints.Inequality):
                assert constraint.dual_value.min() >= -1e-9, seed
            lagrangian += constraint.dual_value @ constraint.expr
        if problem.solver_stats.extra_stats.t < 1e-6:
            continue  # the norm has no gradient at zero
        (x,), largest = problem.variables(), np.abs(duals_of(problem)).max(initial=0)
        assert abs(lagrangian.grad[x]).max() <= 1e-7 * (1 + largest), seed
        checked, with_multipliers = checked + 1, with_multipliers + (largest > 1e-3)
    assert checked >= 50 and with_multipliers >= 45
