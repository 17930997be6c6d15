"""The check on a Program: the one that every answer meets, on every route."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_persp.check import dust, polish
from cvxpy_persp.check.face import passes_on_face
from cvxpy_persp.check.optimality import passes
from cvxpy_persp.check.record import Check
from cvxpy_persp.check.rotated_cones import RotatedCones
from cvxpy_persp.core import compensated, tolerances
from cvxpy_persp.core.affine import without_rounding
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.program import FlatTerms, Program
from cvxpy_persp.core.solution import Residuals

# How hard to look for the answer's face: not at all, by sweeps, or also by linear solves.
AS_GIVEN, SWEEP, POLISH = range(3)


@dataclass(frozen=True, eq=False)
class Verdict:
    """The answer that was judged. It may have moved from the one that was given."""

    x: Floats
    y: Floats | None  # of the rows, and then of the terms' bodies
    value: float  # with the offset
    magnitude: float  # of the objective's terms
    residuals: Residuals

    def is_feasible(self, tolerance: float = tolerances.OPTIMAL) -> bool:
        return self.residuals.primal <= tolerance

    def is_optimal(self, tolerance: float = tolerances.OPTIMAL) -> bool:
        return self.y is not None and self.residuals.are_within(tolerance)

    def complaint(self, tolerance: float) -> str:
        if not self.is_feasible(tolerance):
            return f"the point violates a constraint by {self.residuals.primal:.1e} of its terms"
        return f"the point fails the optimality conditions by {self.residuals.worst:.1e}"

    @property
    def loss(self) -> float:
        """How far the value may be above the optimum, unless that is only rounding."""
        if self.y is None or not self.residuals.is_conclusive:
            return math.inf
        loss = self.residuals.loss
        return 0.0 if loss <= tolerances.ROUNDING * self.magnitude else loss


@np.errstate(all="ignore")
def judge(
    program: Program,
    x: Floats,
    y: Floats | None = None,
    tolerance: float = tolerances.OPTIMAL,
    effort: int = POLISH,
    has_cones: bool = True,
    must_stop: Callable[[], bool] = bool,
) -> Verdict:
    """With no multipliers, only whether x is feasible. Integer variables do not move."""
    cones = RotatedCones.of(program) if has_cones else None
    if cones and len(program.rows.integer):
        program = cones.closed(x)
        cones = replace(cones, program=program)
    found = _judge(program, cones, x, y, tolerance, min(effort, SWEEP))
    first, cleaned, is_dust = found, program, np.zeros(0, bool)
    if not found.is_feasible(tolerance) and np.isfinite(found.x).all():
        is_dust = dust.is_dust(program, found.x, tolerances.NOUGHT)
        if is_dust.any() or len(program.rows.integer):
            cleaned = dust.without(program, is_dust)
            found = _judge(cleaned, cones, x, y, tolerance, min(effort, SWEEP))
    if effort == POLISH and not (found.residuals.are_within(tolerance) or must_stop()):
        found = _judge(cleaned, cones, x, y, tolerance, effort, found, must_stop)
    # The point may have moved. Beside one that had run away, every constant was dust.
    if is_dust.any() and (is_dust & ~dust.is_dust(program, found.x, tolerances.DUST)).any():
        return first
    return found


def _judge(
    program: Program,
    cones: RotatedCones | None,
    x: Floats,
    y: Floats | None,
    tolerance: float,
    effort: int,
    best: Verdict | None = None,
    must_stop: Callable[[], bool] = bool,
) -> Verdict:
    lines, rows = program.lines.tidied(), program.rows
    check = Check(lines, rows.is_equality, rows.lo, rows.hi, FlatTerms.of(program.terms))
    check.x[:], check.tolerance, check.has_multipliers = x[: check.n], tolerance, y is not None
    check.y[1:] = 0.0 if y is None else y
    if cones:
        check.partner[1 + cones.rows] = 1 + check.rows + cones.lines
    whole = x[rows.integer]
    if len(whole):
        # They join the constants first. M (1 - z) at z = 1 is then an exact zero, which neither
        # rounds the rest of its row nor widens its tolerance.
        fixed, is_continuous = np.zeros(check.n), np.ones(check.n)
        fixed[rows.integer], is_continuous[rows.integer] = whole, 0.0
        is_whole_line = lines.magnitudes(is_continuous) == 0
        inexact = lines.inexact_magnitudes(fixed)
        check.offset = without_rounding(lines.at(fixed), np.where(is_whole_line, inexact, 0.0))
        check.offset_size = np.abs(check.offset) + inexact
        check.lo, check.hi = rows.lo.copy(), rows.hi.copy()
        check.lo[rows.integer] = check.hi[rows.integer] = 0.0
    is_whole, of_integers = rows.allows_integers(x), np.abs(program.c[rows.integer] * whole).sum()

    def measured(is_on_face: bool) -> Verdict:
        (passes_on_face if is_on_face else passes)(check)
        point, residuals = check.x.copy(), check.residuals
        point[rows.integer] = whole
        if not is_whole:
            residuals = Residuals(math.inf, 0.0, 0.0, False)
        multipliers = None if y is None else check.y[1:].copy()
        magnitude = max(check.magnitude[0] - check.offset_size[0], 0.0) + of_integers
        return Verdict(
            point, multipliers, _value(program, check, point), float(magnitude), residuals
        )

    if best is None:
        return measured(effort == SWEEP)
    passes(check)
    for _ in polish.proposals(check, lines, program.terms):
        saved = check.x.copy(), check.y.copy()
        if is_nearer((found := measured(True)).residuals, best.residuals):
            best = found
        if best.residuals.are_within(tolerance) or must_stop():
            break
        check.x[:], check.y[:] = saved
        passes(check)
    return best


def _value(program: Program, check: Check, x: Floats) -> float:
    """Summed again in about twice the precision, if the objective or a term in it cancels."""
    if not tolerances.SEARCH * abs(check.value[0]) < check.noise[0] < math.inf:
        return float(check.value[0])
    x = x.copy()
    for terms in program.terms:
        r = compensated.affine(terms.body.matrix(len(x)), x, terms.body.offset)
        x[terms.columns] = np.where(x[terms.columns] == 0, 0.0, terms.of_body(r))
    return float(compensated.affine(program.c[None], x, np.array([program.offset]))[0])


def is_nearer(found: Residuals | None, other: Residuals | None) -> bool:
    def rank(own: Residuals) -> tuple[bool, bool, bool, float]:
        is_far = own.worst > tolerances.INACCURATE
        return (
            is_far,
            not own.primal <= tolerances.OPTIMAL and is_far,
            not own.is_conclusive,
            own.worst,
        )

    return found is not None and (other is None or rank(found) < rank(other))
