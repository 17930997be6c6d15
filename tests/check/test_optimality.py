"""The check alone: it passes right answers in any units, and refuses them once perturbed."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp.check.verdict import AS_GIVEN, SWEEP, judge
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from cvxpy_persp.solver.dispatch import Solver
from tests.support import yearly_market

MEAN, _, L = yearly_market(3)
COSTS = {
    "norm": lambda w: cp.norm(L @ w),
    "square": lambda w: 2 * cp.sum_squares(L @ w),
    "kinks": lambda w: cp.norm(L @ w) + 0.01 * cp.norm1(w - 0.2),
    "power": lambda w: cp.sum(cp.abs(w - 0.1) ** 1.5),
    "nested": lambda w: cp.pos(cp.norm(L @ w) - 0.05) + cp.sum_squares(w),
    "rotated cone": lambda w: cp.quad_over_lin(L @ w, w[0] + 0.1),
    "logarithm": lambda w: cp.sum_squares(L @ w) - 0.01 * cp.sum(cp.log(w)),
    "entropy": lambda w: -0.05 * cp.sum(cp.entr(w)),
    "exponentials": lambda w: 0.1 * cp.sum(cp.exp(3 * w) + cp.logistic(L @ w)),
}


def read(problem):
    return PerspectiveReduction().read(problem)


def answered(cost, unit=1.0, worth=1.0, penalty=0.0):
    x = cp.Variable(5)
    w = x / unit
    objective = COSTS[cost](w) - MEAN @ w + penalty * cp.pos(w[0] - 2)
    rows = [cp.sum(x) == unit, w >= 0, w[1] + w[2] <= 0.3]
    program = read(cp.Problem(cp.Minimize(worth * objective), rows))
    found = Solver().solve(program, Options(), Monitor())
    return program, found.x, found.multipliers


DISGUISES = [{}, {"unit": 1e9}, {"unit": 1e-9, "worth": 1e-8}, {"worth": 1e-4, "penalty": 1e12}]


@pytest.mark.parametrize("disguise", DISGUISES, ids=str)
@pytest.mark.parametrize("cost", COSTS)
def test_a_right_answer_passes_and_no_perturbed_one_does(cost, disguise):
    program, x, y = answered(cost, **disguise)
    right = judge(program, x, y, effort=AS_GIVEN)
    assert right.is_optimal()
    rng, refused = np.random.default_rng(0), 0
    for size in np.geomspace(1e-5, 0.3, 30):
        moved, step = x.copy(), rng.normal(size=5) * x[:5]
        moved[:5] += size * (step - x[:5] * step.sum() / x[:5].sum())  # the budget still holds
        for multipliers in (y, y * (1 + size * rng.normal(size=len(y)))):
            found = judge(program, moved, multipliers)
            assert found.value - found.loss <= right.value + 1e-9 * right.magnitude
            if found.is_optimal():
                assert found.value == pytest.approx(right.value, abs=1e-6 * right.magnitude)
        refused += not judge(program, moved, y, effort=AS_GIVEN).is_optimal()
    assert refused >= 15


@pytest.mark.parametrize("cost", COSTS)
def test_its_errors_are_the_same_in_any_units(cost):
    def errors(unit, worth, penalty):
        program, *_ = answered(cost, unit, worth, penalty)
        point = np.append(x[:5] * unit * 1.001, np.ones(len(program.c) - 5))
        return judge(program, point, effort=AS_GIVEN).residuals.primal

    x = answered(cost)[1]
    assert errors(1.0, 1.0, 0.0) > 1e-4
    assert errors(2.0**30, 2.0**-20, 1e9) == pytest.approx(errors(1.0, 1.0, 0.0), rel=1e-6)


def test_no_number_is_no_answer():
    program, x, y = answered("norm")
    for bad in (np.nan, np.inf):
        assert not judge(program, x * bad, y).is_feasible(1e-3)
        assert not judge(program, x, y * bad, effort=SWEEP).is_optimal(1e-3)


def test_a_small_gradient_proves_nothing_along_nearly_dependent_columns():
    """The first column alone leaves a gradient of 1e-9. Both together fit exactly."""
    A, b, x = np.array([[1, 1], [1, 1 + 1e-9]]), np.array([0.0, 2]), cp.Variable(2)
    program = read(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b))))
    found = judge(program, np.array([1.0, 0, 0]), 2 * (A[:, 0] - b))
    assert not found.is_optimal() or found.value < 1e-9


def test_vast_multipliers_that_cancel_hide_no_error():
    x = cp.Variable(2, nonneg=True)
    program = read(cp.Problem(cp.Minimize(x[0] + 2 * x[1]), [cp.sum(x) <= 1, cp.sum(x) >= 1]))
    assert judge(program, np.array([1.0, 0]), np.array([0.0, 1])).is_optimal()
    for vast in (1e6, 1e12, 1e18):
        found = judge(program, np.array([0.5, 0.5]), np.array([vast, vast + 1.5]), effort=AS_GIVEN)
        assert not found.is_optimal(1e-3)


def test_a_large_variable_hides_no_violation_of_a_small_one():
    x = cp.Variable(3, nonneg=True)
    program = read(cp.Problem(cp.Minimize(0), [x[0] + x[1] >= 1, cp.sum(x) == 1e11]))
    assert not judge(program, np.array([0, 0, 1e11])).is_feasible(1e-3)


def test_a_rotated_cone_is_judged_beside_its_smaller_side():
    x, y, t = cp.Variable(), cp.Variable(), cp.Variable()
    program = read(cp.Problem(cp.Minimize(x + y + t), [cp.SOC(y + t, cp.hstack([y - t, 2 * x]))]))
    assert judge(program, np.array([1, 1e-3, 1e3, 0]), effort=AS_GIVEN).is_feasible()
    assert judge(program, np.array([0.99, 1e-5, 1e5, 0]), effort=AS_GIVEN).is_feasible()
    # The whole of the smaller side is lost in the rounding of the larger.
    assert not judge(program, np.array([1, 0, 1e9, 0]), effort=AS_GIVEN).is_feasible(1e-3)
    assert not judge(program, np.array([1.1, 1e-5, 1e5, 0]), effort=AS_GIVEN).is_feasible(1e-3)


def test_what_an_engine_leaves_of_zero_is_moved_to_zero():
    x = cp.Variable(3, nonneg=True)
    program = read(cp.Problem(cp.Minimize(x[2]), [x[0] + x[1] <= 0, x[2] + x[0] >= 1]))
    point, y = np.array([1e-9, 2e-9, 1]), np.array([2.0, 1])
    assert not judge(program, point, y, effort=AS_GIVEN).is_feasible(1e-3)
    found = judge(program, point, y, effort=SWEEP)
    assert found.is_optimal() and found.x.tolist() == [0, 0, 1]


def test_a_side_that_an_engine_leaves_out_must_still_be_met():
    x = cp.Variable()
    program = read(cp.Problem(cp.Maximize(x), [x <= 1e20]))
    assert not judge(program, np.array([2e20]), effort=AS_GIVEN).is_feasible(1e-3)
    boxed = replace(program, rows=replace(program.rows, hi=np.array([1e21])))
    assert judge(boxed, np.array([1e20]), np.ones(1)).is_optimal()
