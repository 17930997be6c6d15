"""The review of a search's point and bound.

Presolve takes other steps once the integers are fixed, so the continuous program with them is a
second opinion. It also mends a point that has leaked through a tolerance.
"""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_persp.check.rotated_cones import RotatedCones
from cvxpy_persp.check.verdict import Verdict, judge
from cvxpy_persp.core import debug, tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import Program
from cvxpy_persp.core.solution import Residuals, Status
from cvxpy_persp.solver.fixing import with_integers_fixed
from cvxpy_persp.solver.outcome import Outcome, Solve
from cvxpy_persp.solver.rescaling import Rescaling

Review = tuple[Verdict, str | None]  # the point, and why its status does not stand
_LEAST_SHARE = 1e-5  # of the objective's unit: beside smaller terms, a tree's rounding is large


@debug.suspended()
def solve_unwatched(solve: Solve, program: Program, monitor: Monitor) -> Outcome:
    return solve(program, Options(), monitor, None)


def _unproved(verdict: Verdict) -> Verdict:
    return replace(verdict, residuals=replace(verdict.residuals, gap=math.inf))


@dataclass(frozen=True, eq=False)
class Search:
    """It ran on the program, or else on the frame's."""

    program: Program
    frame: Rescaling | None
    options: Options
    tolerance: float
    solve: Solve
    monitor: Monitor

    def reviewed(self, found: Outcome, verdict: Verdict, claimed: float, bound: float) -> Review:
        """A point that is far from its bound may not even be called inaccurate."""
        verdict, doubt = self._completed(found, verdict, claimed, bound)
        if found.status != Status.LIMIT and self._is_dwarfed(verdict):
            return _unproved(verdict), "the search's units were too large for its point"
        if found.status == Status.LIMIT or not (doubt or found.status == Status.INACCURATE):
            return verdict, doubt
        size = max(abs(verdict.value), verdict.magnitude) or self._worth()
        if abs(verdict.value - bound) <= tolerances.INACCURATE * size + self._gap(verdict):
            return verdict, doubt
        return _unproved(verdict), "the search could not close its gap"

    def _is_dwarfed(self, verdict: Verdict) -> bool:
        """A tree takes a share of the objective's unit for rounding, and prunes by that much."""
        share = verdict.magnitude / self.frame.worth if self.frame else 1.0
        return tolerances.ROUNDING < share < _LEAST_SHARE

    def _worth(self) -> float:
        """An optimum of zero is found to a share of the lowest costs."""
        return (self.frame or Rescaling.of(self.program)).worth

    def _rounding(self, verdict: Verdict) -> float:
        """No more of the value than a continuous gap may be, unless its terms cancel."""
        size = tolerances.CANCELLING * min(abs(verdict.value), verdict.magnitude)
        of_constant = tolerances.ROUNDING * abs(self.program.offset)
        return self.tolerance * (max(size, verdict.magnitude) or self._worth()) + of_constant

    def _gap(self, verdict: Verdict) -> float:
        return max(self.options.mip_gap * abs(verdict.value), self.options.mip_abs_gap)

    def _completed(self, found: Outcome, verdict: Verdict, claimed: float, bound: float) -> Review:
        program, frame, tolerance = self.program, self.frame, self.tolerance
        allowed, is_optimal = self._rounding(verdict), found.status == Status.OPTIMAL
        # Only multipliers tell whether the rounding of an unbalanced cone matters.
        has_cones = RotatedCones.of(frame.balanced if frame else program) is not None
        is_sound = verdict.is_feasible(tolerance) and abs(verdict.value - claimed) <= allowed
        is_sound = is_sound and not has_cones
        if is_sound and not (is_optimal and found.may_differ):
            return verdict, None
        if is_sound and frame:  # its units are known to do
            rest = self._completion(frame.program, frame.scaled_point(verdict.x), False)
            rest = rest and judge(frame.balanced, frame.point(rest.x), None, tolerance)
        else:
            rest = self._completion(program, verdict.x, is_needed=not is_sound)
        is_no_better = rest and is_sound and rest.value >= verdict.value - allowed
        if rest and rest.is_feasible(tolerance) and not is_no_better:
            verdict, is_sound, allowed = rest, False, self._rounding(rest)
            if has_cones and not rest.residuals.are_within(tolerance):
                return verdict, verdict.complaint(tolerance)
        elif has_cones and len(program.variables) > len(program.rows.integer):
            failed = replace(verdict, residuals=Residuals(math.inf, 0.0, 0.0, False))
            return failed, "no point with the search's integers passes"
        if not verdict.is_feasible(tolerance) or verdict.value < bound - allowed:
            return verdict, "the point violates a constraint, or is better than the bound"
        allowed += max(self._gap(verdict), claimed - bound)
        if is_sound or not is_optimal or verdict.value - bound <= allowed:
            return verdict, None
        return verdict, "the point is further from the bound than the search took it to be"

    def _completion(self, program: Program, x: Floats, is_needed: bool) -> Verdict | None:
        """The best point with the integers of x. One that is needed may outlast the time limit."""
        rows, monitor = program.rows, Monitor() if is_needed else self.monitor.quiet()
        if len(program.variables) == len(rows.integer) or not rows.allows_integers(x):
            return None
        fixed = with_integers_fixed(program, x)
        # Its value may be near zero, as in the last round of a ratio. Its terms are what counts.
        magnitude = float(np.abs(program.c) @ np.abs(np.nan_to_num(x, posinf=0.0, neginf=0.0)))
        with contextlib.suppress(NumericalError):
            rest = solve_unwatched(self.solve, replace(fixed, offset=2 * magnitude), monitor)
            if rest.x is not None and (errors := rest.result.residuals):
                terms = program.c * np.where(program.c != 0, rest.x, 0.0)
                value = float(terms.sum()) + program.offset
                return Verdict(rest.x, None, value, float(np.abs(terms).sum()), errors)
        return None
