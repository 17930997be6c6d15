"""An answer stands only if it passes the last check with its rotated cones balanced at its point.

Otherwise the balanced program is solved. A verdict with no point is put to the test at several
balances, since a cone that is far out of balance looks like a half-space or a ray.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import Monitor, Names
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Status
from cvxpy_persp.engines import selection
from cvxpy_persp.engines.protocol import EXACT
from cvxpy_persp.solver import verdict
from cvxpy_persp.solver.last_check import Lagrangian, Point, Tolerance
from cvxpy_persp.solver.outcome import Outcome, Solve
from cvxpy_persp.solver.rotated_cones import RotatedCones
from cvxpy_persp.solver.smooth import conic
from cvxpy_persp.solver.typical_sizes import typical_sizes

# Exponents of boosts. The first check has settled a cone within the first of balance. Beyond the
# second, the nodes of a tree are not to be trusted.
_BALANCED, _SAFE_IN_TREE = 1, 8
_TRIED = (10, -10, 20, -20, 30, -30)
_MOST_ROUNDS = 5
_STRICTER = 0.1


@np.errstate(all="ignore")
def solve(
    cones: RotatedCones,
    first: Callable[[], Outcome],
    solver: Solve,
    options: Options,
    monitor: Monitor,
) -> Outcome:
    """`first` solves the program as it is written, and `solver` any other."""
    found = _settled(cones, first, solver, options, monitor)
    if found.x is None or not len(cones.program.rows.integer):
        return found
    return _without_leaks(found, cones, solver, options, monitor)


def _without_leaks(
    found: Outcome, cones: RotatedCones, solver: Solve, options: Options, monitor: Monitor
) -> Outcome:
    """A cone that the integers switch off lets r keep the root of a tolerance, at any balance.

    The rest is then solved again with those integers, and r = 0. The bound still holds.
    """
    program, x = cones.program, found.x
    assert x is not None
    continuous, none = replace(cones, program=program.relaxed()), np.zeros(len(cones.rows))
    tolerance = verdict.tolerance_for(program, options.tol, EXACT)
    if Point(cones.boosted(continuous.exponents(x, none)), x).is_feasible(tolerance):
        return found
    fixed = cones.boosted(cones.exponents(x, none)).with_fixed(program.rows.integer, x).relaxed()
    with contextlib.suppress(NumericalError), debug.suspended(), monitor.part() as own:
        rest = solver(fixed.with_rows(cones.closing_rows(x)), Options(), own, None)
        if rest.x is not None and rest.status == Status.OPTIMAL:
            bound = min(program.sense * found.stats.bound, rest.value)
            allowed = max(options.mip_gap * abs(rest.value), options.mip_abs_gap)
            is_open = rest.value - bound > allowed and not Point(program, rest.x).has_value(
                bound, tolerance
            )
            status = (
                Status.INACCURATE if is_open and found.status == Status.OPTIMAL else found.status
            )
            answer = Point(program, rest.x).x, rest.value, bound
            return Outcome.of(program, status, found.stats.qp_solver, monitor, *answer)
    return found.flagged(found.value, program.sense)


def _settled(
    cones: RotatedCones,
    first: Callable[[], Outcome],
    solver: Solve,
    options: Options,
    monitor: Monitor,
) -> Outcome:
    program = cones.program
    try:
        found = first()
    except NumericalError:
        if (exponents := _balance_of_any_point(cones, monitor)) is None:
            raise
        return _solve_balanced(cones, exponents, solver, options, monitor, None)
    if found.status == Status.LIMIT:
        return found
    if found.x is None:
        if (exponents := _balance_of_any_point(cones, monitor)) is not None:
            return _solve_balanced(cones, exponents, solver, options, monitor, None)
        if monitor.must_stop:
            return Outcome.of(program, Status.LIMIT, found.stats.qp_solver, monitor)
        return found
    # Whatever the engine was, a balanced solve may well do better.
    tolerance, none = verdict.tolerance_for(program, options.tol, EXACT), np.zeros(len(cones.rows))
    if _stands(found, cones, none, replace(tolerance, relative=_STRICTER * tolerance.relative)):
        return found
    with contextlib.suppress(NumericalError):
        exponents = cones.exponents(found.x, none)
        again = _solve_balanced(cones, exponents, solver, options, monitor, found.x)
        if again.x is not None or again.status != Status.LIMIT:
            return again
    return found.flagged(found.value, program.sense)


def _stands(found: Outcome, cones: RotatedCones, exponents: Floats, tolerance: Tolerance) -> bool:
    """It is of the program with these boosts."""
    assert found.x is not None
    wanted = cones.exponents(found.x, exponents)
    if (imbalance := peak(wanted - exponents)) <= _BALANCED:
        return True
    has_integers = len(cones.program.rows.integer) > 0
    if found.status != Status.OPTIMAL or (has_integers and imbalance > _SAFE_IN_TREE):
        return False
    point = Point(cones.boosted(wanted), found.x)
    if not point.is_feasible(tolerance):
        return False
    if found.multipliers is None:
        return True
    y = cones.boosted_multipliers(found.multipliers, wanted - exponents)
    return Lagrangian(point, cones.program.c, y).proved_gap(tolerance) is not None


def _balance_of_any_point(cones: RotatedCones, monitor: Monitor) -> Floats | None:
    """That of a rough optimum of the continuous relaxation, if it has one that is unbalanced.

    Clarabel finds it, since it gives up soon where there is none.
    """
    has_integers = len(cones.program.rows.integer) > 0
    for exponent in (0, *_TRIED) if has_integers else _TRIED:
        exponents, x = np.full(len(cones.rows), float(exponent)), np.zeros(len(cones.program.c))
        for _ in range(_MOST_ROUNDS):
            program = cones.boosted(exponents).relaxed()
            x = conic.solve(program, typical_sizes(program, x), 0.0, monitor.quiet())[0]
            if monitor.must_stop or not np.isfinite(x).all():
                break
            before, exponents = exponents, cones.exponents(x, 0 * exponents)
            if peak(exponents - before) <= _BALANCED:
                return exponents if peak(exponents) > _BALANCED else None
    return None


def _solve_balanced(
    cones: RotatedCones,
    exponents: Floats,
    solver: Solve,
    options: Options,
    monitor: Monitor,
    start: Floats | None,
) -> Outcome:
    monitor.note("Solving again, with the two sides of each rotated cone made alike in size.")
    debug.count_second_solve()
    monitor.names, program = Names(), cones.program
    for _ in range(_MOST_ROUNDS):
        with debug.suspended():
            found = solver(cones.boosted(exponents), options, monitor, start)
        if found.x is None:
            return found
        accuracy = selection.accuracy_of(found.stats.qp_solver)
        tolerance = verdict.tolerance_for(program, options.tol, accuracy)
        stands = _stands(found, cones, exponents, tolerance)
        start, y = Point(program, found.x).x, found.multipliers
        y = None if y is None else cones.boosted_multipliers(y, -exponents)
        found, exponents = replace(found, x=start, multipliers=y), cones.exponents(start, exponents)
        if stands or found.status == Status.LIMIT:
            break
    assert start is not None
    forms = program, cones.boosted(exponents)
    if not all(Point(form, start).is_feasible(verdict.INACCURATE) for form in forms):
        raise NumericalError("no reliable answer: the point lies outside a rotated cone")
    return found if stands else found.flagged(found.value, program.sense)
