"""Finds the evidence for an outcome, and has the last check judge it."""

import contextlib

import numpy as np

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError, TooLargeError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Status
from cvxpy_persp.engines import selection
from cvxpy_persp.engines.protocol import EXACT, Accuracy
from cvxpy_persp.presolve.presolver import Presolved
from cvxpy_persp.presolve.program import Program
from cvxpy_persp.solver import auxiliary_programs
from cvxpy_persp.solver.attempts import solve_aside
from cvxpy_persp.solver.last_check import Lagrangian, Point, Tolerance
from cvxpy_persp.solver.outcome import Outcome

_MARGIN = 10.0  # on an engine's tolerance, since postsolve changes the terms that it is relative to
# Times an engine's floor. With integers a second presolve may magnify an error once more.
_ROUNDING, _ROUNDING_WITH_INTEGERS = 1e2, 1e5
INACCURATE = Tolerance(_MARGIN * tolerances.INACCURATE, tolerances.OPTIMAL)
# Rows that can be met this nearly differ by rounding in their data, and do not conflict.
_CONSISTENT = Tolerance(tolerances.PRIMAL, tolerances.ROUNDING)
_ROUNDED = Tolerance(100 * tolerances.ROUNDING, tolerances.ROUNDING)


def tolerance_of(
    tol: float | None, accuracy: Accuracy = EXACT, rounding: float = _ROUNDING
) -> Tolerance:
    relative = _MARGIN * accuracy.tolerance(tol)
    return Tolerance(relative, relative * rounding * accuracy.floor)


def tolerance_for(program: Program, tol: float | None, accuracy: Accuracy) -> Tolerance:
    rounding = _ROUNDING_WITH_INTEGERS if len(program.rows.integer) else _ROUNDING
    return tolerance_of(tol, accuracy, rounding)


class Verdict:
    def __init__(self, program: Program, options: Options, monitor: Monitor) -> None:
        self._program, self._tol, self._monitor = program, options.tol, monitor
        self.consistent = program  # with any sides that conflict only by rounding moved to agree
        self.farkas: Floats | None = None  # the multipliers that have proved it infeasible

    @np.errstate(all="ignore")
    def doubt(self, outcome: Outcome, presolved: Presolved) -> str | None:
        """Why the outcome cannot stand, or None if it can."""
        if outcome.x is not None:
            return self._doubt_point(outcome, presolved)
        if outcome.status == Status.LIMIT:
            return None
        with contextlib.suppress(NumericalError, TooLargeError):
            if outcome.status == Status.UNBOUNDED:
                if self.is_unbounded():
                    return None
            elif self.is_infeasible():
                return None
        return f"the model as it was read does not prove to be {outcome.status}"

    def _doubt_point(self, outcome: Outcome, presolved: Presolved) -> str | None:
        assert outcome.x is not None
        program, point = self._program, Point(self._program, outcome.x)
        tolerance = tolerance_for(
            program, self._tol, selection.accuracy_of(outcome.stats.qp_solver)
        )
        if outcome.status == Status.INACCURATE:
            tolerance = INACCURATE
        if not point.is_feasible(tolerance):
            return "the point violates a constraint"
        if not point.has_value(outcome.value, tolerance):
            return "the objective has another value at the point"
        if outcome.status != Status.OPTIMAL:
            return None
        if not len(integers := program.rows.integer):
            y = outcome.multipliers
            gap = None if y is None else Lagrangian(point, program.c, y).proved_gap(tolerance)
            return "the point fails the optimality conditions" if gap is None else None
        may_differ = presolved.has_removed_variables and len(program.variables) > len(integers)
        if may_differ and self._has_better_completion(point, outcome, tolerance):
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

    def is_infeasible(self) -> bool:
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
                x = point.x.copy()
                x[program.rows.integer] = 0.0  # nor is a big M
                allowed = sides + Point(program, x).allowed_violations(_ROUNDED)
                is_rounding = np.abs(point.violations) <= allowed
                if point.violations.any() and is_rounding.all():
                    self.consistent = program.with_sides_moved(point.violations)
                return False
            y = elastic.multipliers(found.multipliers)
            is_proof = Lagrangian(point, 0 * program.c, y).proves_infeasible(_CONSISTENT)
            if is_proof and not len(program.rows.integer):
                self.farkas = y / found.value  # so that the rows add up to 1 <= 0
            return is_proof
        return False

    def is_unbounded(self) -> bool:
        """By a feasible point, and a direction of recession along which the cost falls."""
        program, tolerance = self._program, tolerance_of(None)
        cone = self.recession_cone()
        ray = solve_aside(auxiliary_programs.steepest_ray(cone, cone.variables), self._monitor).x
        if ray is None:
            return False
        direction = Point(cone, ray)
        if direction.value >= 0 or direction.has_value(0.0, tolerance):
            return False
        x = solve_aside(program.without_objective(), self._monitor).x
        has_point = x is not None and Point(program, x).is_feasible(tolerance)
        return has_point and direction.is_feasible(tolerance)

    def recession_cone(self) -> Program:
        """A logarithm falls without end, but along no ray.

        If a direction that costs nothing raises its argument, it counts as a free variable.
        """
        program, free = self._program, np.zeros(0, np.int64)
        while True:
            cone = auxiliary_programs.recession_cone(program, free)
            columns, arguments = auxiliary_programs.slow_terms(program, free)
            if not len(columns):
                return cone
            rising = auxiliary_programs.rising_at_no_cost(cone, arguments)
            ray = solve_aside(rising, self._monitor).x
            if ray is None or not Point(rising, ray).is_feasible(_CONSISTENT):
                return cone
            if not (rises := arguments.at(ray) > 0.5).any():
                return cone
            free = np.append(free, columns[rises])
