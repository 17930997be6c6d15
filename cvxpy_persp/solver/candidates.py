"""The engines' answer to one program."""

import math
from dataclasses import replace

import numpy as np

from cvxpy_persp.check.verdict import SWEEP, Verdict, judge
from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import Program
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines import selection
from cvxpy_persp.presolve.presolver import Presolved, presolve
from cvxpy_persp.solver.model_solver import ModelSolver, stats_of
from cvxpy_persp.solver.outcome import Outcome
from cvxpy_persp.solver.scenarios.search import Search
from cvxpy_persp.solver.scenarios.structure import Structure


@np.errstate(all="ignore")  # the check judges what comes of an overflow
def solve_presolved(
    solver: ModelSolver,
    program: Program,
    presolved: Presolved,
    options: Options,
    monitor: Monitor,
    start: Floats | None,
) -> Outcome:
    """If every engine has failed, the point that came nearest is given as inaccurate.

    An answer that passes the check on the program at once needs none on the model.
    """
    model, passed = presolved.model, list[Verdict]()
    tolerance = selection.accuracy_of(options.qp_solver).tolerance(options.tol)

    def shortcut(result: Result) -> Result | None:
        verdict = judge(program, *_postsolved(presolved, result), tolerance, SWEEP)
        if not verdict.is_optimal(tolerance):
            return None
        passed.append(verdict)
        bound = verdict.value - verdict.loss - model.offset
        return replace(result, status=Status.OPTIMAL, bound=bound, residuals=verdict.residuals)

    debug.enter_model(presolved.in_model)
    held = None if start is None else presolved.in_model(start)
    try:
        result, stats = solver.solve(model, options, monitor, held, shortcut)
    except NumericalError as error:
        if error.nearest is None or len(model.integer):
            raise
        result = replace(error.nearest, bound=-math.inf)
        stats = stats_of(model, result, solver.engine, options, monitor)
    if result.x is None:
        return Outcome(result, stats, math.inf if result.status == Status.INFEASIBLE else -math.inf)
    if passed:
        return Outcome(result, stats, passed[0].value, passed[0].x, passed[0].y, passed[0])
    value = model.objective(result.x) + model.offset
    return Outcome(result, stats, value, *_postsolved(presolved, result))


def _postsolved(presolved: Presolved, result: Result) -> tuple[Floats, Floats | None]:
    """Without the columns and lines that presolve has added."""
    assert result.x is not None
    x, program = presolved.point(result.x), presolved.program
    lines = program.rows.map.size + sum(terms.body.size for terms in program.terms)
    y = presolved.multipliers(result.x, x, result.duals)[:lines] if result.duals else None
    return x[: len(program.c)], y


@debug.suspended()
def aside(program: Program, monitor: Monitor) -> Outcome:
    """On this monitor's clock, unseen by the user."""
    options, monitor = Options(threads=1), monitor.quiet()
    found = (tall := Structure.of(program)) and Search(_as_a_whole).run(tall, options, monitor)
    return found or _as_a_whole(program, options, monitor, None)


def _as_a_whole(
    program: Program, options: Options, monitor: Monitor, start: Floats | None
) -> Outcome:
    return solve_presolved(ModelSolver(), program, presolve(program), options, monitor, start)
