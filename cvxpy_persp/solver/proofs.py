"""Evidence that a program is infeasible or unbounded: the checked solution of another program."""

import contextlib
from dataclasses import replace

import numpy as np

from cvxpy_persp.check.verdict import Verdict, judge
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError, TooLargeError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.program import Program
from cvxpy_persp.core.solution import Status
from cvxpy_persp.solver import auxiliary_programs, candidates, domain
from cvxpy_persp.solver.rescaling import Rescaling

# Rows that can be met this nearly differ by rounding in their data, and do not conflict.
_CONSISTENT = tolerances.PRIMAL


class Proofs:
    """They are sought in the units of the frame, where one stretch suits every row."""

    def __init__(self, frame: Rescaling, monitor: Monitor) -> None:
        self._frame, self._program, self._monitor = frame, frame.program, monitor
        self.farkas: Floats | None = None  # the multipliers that have proved it infeasible
        self.nearest: Floats | None = None  # the point of least violation
        self.rounding: Floats | None = None  # by which the rows conflict, if that is all

    def _solution(self, program: Program, tolerance: float) -> Verdict | None:
        with contextlib.suppress(NumericalError, TooLargeError):
            found = candidates.aside(program, self._monitor)
            if found.x is not None:
                return found.verdict or judge(program, found.x, found.multipliers, tolerance)
        return None

    def _point(self, program: Program, tolerance: float = tolerances.OPTIMAL) -> Verdict | None:
        found = self._solution(program, tolerance)
        if found and not found.is_feasible(tolerance):
            found = judge(program, found.x, found.y, tolerance)
        return found if found and found.is_feasible(tolerance) else None

    @np.errstate(all="ignore")
    def is_infeasible(self) -> bool:
        """If the least violation has a positive bound. No stretch of a row reaches a domain."""
        program = self._program.relaxed()
        if (program.rows.lo > program.rows.hi).any() or program.rows.has_impossible_constant():
            return True
        y, frame = self._refutation(program), self._frame
        if y is None and self.nearest is None and domain.closed_domains(program).size:
            y = self._refutation(domain.without_terms(program))
            y, self.nearest = None if y is None else domain.multipliers(program, y), None
        self.farkas = None if y is None else frame.unboosted(frame.multipliers(y)) / frame.worth
        return y is not None

    def _refutation(self, program: Program) -> Floats | None:
        """Multipliers that add the rows up to 1 <= 0. Bounds are first kept exact, for speed."""
        for stretch in auxiliary_programs.stretches(program):
            elastic = auxiliary_programs.Elastic(program, stretch)
            if found := self._solution(elastic.program, tolerances.OPTIMAL):
                if np.isfinite(found.x).all():
                    self.nearest = self._frame.point(found.x)
                if judge(program, found.x, None, _CONSISTENT).is_feasible(_CONSISTENT):
                    self._note_rounding(found.x)
                    return None
                is_proof = found.loss < found.value / 2 and found.is_optimal(tolerances.INACCURATE)
                if found.y is not None and is_proof:
                    return elastic.multipliers(found.y) / found.value
        return None

    def _note_rounding(self, x: Floats) -> None:
        """Terms that cancel make a wide tolerance, which is no licence to move a side."""
        rows, x = self._program.rows, self._program.completed(x)
        values = rows.map.at(x)
        violations = np.where(rows.is_equality, values, np.maximum(values, 0.0))
        x[rows.integer] = 0.0  # nor is a big M
        allowed = _CONSISTENT * np.abs(
            rows.map.offset
        ) + 100 * tolerances.ROUNDING * rows.map.magnitudes(x)
        if violations.any() and (np.abs(violations) <= allowed).all():
            self.rounding = violations * self._frame.scale[1 : 1 + rows.map.size]

    @np.errstate(all="ignore")
    def has_no_domain(self) -> bool:
        """Whether the other constraints leave no point at which every term is finite."""
        if not any(terms.has_open_domain for terms in self._program.terms):
            return domain.divides_by_zero(self._program)
        margin = domain.widest_margin(self._program)
        with contextlib.suppress(NumericalError, TooLargeError):
            found = candidates.aside(margin, self._monitor)
            if found.x is None or found.status != Status.OPTIMAL:
                return found.status == Status.INFEASIBLE
            if found.multipliers is None:
                return -margin.sense * found.stats.bound <= tolerances.NOUGHT
            # The margin is rounding beside the terms of the rows that limit it.
            rows, y = margin.rows.map, found.multipliers[: margin.rows.map.size]
            sizes = rows.magnitudes(found.x) + np.abs(rows.offset)
            return bool(-found.value <= tolerances.NOUGHT * (np.abs(y[y != 0]) @ sizes[y != 0]))
        return False

    @np.errstate(all="ignore")
    def is_unbounded(self) -> bool:
        """By a feasible point, and a direction of recession along which the cost falls."""
        cone = self.recession_cone()
        ray = self._point(auxiliary_programs.steepest_ray(cone, cone.variables), _CONSISTENT)
        if ray is None:
            return False
        direction = judge(cone, ray.x, None, _CONSISTENT)
        if not direction.value < -tolerances.OPTIMAL * direction.magnitude:
            return False
        has_point = self._point(self._program.without_objective()) is not None
        return has_point and direction.is_feasible(_CONSISTENT)

    def recession_cone(self) -> Program:
        """A logarithm falls without end, but along no ray.

        If a direction that costs nothing raises its argument, it counts as a free variable.
        """
        program, free = replace(self._program, offset=0.0), np.zeros(0, np.int64)
        while True:
            cone = auxiliary_programs.recession_cone(program, free)
            columns, arguments = auxiliary_programs.slow_terms(program, free)
            if not len(columns):
                return cone
            ray = self._point(auxiliary_programs.rising_at_no_cost(cone, arguments), _CONSISTENT)
            if ray is None or not (rises := arguments.at(ray.x) > 0.5).any():
                return cone
            free = np.append(free, columns[rises])
