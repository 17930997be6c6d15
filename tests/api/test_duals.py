"""The dual values that users read, checked with CVXPY's own gradients."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.reference import random_case
from tests.support import clarabel, duals_of, solve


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


LIMITS = {
    "quad_form": lambda x, X: cp.quad_form(x, np.diag([1.0, 2, 3])) <= 1,
    "concave form": lambda x, X: cp.quad_form(x, -np.eye(3)) / 2 >= x[0] - 1,
    "sum_squares": lambda x, X: 2 * cp.sum_squares(X) + cp.norm(x) <= 1,
    "summed squares": lambda x, X: cp.sum(cp.sum_squares(x)) <= 1,
    "squares under a vector": lambda x, X: cp.sum_squares(x) <= x + 1,
    "squares of data": lambda x, X: cp.sum_squares(np.ones(2)) >= x[0] + 1,
    "quad_over_lin": lambda x, X: cp.NonNeg(1 - cp.quad_over_lin(x, X[0, 0])),
    "dotsort": lambda x, X: cp.dotsort(x, [1, 2]) <= 1,
    "square": lambda x, X: cp.square(cp.norm(x)) <= 1,
    "norm": lambda x, X: cp.norm(x) <= 1,
    "norms": lambda x, X: cp.norm(X, axis=0) <= 1,
    "scalar": lambda x, X: cp.sum(x) == 1,
    "one entry": lambda x, X: x[:1] <= 1,
    "column": lambda x, X: X[:, :1] <= 1,
    "matrix": lambda x, X: X == 1,
    "cone": lambda x, X: cp.SOC(X[0, 0], x),
    "cones": lambda x, X: cp.SOC(x, X, axis=1),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_dual_has_the_shape_that_cvxpy_gives_it(name):
    x, X = cp.Variable(3), cp.Variable((3, 2))
    limit, shapes = LIMITS[name](x, X), []
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2) + cp.sum_squares(X - 2)), [limit])
    for method in (clarabel, solve):
        method(problem)
        shapes.append([np.shape(dual.value) for dual in limit.dual_variables])
    assert shapes[0] == shapes[1]


@pytest.mark.parametrize(
    "objective", [cp.norm, lambda x: -cp.sum(cp.log(x)), lambda x: -cp.sum(x) / cp.norm(x)]
)
def test_an_infeasible_model_gets_farkas_multipliers(objective):
    x = cp.Variable(2)
    floor, budget, idle = x >= 1, cp.sum(x) <= 1, x[0] <= 9
    assert solve(cp.Problem(cp.Minimize(objective(x)), [floor, budget, idle])) == np.inf
    # The rows add up to 1 <= 0.
    assert [*floor.dual_value, budget.dual_value] == pytest.approx([1, 1, 1], rel=1e-5)
    assert idle.dual_value == pytest.approx(0, abs=1e-6)
