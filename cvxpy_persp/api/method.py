"""`prob.solve(method="perspective")`: from the call to the values in the user's variables."""

import functools
import math
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpy_persp.api.fallback import translate_limits
from cvxpy_persp.api.log import Log
from cvxpy_persp.api.session import Session, allows_plan, sessions
from cvxpy_persp.api.user_errors import as_solver_errors
from cvxpy_persp.core import deadline, tolerances
from cvxpy_persp.core.errors import BadDataError, OutsideClassError, PerspectiveError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import OWN_ENGINES, Options, parse_options, suggest
from cvxpy_persp.core.solution import Status
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.user_names import UserNames
from cvxpy_persp.result import Stats
from cvxpy_persp.solver.model_solver import wants_start
from cvxpy_persp.solver.program_solver import ProgramSolver

SOLVER_NAME = "PERSPECTIVE"

# Arguments of CVXPY's own solve. The first ask for problems that we do not take. The others steer
# a compilation that we skip, and matter only to a fallback solver.
_OTHER_MODES = ("gp", "qcp", "nlp", "requires_grad")
_STANDARD = (
    *_OTHER_MODES,
    "enforce_dpp",
    "ignore_dpp",
    "canon_backend",
    "solver_verbose",
    "bibtex",
)


class Call(NamedTuple):
    """The arguments of one solve."""

    options: Options
    fallback: Any
    standard: dict[str, Any]


_PLAIN_CALL = Call(Options(), None, {})


def solve(
    problem: cp.Problem,
    solver: Any = None,
    warm_start: bool = True,
    verbose: bool = False,
    **given: Any,
) -> float:
    with as_solver_errors():
        options, fallback, standard = _PLAIN_CALL
        if given or solver is not None or verbose or not warm_start:
            given.update(solver=solver, warm_start=warm_start, verbose=verbose)
            options, fallback, standard = read_options(given)
        if standard.get("enforce_dpp") and not problem.is_dpp():
            raise cp.error.DPPError("enforce_dpp is set, and the problem is not DPP.")
        try:
            for mode in _OTHER_MODES:
                if standard.get(mode):
                    raise OutsideClassError(f"{mode}=True is not supported")
            return _solve(problem, options)
        except OutsideClassError as error:
            if fallback is None:
                raise OutsideClassError(f"{error}. Name a fallback with solver=...") from None
            warnings.warn(f"cvxpy-persp hands this problem to {fallback}: {error}.", stacklevel=3)
    limits, lost = translate_limits(fallback, given, problem.is_mixed_integer())
    if lost:
        warnings.warn(
            f"cvxpy-persp cannot pass {' or '.join(lost)} on to {fallback}, which runs without.",
            stacklevel=3,
        )
    value: float = problem.solve(
        solver=fallback, warm_start=warm_start, verbose=verbose, **standard, **limits
    )
    return value


def was_interrupted(problem: cp.Problem) -> bool:
    """Whether Ctrl-C ended its last search, which then returned its best point."""
    return problem in sessions and sessions[problem].was_interrupted


@functools.cache
def _installed_solvers() -> list[str]:
    return list(cp.installed_solvers())


def read_options(given: dict[str, Any]) -> Call:
    given = dict(given)
    solver = given.pop("solver", None)
    standard = {name: given.pop(name) for name in _STANDARD if name in given}
    name = given.get("qp_solver")
    if isinstance(solver, str) and cvx.solves_only_qps(solver.upper()):
        if name not in (None, "auto") and str(name).upper() != solver.upper():
            raise BadDataError(f"solver={solver!r} and qp_solver={name!r} both name the QP solver")
        name, solver = solver, None
    if name is not None:
        name = str(name).lower() if str(name).lower() in OWN_ENGINES else str(name).upper()
        if name not in OWN_ENGINES and name not in _installed_solvers():
            known = [*OWN_ENGINES, *_installed_solvers()]
            raise BadDataError(f"qp_solver {name!r} is not installed{suggest(name, known)}")
    options = parse_options(dict(given, qp_solver=name), ("solver", *_STANDARD))
    return Call(options, solver, standard)


def _solve(problem: cp.Problem, options: Options) -> float:
    # Taken out while in use, so that an interrupted solve leaves no half-updated state.
    session = sessions.pop(problem, None)
    if session is None or not session.is_of(problem):
        session = Session(problem)
    if allows_plan(options) and (answer := session.solve_compiled()):
        cvx.store_solution(problem, answer, SOLVER_NAME)
    else:
        answer = _solve_the_long_way(problem, session, options)
    sessions[problem], session.answer = session, answer
    value: float = answer.opt_val
    return value


def _solve_the_long_way(problem: cp.Problem, session: Session, options: Options) -> cvx.Answer:
    log = Log() if options.verbose else None
    monitor = Monitor(options.time_limit, options.callback, log)
    if not options.warm_start:
        session.solver = ProgramSolver()
    reduction, solver = session.reduction, session.solver
    with deadline.enforced(monitor if _may_stop_reading(problem, options) else None):
        model, presolved = reduction.apply(problem)
    monitor.names, start = UserNames(reduction.reader, presolved), None
    if options.warm_start and wants_start(model, options):
        start = reduction.reader.walker.columns.current_values()
    recognised = monitor.seconds
    outcome = solver.solve(reduction.program, presolved, options, monitor, start)
    result, stats = outcome.result, outcome.stats
    session.note_long_way(outcome, allows_plan(options))
    session.was_interrupted = monitor.was_interrupted
    if result.status == Status.LIMIT and result.x is None:
        raise PerspectiveError(_no_point(stats, monitor.seconds, len(model.integer) > 0))
    solution = reduction.invert(outcome)
    solution.attr = cvx.solver_attributes(
        recognised, monitor.seconds - recognised, stats.qps, stats
    )
    cvx.store_solution(problem, solution, SOLVER_NAME)
    if result.residuals and result.residuals.loss > tolerances.OPTIMAL * abs(solution.opt_val):
        _take_out_slack(problem, solution, solution.opt_val - model.sense * result.residuals.loss)
    if log:
        log.summary(solution.status, solution.opt_val, stats, monitor.seconds)
    if result.status == Status.INACCURATE:
        found = result.residuals
        error = f", with a relative error of {found.worst:.1e} or more" if found else ""
        warnings.warn(f"cvxpy-persp: the solution may be inaccurate{error}.", stacklevel=5)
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
    with np.errstate(all="ignore"):
        own = np.float64(problem.objective.value)
    if min(bound, solution.opt_val) < own < max(bound, solution.opt_val):
        solution.opt_val = own
        cvx.store_solution(problem, solution, SOLVER_NAME)


def _may_stop_reading(problem: cp.Problem, options: Options) -> bool:
    """A point that the user supplied is returned if feasible, and only the model can tell that."""
    if options.time_limit == math.inf:
        return False
    return not options.warm_start or any(v.value is None for v in problem.variables())
