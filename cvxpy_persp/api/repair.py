"""`repair`: the best point, after some constraints have given way as little as they can."""

import warnings
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api import diagnosis
from cvxpy_persp.api.call import Call
from cvxpy_persp.api.conflict import shape_of_rows
from cvxpy_persp.api.log import Log
from cvxpy_persp.api.user_errors import as_solver_errors
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import (
    BadDataError,
    InterruptedSolveError,
    NumericalError,
    PerspectiveError,
)
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import Program
from cvxpy_persp.core.solution import Status
from cvxpy_persp.reduction.program_reader import ProgramReader
from cvxpy_persp.reduction.quoting import quote
from cvxpy_persp.reduction.unpacking import Unpacker
from cvxpy_persp.solver import giving_way
from cvxpy_persp.solver.dispatch import solve_afresh


def repair(prob: cp.Problem, constraints: Iterable[cp.Constraint], **options: Any) -> list[Floats]:
    """How far each of these constraints must move, in its own shape and units.

    The first moves as little as it can, in the sum of its entries, then the second, and so on. Then
    the objective is optimised, and the variables hold that point. The problem's status, value and
    duals stay as they were. It takes the options of `solve`, and the solves share the `time_limit`.
    """
    options.pop("method", None)
    with as_solver_errors():
        listed, call = _listed(prob, constraints), Call.of(options)
        if error := call.misspelling:
            raise error
        given = call.options
        monitor = Monitor(given.time_limit, log=Log() if given.verbose else None)
        once = list({id(constraint): constraint for constraint in prob.constraints}.values())
        reader = ProgramReader(prob.objective, once)
        program = reader.read().relaxed() if given.relax else reader.read()
        places = {id(constraint): k for k, constraint in enumerate(once)}
        groups = [np.arange(*reader.first_rows[places[id(c)] :][:2]) for c in listed]
        start = reader.walker.columns.current_values() if given.warm_start else None
        if (x := _best_point(program, groups, given, monitor, start)) is None:
            others = [c for c in once if not any(c is own for own in listed)]
            if names := diagnosis.named(prob, others):
                raise PerspectiveError(f"the other constraints conflict: {names}")
            raise PerspectiveError(
                "the other constraints leave no point in the listed ones' domain"
            )
    answer = Unpacker(reader).answer(cp.OPTIMAL, 0.0, x, None)
    for variable in answer.variables:
        variable.save_value(answer.primal_vars.get(variable.id))
    moves = (giving_way.violations(program, rows, x) for rows in groups)
    return [own.reshape(shape_of_rows(c), order="F") for own, c in zip(moves, listed, strict=True)]


def _listed(prob: cp.Problem, constraints: Any) -> list[cp.Constraint]:
    if isinstance(constraints, cp.Constraint) or not isinstance(constraints, Iterable):
        raise BadDataError("repair takes a list of the problem's constraints")
    listed, own = list(constraints), set(map(id, prob.constraints))
    for k, constraint in enumerate(listed):
        if id(constraint) not in own:
            shown = quote(constraint) if isinstance(constraint, cp.Constraint) else repr(constraint)
            raise BadDataError(f"{shown} is not one of the problem's constraints")
        if any(constraint is earlier for earlier in listed[:k]):
            raise BadDataError(f"{quote(constraint)} is listed twice")
    return listed


def _best_point(
    program: Program, groups: list[Ints], options: Options, monitor: Monitor, start: Floats | None
) -> Floats | None:
    """None if the other rows conflict. Each point is feasible for the next solve, and starts it."""
    x, is_proved = None, True
    try:
        for k, rows in enumerate(groups):
            later = np.concatenate([rows[:0], *groups[k + 1 :]])
            with monitor.share(len(groups) + 1 - k) as own:
                found = giving_way.least(
                    giving_way.without(program, later), rows, options, own, start
                )
            if found.x is None and x is None:
                return _no_point(found.status, monitor)
            x = start = x if found.x is None else found.x
            assert x is not None
            is_proved = is_proved and found.status == Status.OPTIMAL
            program = giving_way.allowing(program, rows, x)
            x = start = np.pad(x, (0, len(program.c) - len(x)))
        monitor.callback = options.callback
        best = solve_afresh(program, options, monitor, start)
    except (KeyboardInterrupt, NumericalError):
        if x is None:
            raise
        is_proved = False
    else:
        if best.status == Status.UNBOUNDED:
            raise PerspectiveError("once repaired, the model is unbounded")
        if best.x is None and x is None:
            return _no_point(best.status, monitor)
        x, is_proved = x if best.x is None else best.x, is_proved and best.status == Status.OPTIMAL
    if not is_proved:
        message = "cvxpy-persp: a solve ended without a proof, so a better repair may exist."
        warnings.warn(message, stacklevel=3)
    return x


def _no_point(status: Status, monitor: Monitor) -> Floats | None:
    if status != Status.INFEASIBLE:
        kind = InterruptedSolveError if monitor.was_interrupted else PerspectiveError
        raise kind("stopped at a limit, before any point of the other constraints was found")
    return None
