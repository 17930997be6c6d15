"""An answer stands only if it passes the last check with its rotated cones balanced at its point.

Otherwise the balanced program is solved. A verdict with no point is put to the test at several
balances, since a cone that is far out of balance looks like a half-space or a ray.
"""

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
from cvxpy_persp.presolve.program import Program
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
    try:
        found = first()
    except NumericalError:
        if (x := _any_point(cones, monitor)) is None:
            raise
        return _solve_from(x, cones, solver, options, monitor)
    if found.status == Status.LIMIT:
        return found
    if found.x is not None:
        if _stands(found, cones, np.zeros(len(cones.rows)), _strictly(cones.program, options)):
            return found
        try:
            return _solve_from(found.x, cones, solver, options, monitor)
        except NumericalError:
            return found.flagged(found.value, cones.program.sense)
    if (x := _any_point(cones, monitor)) is not None:
        return _solve_from(x, cones, solver, options, monitor)
    if monitor.must_stop:
        return Outcome.of(cones.program, Status.LIMIT, found.stats.qp_solver, monitor)
    return found


def _strictly(program: Program, options: Options) -> Tolerance:
    """Whatever the engine was, since a balanced solve may well do better."""
    tolerance = verdict.tolerance_for(program, options.tol, EXACT)
    return replace(tolerance, relative=_STRICTER * tolerance.relative)


def _stands(found: Outcome, cones: RotatedCones, exponents: Floats, tolerance: Tolerance) -> bool:
    """It is of the program with these boosts."""
    assert found.x is not None
    wanted = cones.exponents(found.x)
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


def _any_point(cones: RotatedCones, monitor: Monitor) -> Floats | None:
    """A rough optimum of the continuous relaxation, if there is one at which it is unbalanced.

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
            before, exponents = exponents, cones.exponents(x)
            if peak(exponents - before) <= _BALANCED:
                return x if peak(exponents) > _BALANCED else None
    return None


def _solve_from(
    x: Floats, cones: RotatedCones, solver: Solve, options: Options, monitor: Monitor
) -> Outcome:
    monitor.note("Solving again, with the two sides of each rotated cone made alike in size.")
    debug.count_second_solve()
    monitor.names, program = Names(), cones.program
    for _ in range(_MOST_ROUNDS):
        exponents = cones.exponents(x)
        with debug.suspended():
            found = solver(cones.boosted(exponents), options, monitor, x)
        if found.x is None:
            return found
        accuracy = selection.accuracy_of(found.stats.qp_solver)
        tolerance = verdict.tolerance_for(program, options.tol, accuracy)
        stands = _stands(found, cones, exponents, tolerance)
        x, y = Point(program, found.x).x, found.multipliers
        y = None if y is None else cones.boosted_multipliers(y, -exponents)
        found = replace(found, x=x, multipliers=y)
        if stands or found.status == Status.LIMIT:
            return found
    return found.flagged(found.value, program.sense)
