"""The engines' answers to one program, none of which has yet met the check."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import Program
from cvxpy_persp.core.solution import Status
from cvxpy_persp.presolve.presolver import Presolved, presolve
from cvxpy_persp.solver.model_solver import ModelSolver, stats_of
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
    """If every engine has failed, the point that came nearest is given as inaccurate."""
    model = presolved.model
    debug.enter_model(presolved.in_model)
    held = None if start is None else presolved.in_model(start)
    try:
        result, stats = solver.solve(model, options, monitor, held)
    except NumericalError as error:
        if error.nearest is None or len(model.integer):
            raise
        result = replace(error.nearest, bound=-math.inf)
        stats = stats_of(model, result, solver.engine, options, monitor)
    if result.x is None:
        return Outcome(result, stats, math.inf if result.status == Status.INFEASIBLE else -math.inf)
    x = presolved.point(result.x)
    y = presolved.multipliers(result.x, x, result.duals) if result.duals else None
    program = presolved.program  # without the columns and lines that presolve has added
    lines = program.rows.map.size + sum(terms.body.size for terms in program.terms)
    value = model.objective(result.x) + model.offset
    return Outcome(result, stats, value, x[: len(program.c)], None if y is None else y[:lines])


def aside(program: Program, monitor: Monitor) -> Iterator[Outcome]:
    """On this monitor's clock, unseen by the user. With smooth terms it ignores integers."""
    if program.has_model:
        with debug.suspended():
            options, presolved = Options(threads=1), presolve(program)
            found = solve_presolved(ModelSolver(), presolved, options, monitor.quiet(), None)
        yield found
    else:
        yield from engines.attempts(program, "auto", monitor.quiet())
