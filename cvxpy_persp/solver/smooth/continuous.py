"""A continuous program with smooth terms, until an answer or a proof passes the last check."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxpy_persp.core import debug, tolerances
from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.errors import NumericalError, TooLargeError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.presolve.presolver import presolve
from cvxpy_persp.presolve.program import Program
from cvxpy_persp.solver import verdict
from cvxpy_persp.solver.last_check import MOST_WORTH, Lagrangian, Point, Tolerance
from cvxpy_persp.solver.outcome import Outcome
from cvxpy_persp.solver.program_solver import ProgramSolver
from cvxpy_persp.solver.smooth import cutting_planes, domain, engines
from cvxpy_persp.solver.typical_sizes import typical_sizes

_STRICTER = 0.1  # as strict as the compiled check
_OF_OWN_SIZE = 1e2
_TINY_POINT = 1e-4
_MORE_ATTEMPTS = 3
_AT_ZERO = 1e-2  # with a wider relative gap, the value itself is mere rounding
_CANCELLATION = 1e7  # errors are forgiven beside the multipliers, so vast ones prove nothing


@np.errstate(all="ignore")
def solve(program: Program, options: Options, monitor: Monitor) -> Outcome:
    rows, tolerance = program.rows, tolerance_of(options.tol)
    if (rows.lo > rows.hi).any() or rows.has_impossible_constant():
        return Outcome.of(program, Status.INFEASIBLE, "interior", monitor)
    best: Outcome | None = None
    has_sought_proof = False
    attempts = _attempts(program, options, monitor)
    for found in attempts:
        if found.x is None:
            if best is None:
                return found
            break
        is_feasible, proved = _checked(found, program, tolerance, monitor)
        if proved:
            return _narrowed(proved, attempts, program, tolerance, monitor)
        engine = found.stats.qp_solver
        if found.status == Status.LIMIT:
            if is_feasible:
                return replace(found, multipliers=None)
            return Outcome.of(program, Status.LIMIT, engine, monitor)
        proofs = verdict.Verdict(program, options, monitor)
        if not has_sought_proof and (status := _why_none(program, proofs, monitor, is_feasible)):
            return Outcome.of(program, status, engine, monitor, multipliers=proofs.farkas)
        has_sought_proof = True
        if is_feasible and not (best and best.value < found.value):
            best = found
    if best is None:
        raise NumericalError("no reliable answer: no engine found a feasible point")
    return replace(best, result=Result(Status.INACCURATE, best.x))


def _checked(
    found: Outcome, program: Program, tolerance: Tolerance, monitor: Monitor
) -> tuple[bool, Outcome | None]:
    """Whether its point is feasible, and the outcome if that is proved optimal."""
    if found.x is None or found.multipliers is None:
        return False, None
    point = Point(program, found.x)
    strictly = replace(tolerance, relative=_STRICTER * tolerance.relative)
    if found.status != Status.OPTIMAL and not point.is_feasible(replace(strictly, rounding=0)):
        _distrust_sizes(point)
    if not ((is_feasible := point.is_feasible(tolerance)) and point.is_feasible(strictly)):
        return is_feasible, None
    if _is_plainly_optimal(found, point):
        return True, found
    if (gap := _proved_gap(point, found.multipliers, tolerance)) is None:
        return True, None
    answer = point.x, point.value, point.value - gap, found.multipliers
    if monitor.reports_qps:
        monitor.record(math.nan, *(program.sense * own for own in answer[1:3]))
    return True, Outcome.of(program, Status.OPTIMAL, found.stats.qp_solver, monitor, *answer)


def _narrowed(
    best: Outcome, rest: Iterator[Outcome], program: Program, tolerance: Tolerance, monitor: Monitor
) -> Outcome:
    """A gap may pass beside terms that cancel. Other engines may then close it beside the value."""
    for _ in range(_MORE_ATTEMPTS):
        is_wide = tolerance.relative < best.stats.gap < _AT_ZERO
        if not is_wide or monitor.must_stop or (found := next(rest, None)) is None:
            break
        proved = _checked(found, program, tolerance, monitor)[1]
        best = proved if proved and proved.stats.gap < best.stats.gap else best
    return best


def _attempts(program: Program, options: Options, monitor: Monitor) -> Iterator[Outcome]:
    x = np.zeros(len(program.c))
    for found in engines.attempts(program, options.qp_solver, monitor):
        yield found
        x = found.x if found.x is not None and np.isfinite(found.x).all() else x
    with contextlib.suppress(NumericalError, TooLargeError):
        yield from cutting_planes.attempts(program, x, monitor)


def tolerance_of(tol: float | None) -> Tolerance:
    """An interior point does not land exactly on a row whose terms are all zero."""
    return replace(verdict.tolerance_of(tol), rounding=tolerances.PRIMAL)


def _distrust_sizes(point: Point) -> None:
    """No engine vouches for this point, so its largest variable may not size all the others."""
    if np.isfinite(point.x).all():
        own = np.maximum(np.abs(point.x), typical_sizes(point.program, np.zeros(len(point.x))))
        point.sizes = np.minimum(point.sizes, _OF_OWN_SIZE * own)


def _is_plainly_optimal(found: Outcome, point: Point) -> bool:
    """The compiled check forgives errors in the engine's units. This gap needs no forgiving."""
    program = point.program
    gap, terms = (
        found.value - program.sense * found.stats.bound,
        np.abs(program.c) @ np.abs(point.x),
    )
    size = MOST_WORTH * min(float(terms), abs(found.value))  # terms may hold constants that cancel
    has_size = peak(point.x[program.variables]) > _TINY_POINT  # it sizes that check's steps
    return found.status == Status.OPTIMAL and has_size and bool(gap <= tolerances.OPTIMAL * size)


def _proved_gap(point: Point, multipliers: Floats, tolerance: Tolerance) -> float | None:
    """No engine vouches for this point, so its own size may not excuse a gap."""
    program = point.program
    lagrangian = Lagrangian(point, program.c, multipliers)
    if (gap := lagrangian.proved_gap(tolerance)) is None:
        return None
    gap = max(gap, lagrangian.unexplained_costs())
    worth = min(lagrangian.worth, MOST_WORTH * float(np.abs(program.c) @ np.abs(point.x)))
    terms = lagrangian.magnitudes @ np.abs(point.x) / _CANCELLATION
    if gap <= _STRICTER * tolerance.relative * worth and terms <= worth:
        return gap
    least = np.abs(program.c) @ typical_sizes(program, np.zeros(len(program.c)))
    return gap if gap <= tolerance.rounding * least and terms <= least else None


def _why_none(
    program: Program, proofs: verdict.Verdict, monitor: Monitor, has_point: bool
) -> Status | None:
    with contextlib.suppress(NumericalError, TooLargeError):
        if not has_point and proofs.is_infeasible():
            return Status.INFEASIBLE
    with contextlib.suppress(NumericalError, TooLargeError):
        if not has_point and has_no_domain(program, monitor):
            return Status.INFEASIBLE
    with contextlib.suppress(NumericalError, TooLargeError):
        if proofs.is_unbounded():
            return Status.UNBOUNDED
    return None


def has_no_domain(program: Program, monitor: Monitor) -> bool:
    """Whether the other constraints leave no point at which every term is finite."""
    margin = domain.widest_margin(program)
    with debug.suspended():
        found = ProgramSolver().solve(margin, presolve(margin), Options(), monitor.quiet())
    if found.x is None or found.status != Status.OPTIMAL:
        return found.status == Status.INFEASIBLE
    if found.multipliers is None or len(program.rows.integer):
        return -margin.sense * found.stats.bound <= tolerances.NOUGHT
    # The margin is rounding beside the terms of the rows that limit it.
    y, sizes = found.multipliers[: margin.rows.map.size], Point(margin, found.x).rows[1]
    terms = np.abs(y[y != 0]) @ sizes[y != 0]
    return bool(-found.value <= tolerances.NOUGHT * terms)
