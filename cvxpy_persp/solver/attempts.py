"""Solves whose outcomes have not yet met the last check."""

import math

import numpy as np

from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Status
from cvxpy_persp.presolve.presolver import Presolved, presolve
from cvxpy_persp.presolve.program import Program
from cvxpy_persp.solver.model_solver import ModelSolver
from cvxpy_persp.solver.outcome import Outcome
from cvxpy_persp.solver.smooth import engines


@np.errstate(all="ignore")  # the check judges what comes of an overflow
def solve_presolved(
    solver: ModelSolver,
    presolved: Presolved,
    options: Options,
    monitor: Monitor,
    start: Floats | None,
) -> Outcome:
    model = presolved.model
    debug.enter_model(presolved.in_model)
    held = None if start is None else presolved.in_model(start)
    result, stats = solver.solve(model, options, monitor, held)
    if result.x is None:
        return Outcome(result, stats, math.inf if result.status == Status.INFEASIBLE else -math.inf)
    x = presolved.point(result.x)
    y = presolved.multipliers(result.x, x, result.duals) if result.duals else None
    return Outcome(result, stats, model.objective(result.x) + model.offset, x, y)


def solve_aside(program: Program, monitor: Monitor) -> Outcome:
    """On this monitor's clock, unseen by the user. With smooth terms it ignores integers."""
    if program.has_model:
        with debug.suspended():
            options = Options(threads=1)
            return solve_presolved(ModelSolver(), presolve(program), options, monitor.quiet(), None)
    for outcome in engines.attempts(program, "auto", monitor.quiet()):
        if outcome.status != Status.INACCURATE or outcome.stats.qp_solver != "interior":
            return outcome
    raise NumericalError("no engine converged")
