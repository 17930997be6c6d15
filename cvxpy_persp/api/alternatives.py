"""`alternatives`: the best point, and then the best ones whose binaries differ from those."""

import numbers
import warnings
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api import batch, method
from cvxpy_persp.api.batch import BatchResult
from cvxpy_persp.api.call import Call
from cvxpy_persp.api.instances import Twin
from cvxpy_persp.api.user_errors import InterruptedSolverError, as_solver_errors
from cvxpy_persp.core.errors import BadDataError, PerspectiveError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.reduction import cvxpy_internals as cvx


def alternatives(prob: cp.Problem, count: int, differ: int = 1, **options: Any) -> BatchResult:
    """Up to `count` points, best first. The problem is left as it was.

    Each is the best whose binaries differ from every earlier one's in at least `differ` entries.
    It takes the options of `solve`, and each search may use half of the time that is left.
    """
    options.pop("method", None)
    with as_solver_errors():
        for name, number in (("count", count), ("differ", differ)):
            if not isinstance(number, numbers.Integral) or number < 1:
                raise BadDataError(f"{name} must be a positive whole number, not {number!r}")
        call, twin = Call.of(options)._replace(wants_duals=False), Twin(prob)
        if call.options.relax:
            raise BadDataError("relax=True leaves no binaries that could differ")
        binaries = _binaries(twin.problem)
    clock, found = Monitor(call.options.time_limit), list[BatchResult]()
    constraints = twin.problem.constraints
    with twin.borrowed():
        while len(found) < count:
            problem = cp.Problem(twin.problem.objective, constraints)
            if not _has_point(problem, call, clock, len(found), count):
                break
            batch.record(one := BatchResult(1, prob.variables()), 0, twin, problem)
            found.append(one)
            if method.was_interrupted(problem):
                warnings.warn(f"cvxpy-persp: interrupted after {len(found)} points.", stacklevel=2)
                break
            z = np.rint(binaries.value)
            constraints = [*constraints, (1 - 2 * z) @ binaries >= differ - z.sum()]
    # Each is best only to within its gap, so a later one can be better.
    sense = -1 if isinstance(prob.objective, cp.Maximize) else 1
    result = BatchResult(len(found), prob.variables())
    for k, one in enumerate(sorted(found, key=lambda one: sense * one.value[0])):
        batch.copy_entries(one, 0, result, k)
    return result


def _binaries(problem: cp.Problem) -> cp.Expression:
    entries = [(variable, cvx.binary_entries(variable)) for variable in problem.variables()]
    parts = [cp.vec(variable, order="F")[at] for variable, at in entries if len(at)]
    if not parts:
        raise BadDataError("alternatives differ in boolean variables, and this problem has none")
    return cp.hstack(parts)


def _search(problem: cp.Problem, call: Call, clock: Monitor, share: float) -> None:
    """With this share of the time that is left, or with all of it if that gives no point."""
    seconds, started = share * max(clock.seconds_left, 0.0), clock.seconds
    given = call.given | {"time_limit": seconds} if seconds < np.inf else call.given
    own = call._replace(options=replace(call.options, time_limit=seconds), given=given)
    try:
        method.answer_call(problem, own)
    except cp.SolverError as error:
        is_late = clock.seconds - started >= seconds
        if share == 1 or not is_late or isinstance(error, InterruptedSolverError):
            raise
        _search(problem, call, clock, 1.0)


def _has_point(problem: cp.Problem, call: Call, clock: Monitor, earlier: int, count: int) -> bool:
    """A search that fails loses none of the earlier points."""
    try:
        _search(problem, call, clock, 0.5 if earlier + 1 < count else 1.0)
    except (cp.SolverError, KeyboardInterrupt) as error:
        if not earlier:
            raise
        is_stop = isinstance(error, InterruptedSolverError | KeyboardInterrupt)
        reason = "it was interrupted" if is_stop else str(error).removeprefix("cvxpy-persp: ")
        warnings.warn(
            f"cvxpy-persp: the search after {earlier} points gave none: {reason}", stacklevel=3
        )
        return False
    if cp.UNBOUNDED in problem.status:
        with as_solver_errors():
            raise PerspectiveError(f"the model is {problem.status}, so no point is best")
    return problem.status in cp.settings.SOLUTION_PRESENT
