"""The check on a Model, which is a Program in the form that engines take."""

import math
from collections.abc import Callable

import numpy as np

from cvxpy_persp.check import verdict
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.model_as_program import as_duals, as_multipliers, as_program
from cvxpy_persp.core.solution import Duals, Residuals, Result, Status

# The check on the program that a model came from. If an answer passes, the result is optimal.
Shortcut = Callable[[Result], Result | None]


def residuals(model: Model, x: Floats, duals: Duals) -> Residuals:
    """Of an answer on the way to another, for which no linear solve is worth while."""
    return _judge(model, x, duals, tolerances.OPTIMAL, verdict.SWEEP).residuals


def verified(
    model: Model,
    result: Result,
    tolerance: float,
    may_polish: bool,
    shortcut: Shortcut | None = None,
) -> Result:
    """The result on its face, with its residuals. It is optimal, or else inaccurate."""
    if result.x is None or result.duals is None:
        return result
    if shortcut and (passed := shortcut(result)):
        return passed
    effort = verdict.POLISH if may_polish else verdict.SWEEP
    found = _judge(model, result.x, result.duals, tolerance, effort)
    assert found.y is not None
    x, duals = found.x[: model.n], as_duals(model, found.y, result.duals.tau)
    status = Status.OPTIMAL if found.is_optimal(tolerance) else Status.INACCURATE
    bound = model.objective(x) - found.loss if found.loss < math.inf else -math.inf
    return Result(status, x, duals, bound, found.residuals)


@np.errstate(all="ignore")
def _judge(model: Model, x: Floats, duals: Duals, tolerance: float, effort: int) -> verdict.Verdict:
    program = as_program(model).relaxed()
    x, y = np.append(x, np.zeros(len(program.c) - model.n)), as_multipliers(model, x, duals)
    return verdict.judge(program, x, y, tolerance, effort, has_cones=False)
