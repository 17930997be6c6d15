"""`prob.solve(method="perspective")`: from the call to the values in the user's variables."""

import contextlib
import math
import warnings
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api.call import PLAIN_CALL, Call
from cvxpy_persp.api.hand_over import hand_over
from cvxpy_persp.api.log import Log
from cvxpy_persp.api.session import Session, allows_plan, sessions
from cvxpy_persp.api.user_errors import as_solver_errors
from cvxpy_persp.core import deadline, tolerances
from cvxpy_persp.core.errors import (
    InterruptedSolveError,
    NoBestRatioError,
    OutsideClassError,
    PerspectiveError,
)
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Status
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.cvxpy_chains import RealForm
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from cvxpy_persp.reduction.user_names import UserNames
from cvxpy_persp.result import Stats
from cvxpy_persp.solver.dispatch import Solver
from cvxpy_persp.solver.prices import prices_at


def solve(
    problem: cp.Problem,
    solver: Any = None,
    warm_start: bool = True,
    verbose: bool = False,
    **given: Any,
) -> float:
    with as_solver_errors():
        call = PLAIN_CALL
        if given or solver is not None or verbose or not warm_start:
            call = Call.of(dict(given, solver=solver, warm_start=warm_start, verbose=verbose))
    return answer_call(problem, call)


def answer_call(problem: cp.Problem, call: Call) -> float:
    with as_solver_errors():
        if call.standard.get("enforce_dpp") and not cvx.is_dpp(problem):
            raise cp.error.DPPError("enforce_dpp is set, and the problem is not DPP.")
        try:
            return _solve(problem, call)
        except OutsideClassError as error:
            reason = str(error)
        except NoBestRatioError as error:
            if not (call.modes and problem.is_dqcp()):
                raise
            reason = str(error)
        if not call.foreign_modes and (real := RealForm.of(problem)):
            with contextlib.suppress(OutsideClassError):
                _solve(real.problem, call)
                return real.unpack()
        if call.options.relax and cvx.has_integers(problem.objective, problem.constraints):
            raise OutsideClassError(f"{reason}, and no other solver takes relax=True")
        return hand_over(problem, call, reason)


def was_interrupted(problem: cp.Problem) -> bool:
    """Whether Ctrl-C ended its last search, which then returned its best point."""
    return problem in sessions and sessions[problem].was_interrupted


def _solve(problem: cp.Problem, call: Call) -> float:
    if call is not PLAIN_CALL:
        _require_fit(problem, call)
    # Taken out while in use, so that an interrupted solve leaves no half-updated state.
    session = sessions.pop(problem, None)
    if session is None or not session.is_of(problem):
        session = Session(problem)
    options = call.options
    monitor = Monitor(options.time_limit, options.callback, Log() if options.verbose else None)
    if allows_plan(options) and (answer := session.solve_compiled(monitor)):
        cvx.store_solution(problem, answer)
    else:
        answer = _solve_the_long_way(problem, session, options, monitor, call.wants_duals)
    sessions[problem], session.answer = session, answer
    value: float = answer.opt_val
    return value


def _require_fit(problem: cp.Problem, call: Call) -> None:
    if call.foreign_modes:
        raise OutsideClassError(f"{call.foreign_modes[0]}=True is not supported")
    if error := call.misspelling:
        PerspectiveReduction().read(problem)  # for another solver, the option may be right
        raise error


def _solve_the_long_way(
    problem: cp.Problem, session: Session, options: Options, monitor: Monitor, wants_duals: bool
) -> cvx.Answer:
    if not options.warm_start:
        session.solver = Solver()
    reduction, solver, start = session.reduction, session.solver, None
    with deadline.enforced(monitor if _may_stop_reading(problem, options) else None):
        program = reduction.read(problem)
        program = program.relaxed() if options.relax else program
        presolved = (
            None if program.ratio or solver.is_tall(program) else reduction.presolve(program)
        )
    has_integers, recognised = len(program.rows.integer) > 0, monitor.seconds
    # A supplied point matters only where the search may stop short of the optimum.
    if options.warm_start and (has_integers or options.time_limit < math.inf or options.callback):
        start = reduction.reader.walker.columns.current_values()
    if presolved:
        monitor.names = UserNames(reduction.reader, presolved)
    outcome = solver.solve(program, options, monitor, start, presolved)
    result, stats = outcome.result, outcome.stats
    session.note_long_way(outcome, allows_plan(options))
    session.was_interrupted, session.is_relaxed = monitor.was_interrupted, options.relax
    if result.status == Status.LIMIT and result.x is None:
        kind = InterruptedSolveError if monitor.was_interrupted else PerspectiveError
        raise kind(_no_point(stats, monitor.seconds, has_integers))
    if has_integers and outcome.x is not None and wants_duals and not monitor.was_interrupted:
        outcome = replace(outcome, multipliers=prices_at(program, outcome.x, monitor))
    solution = reduction.invert(outcome)
    solution.attr = cvx.solver_attributes(
        recognised, monitor.seconds - recognised, stats.qps, stats
    )
    cvx.store_solution(problem, solution)
    has_epigraphs = bool(reduction.reader.walker.epigraph_constraints)
    if (
        has_epigraphs
        and result.residuals
        and result.residuals.loss > tolerances.OPTIMAL * abs(solution.opt_val)
    ):
        _take_out_slack(problem, solution, solution.opt_val - program.sense * result.residuals.loss)
    if isinstance(log := monitor.log, Log):
        log.summary(solution.status, solution.opt_val, stats, monitor.seconds)
    if result.status == Status.INACCURATE:
        worst = result.residuals.worst if result.residuals else 0.0
        error = f", with a relative error of {worst:.1e} or more" if worst else ""
        warnings.warn(f"cvxpy-persp: the solution may be inaccurate{error}.", stacklevel=6)
    return solution


def _no_point(stats: Stats, seconds: float, has_integers: bool) -> str:
    message = f"stopped at a limit after {seconds:.3g} s, before any feasible point was found"
    if not has_integers:
        return message
    bound = f"the bound is {stats.bound:.6g}" if math.isfinite(stats.bound) else "there is no bound"
    return (
        f"{message}. After {stats.nodes:,} nodes {bound}. Raise the limit, give the integer "
        "variables the values of a point that you know, or loosen the tightest rule: the model "
        "may be infeasible. `cvxpy_persp.explain` lists the rules that were recognised"
    )


def _take_out_slack(problem: cp.Problem, solution: cvx.Answer, bound: float) -> None:
    """An interior point leaves epigraph variables above their terms.

    The objective as the user wrote it is then nearer, unless rounding puts it outside the gap.
    """
    own = np.float64(math.nan)
    with np.errstate(all="ignore"), contextlib.suppress(Exception):  # as a perspective does at 0
        own = np.float64(problem.objective.value)
    if min(bound, solution.opt_val) < own < max(bound, solution.opt_val):
        solution.opt_val = own
        cvx.store_solution(problem, solution)


def _may_stop_reading(problem: cp.Problem, options: Options) -> bool:
    """A point that the user supplied is returned if feasible, and only the model can tell that."""
    if options.time_limit == math.inf:
        return False
    return not options.warm_start or any(v.value is None for v in problem.variables())
