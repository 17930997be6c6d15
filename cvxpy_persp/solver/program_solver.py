"""Solves a program as it was read. No verdict leaves here before the last check has seen it.

One that fails is sought again without presolve's simplifications. If that fails too, the answer is
flagged as inaccurate, or there is none.
"""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_persp.core import debug, tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError, TooLargeError
from cvxpy_persp.core.monitor import Monitor, Names
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines import selection
from cvxpy_persp.engines.protocol import EXACT, Accuracy
from cvxpy_persp.presolve.presolver import Presolved, presolve
from cvxpy_persp.presolve.program import Program
from cvxpy_persp.result import Stats
from cvxpy_persp.solver import auxiliary_programs
from cvxpy_persp.solver.last_check import Lagrangian, Point, Tolerance
from cvxpy_persp.solver.model_solver import ModelSolver

_MARGIN = 10.0  # on an engine's tolerance, since postsolve changes the terms that it is relative to
# Times an engine's floor. With integers a second presolve may magnify an error once more.
_ROUNDING, _ROUNDING_WITH_INTEGERS = 1e2, 1e5
_INACCURATE = Tolerance(_MARGIN * tolerances.INACCURATE, tolerances.OPTIMAL)
# Rows that can be met this nearly differ by rounding in their data, and do not conflict.
_CONSISTENT = Tolerance(tolerances.PRIMAL, tolerances.ROUNDING)
_ROUNDED = Tolerance(100 * tolerances.ROUNDING, tolerances.ROUNDING)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A Result in the program's terms. `result` is the presolved model's."""

    result: Result
    stats: Stats
    value: float  # with the offset, to be minimised
    x: Floats | None = None
    multipliers: Floats | None = None  # of the rows, and then of the terms' bodies

    @property
    def status(self) -> Status:
        return self.result.status


class ProgramSolver:
    """Keeps its engines warm from one solve to the next."""

    def __init__(self) -> None:
        self._solver = ModelSolver()

    def solve(
        self,
        program: Program,
        presolved: Presolved,
        options: Options,
        monitor: Monitor,
        start: Floats | None = None,
    ) -> Outcome:
        """`start` has the values that the program's columns hold, and NaN where they hold none."""
        first = _solve(self._solver, presolved, options, monitor, start)
        verdict = _Verdict(program, options, monitor)
        if (doubt := verdict.doubt(first, presolved)) is None:
            return first

        monitor.note(f"Solving again without presolve, because {doubt}.")
        debug.count_second_solve()
        monitor.names = Names()  # those were the first model's
        is_proof = first.x is None and verdict.consistent is program
        plain = presolve(verdict.consistent, simplifies=False)
        second = _solve(ModelSolver(), plain, options, monitor, start)
        if second.x is None:  # engines prove these on the model, which no rule has simplified
            return first if is_proof and second.status == Status.LIMIT else second
        if (doubt := verdict.doubt(second, plain)) is None:
            return second
        for outcome in (second, first):
            if outcome.x is not None and (point := Point(program, outcome.x)).is_feasible(
                _INACCURATE
            ):
                return _flagged(outcome, point.value, program.sense)
        raise NumericalError(f"no reliable answer: {doubt}")


def solve_aside(program: Program, monitor: Monitor) -> Outcome:
    """An unchecked solve on this monitor's clock, which the user does not see."""
    with debug.suspended():
        return _solve(ModelSolver(), presolve(program), Options(threads=1), monitor.quiet(), None)


@np.errstate(all="ignore")  # the check judges what comes of an overflow
def _solve(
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


def _flagged(outcome: Outcome, value: float, sense: float) -> Outcome:
    """Its point is nearly feasible, and nothing else is known."""
    status = Status.LIMIT if outcome.status == Status.LIMIT else Status.INACCURATE
    stats = replace(outcome.stats, bound=-sense * math.inf, gap=math.inf)
    return replace(outcome, result=Result(status, outcome.result.x), stats=stats, value=value)


def _tolerance(
    accuracy: Accuracy, tol: float | None = None, rounding: float = _ROUNDING
) -> Tolerance:
    relative = _MARGIN * accuracy.tolerance(tol)
    return Tolerance(relative, relative * rounding * accuracy.floor)


class _Verdict:
    """Finds the evidence for an outcome, and has the last check judge it."""

    def __init__(self, program: Program, options: Options, monitor: Monitor) -> None:
        self._program, self._tol, self._monitor = program, options.tol, monitor
        self.consistent = program  # with any sides that conflict only by rounding moved to agree

    @np.errstate(all="ignore")
    def doubt(self, outcome: Outcome, presolved: Presolved) -> str | None:
        """Why the outcome cannot stand, or None if it can."""
        if outcome.x is not None:
            return self._doubt_point(outcome, presolved)
        if outcome.status == Status.LIMIT:
            return None
        with contextlib.suppress(NumericalError, TooLargeError):
            if outcome.status == Status.UNBOUNDED:
                if self._is_unbounded():
                    return None
            elif self._is_infeasible():
                return None
        return f"the model as it was read does not prove to be {outcome.status}"

    def _doubt_point(self, outcome: Outcome, presolved: Presolved) -> str | None:
        assert outcome.x is not None
        program, point = self._program, Point(self._program, outcome.x)
        rounding = _ROUNDING_WITH_INTEGERS if len(program.rows.integer) else _ROUNDING
        tolerance = _tolerance(selection.accuracy_of(outcome.stats.qp_solver), self._tol, rounding)
        if outcome.status == Status.INACCURATE:
            tolerance = _INACCURATE
        if not point.is_feasible(tolerance):
            return "the point violates a constraint"
        if not point.has_value(outcome.value, tolerance):
            return "the objective has another value at the point"
        if outcome.status != Status.OPTIMAL:
            return None
        if not len(program.rows.integer):
            y = outcome.multipliers
            is_optimal = y is not None and Lagrangian(point, program.c, y).proves_optimal(tolerance)
            return None if is_optimal else "the point fails the optimality conditions"
        if presolved.has_removed_variables and self._has_better_completion(
            point, outcome, tolerance
        ):
            return "a point with the same integers is better than the bound"
        return None

    def _has_better_completion(self, point: Point, outcome: Outcome, tolerance: Tolerance) -> bool:
        """Presolve takes other steps once the integers are fixed, so this is a second opinion."""
        program = self._program
        with contextlib.suppress(NumericalError, TooLargeError):
            found = solve_aside(program.with_fixed(program.rows.integer, point.x), self._monitor)
            if found.x is not None and (other := Point(program, found.x)).is_feasible(_CONSISTENT):
                bound = program.sense * outcome.stats.bound
                return other.value < bound and not other.has_value(bound, tolerance)
        return False

    def _is_infeasible(self) -> bool:
        """By the multipliers of the least violation. Bounds are first kept exact, for speed."""
        program = self._program
        if (program.rows.lo > program.rows.hi).any() or program.rows.has_impossible_constant():
            return True
        for stretch in auxiliary_programs.stretches(program):
            elastic = auxiliary_programs.Elastic(program, stretch)
            found = solve_aside(elastic.program, self._monitor)
            if found.x is None or found.multipliers is None:
                continue
            point = Point(program.relaxed(), found.x)
            if point.is_feasible(_CONSISTENT):
                # Terms that cancel make a wide tolerance, which is no licence to move a side.
                sides = _CONSISTENT.relative * np.abs(program.rows.map.offset)
                is_rounding = np.abs(point.violations) <= sides + point.allowed_violations(_ROUNDED)
                if point.violations.any() and is_rounding.all():
                    self.consistent = program.with_sides_moved(point.violations)
                return False
            lagrangian = Lagrangian(point, 0 * program.c, elastic.multipliers(found.multipliers))
            return lagrangian.proves_infeasible(_CONSISTENT)
        return False

    def _is_unbounded(self) -> bool:
        """By a feasible point, and a direction of recession along which the cost falls."""
        program, tolerance = self._program, _tolerance(EXACT)
        cone = auxiliary_programs.recession_cone(program)
        ray = solve_aside(auxiliary_programs.steepest_ray(cone, cone.variables), self._monitor).x
        if ray is None:
            return False
        direction = Point(cone, ray)
        if direction.value >= 0 or direction.has_value(0.0, tolerance):
            return False
        x = solve_aside(replace(program, c=0 * program.c), self._monitor).x
        has_point = x is not None and Point(program, x).is_feasible(tolerance)
        return has_point and direction.is_feasible(tolerance)
