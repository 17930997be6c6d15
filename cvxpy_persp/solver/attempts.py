"""One list of attempts at a program. No answer leaves here before the check has passed it.

When the check fails, it was the engine's units that were wrong. So each further attempt rescales
the program at the best point so far.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxpy_persp.check import dust
from cvxpy_persp.check.rotated_cones import RotatedCones
from cvxpy_persp.check.verdict import Verdict, is_nearer, judge
from cvxpy_persp.core import debug, tolerances
from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import INFINITE, Program
from cvxpy_persp.core.solution import Status
from cvxpy_persp.engines import selection
from cvxpy_persp.solver.candidates import aside
from cvxpy_persp.solver.completion import Search, solve_unwatched
from cvxpy_persp.solver.outcome import Outcome, Solve
from cvxpy_persp.solver.proofs import Proofs
from cvxpy_persp.solver.rescaling import Rescaling
from cvxpy_persp.solver.units import is_uneven, units_of


class Attempt(NamedTuple):
    is_pointwise: bool = False
    lowers_costs: bool = True
    is_plain: bool = False  # no presolve simplifies it


# After the program as it was written. The point of one attempt may be rough, so some repeat.
_CONTINUOUS = (
    Attempt(),
    Attempt(),
    Attempt(lowers_costs=False, is_plain=True),
    Attempt(is_pointwise=True),
    Attempt(is_pointwise=True, lowers_costs=False),
)
_WITH_INTEGERS = (Attempt(), Attempt(is_pointwise=True), Attempt(lowers_costs=False, is_plain=True))
_EVEN_BOOST = 7  # powers of two: the sides of such a cone differ as uneven units do
_MOST_REPEATS = 3  # of the same small error: by then it is the data, and not the units
_REACH = 1e5  # of a box, in the units of the last point

# The engines' answer to a program: with these options, from this start, and whether it is plain.
Candidate = Callable[[Program, Options, Monitor, Floats | None, bool], Outcome]


class Attempts:
    def __init__(self, program: Program, options: Options, monitor: Monitor, solve: Solve) -> None:
        """`solve` takes the programs that this one gives rise to, with attempts of their own."""
        self._program, self._options, self._monitor, self._solve = program, options, monitor, solve
        self._has_integers = len(program.rows.integer) > 0
        self._best: Outcome | None = None
        self._nearest: Floats | None = None  # the last point that any solve has given
        self._proofs_point: Floats | None = None  # of least violation
        self._rescaled: Outcome | None = None  # the best, as it was at the last attempt
        self._is_feasible = False  # whether some point has passed
        self._repeats = 0
        self.was_rescaled = False
        self._claim: Outcome | None = None  # that there is no optimum, which is not yet proved
        self._doubt = "no engine found a feasible point"

    @np.errstate(all="ignore")
    def run(
        self,
        first: Callable[[], Outcome],
        others: Candidate,
        start: Floats | None,
        last: Floats | None = None,
    ) -> Outcome:
        """`last` is the answer to a like program that had to be rescaled. This one starts there."""
        self._nearest, monitor = last, self._monitor
        if last is not None:
            self._doubt = "the last solve needed them"
        elif self._has_integers and self._is_uneven():
            self._doubt = "its own are uneven"
        elif outcome := self._try(first, None, False):
            return outcome
        else:
            debug.count_second_solve()
        self.was_rescaled = True
        for attempt in _WITH_INTEGERS if self._has_integers else _CONTINUOUS:
            if monitor.must_stop and (self._best or self._claim):
                return self._at_limit()
            if self._has_integers and self._claim and not attempt.is_plain:
                continue  # only a plain search can bear out that there is no point
            if self._repeats >= _MOST_REPEATS:
                break
            monitor.note(f"Solving in other units, because {self._doubt}.")
            x, y = self._point(), self._best.multipliers if self._best else None
            frame = Rescaling.of(self._program, x, attempt.is_pointwise, attempt.lowers_costs, y)
            options = replace(self._options, mip_abs_gap=self._options.mip_abs_gap / frame.worth)
            held = self._best.x if self._best and self._is_feasible else start
            held = None if held is None else frame.scaled_point(held)
            with debug.suspended(), monitor.in_units_of(frame.worth):
                found = partial(others, frame.program, options, monitor, held, attempt.is_plain)
                if outcome := self._try(found, frame, attempt.is_plain):
                    return outcome
        if self._best and self._best.result.is_usable:
            return self._best
        if monitor.must_stop:
            return self._at_limit()
        raise NumericalError(f"no reliable answer: {self._doubt}")

    def _is_uneven(self) -> bool:
        """Only a point can tell that of a rotated cone, so the relaxation is solved."""
        program = self._program
        if cones := RotatedCones.of(program):
            with contextlib.suppress(NumericalError), self._monitor.part() as own:
                self._nearest = solve_unwatched(self._solve, program.relaxed(), own).x
        if cones and self._nearest is not None:
            boosts = cones.exponents(self._nearest, units_of(program), None)
            return is_uneven(program) or peak(boosts) > _EVEN_BOOST
        return is_uneven(program)

    def _point(self) -> Floats | None:
        if self._claim and self._claim.status == Status.UNBOUNDED and not self._best:
            self._nearest = self._proofs_point = self._further_out()
        # The best point is used once. If that attempt did no better, its own point is next.
        is_new = self._best is not None and self._best is not self._rescaled
        self._rescaled = self._best
        return self._best.x if self._best and (is_new or self._nearest is None) else self._nearest

    def _further_out(self) -> Floats | None:
        """An optimum that is very far away passes for a ray. The best point in a box nears it."""
        frame = Rescaling.of(self._program.relaxed(), self._nearest)
        rows = frame.program.rows
        reach = np.where(frame.program.is_term, math.inf, _REACH)
        rows = replace(rows, lo=np.maximum(rows.lo, -reach), hi=np.minimum(rows.hi, reach))
        with contextlib.suppress(NumericalError):
            if (x := aside(replace(frame.program, rows=rows), self._monitor).x) is not None:
                return frame.point(x)
        return self._nearest

    def _at_limit(self, found: Outcome | None = None, frame: Rescaling | None = None) -> Outcome:
        """The best feasible point, or else the bound of the search that was stopped."""
        if self._best and self._is_feasible:
            return self._best.with_status(Status.LIMIT)
        program, engine = self._program, found.stats.qp_solver if found else "simplex"
        bound = program.sense * found.stats.bound if found else -math.inf
        bound *= frame.worth if frame else 1.0
        return Outcome.of(program, Status.LIMIT, engine, self._monitor, bound=bound)

    def _try(
        self, candidate: Callable[[], Outcome], frame: Rescaling | None, is_plain: bool
    ) -> Outcome | None:
        """Its answer, if that stands. Otherwise any proof that there is no optimum."""
        claim = None
        try:
            found = candidate()
            if found.x is not None and (outcome := self._judged(found, frame)):
                return outcome
            if found.status == Status.LIMIT:
                return self._at_limit(found, frame)
            if found.x is None:
                claim = self._claim = found
                self._doubt = f"it does not prove to be {found.status}"
        except NumericalError as error:
            self._doubt = str(error).removeprefix("no reliable answer: ")
        if outcome := self._proved(claim):
            return outcome
        if claim and frame and is_plain and self._is_trusted(claim, frame):
            return Outcome.of(self._program, claim.status, claim.stats.qp_solver, self._monitor)
        return None

    def _judged(self, found: Outcome, frame: Rescaling | None) -> Outcome | None:
        assert found.x is not None
        program, x, y, value = self._program, found.x, found.multipliers, found.value
        bound, engine = program.sense * found.stats.bound, found.stats.qp_solver
        tolerance = selection.accuracy_of(self._options.qp_solver).tolerance(self._options.tol)
        if frame:
            x, y = frame.point(x), None if y is None else frame.multipliers(y)
            value, bound = frame.worth * value, frame.worth * bound
        is_search = self._has_integers or found.status == Status.LIMIT
        given = x[: len(program.c)]
        judged, y = frame.balanced if frame else program, None if is_search else y
        verdict = None if frame else found.verdict
        verdict = verdict or judge(judged, x, y, tolerance, must_stop=self._is_late)
        stands = verdict.is_feasible(tolerance) if is_search else verdict.is_optimal(tolerance)
        self._doubt = verdict.complaint(tolerance)
        if self._has_integers:
            search = Search(program, frame, self._options, tolerance, self._solve, self._monitor)
            verdict, doubt = search.reviewed(found, verdict, value, bound)
            stands, self._doubt = doubt is None, doubt or self._doubt
        elif not is_search:
            bound = verdict.value - verdict.loss
        status = (found.status if is_search else Status.OPTIMAL) if stands else Status.INACCURATE
        y = frame.unboosted(verdict.y) if frame and verdict.y is not None else verdict.y
        x = program.completed(verdict.x) if frame and frame.cones else verdict.x
        if frame:
            found = Outcome.of(program, status, engine, self._monitor, x)
        outcome = found.judged(program.sense, status, x, y, verdict.value, bound, verdict.residuals)
        if stands:
            return outcome
        if not np.isfinite(x[program.variables]).all():
            return None
        self._nearest = x if verdict.magnitude else given  # a point that was cleared has no units
        if self._best and self._best.result.is_usable and (errors := self._best.result.residuals):
            self._repeats += math.isclose(verdict.residuals.worst, errors.worst, rel_tol=0.1)
        if self._is_better(verdict, tolerance):
            self._best = outcome.without_bound(program.sense) if is_search else outcome
            self._is_feasible = verdict.is_feasible(tolerance)
            self._rescaled = self._rescaled if verdict.magnitude else self._best
        return None

    def _is_late(self) -> bool:
        """The point of a search is worth some time past the limit. An engine's iterate is not."""
        return self._monitor.must_stop and not self._has_integers

    def _is_better(self, verdict: Verdict, tolerance: float) -> bool:
        """Of two feasible points that are both far from proved, the lower."""
        best, is_near = self._best, verdict.residuals.worst <= tolerances.INACCURATE
        if best and self._is_feasible and not best.result.is_usable:
            return is_near or (verdict.is_feasible(tolerance) and verdict.value <= best.value)
        return is_nearer(verdict.residuals, best.result.residuals if best else None)

    def _proved(self, claim: Outcome | None) -> Outcome | None:
        """Infeasible or unbounded. A conflict that is only rounding or dust is resolved instead."""
        program, monitor = self._program, self._monitor
        status, engine = (claim.status, claim.stats.qp_solver) if claim else (None, "simplex")
        if monitor.must_stop and status is None:
            return None
        is_near = self._best is not None and self._best.result.is_usable
        if is_near and self._is_feasible and status != Status.UNBOUNDED:
            return None
        proofs = Proofs(Rescaling.of(program, self._proofs_point), monitor)
        if not self._is_feasible and status != Status.UNBOUNDED:
            if proofs.is_infeasible() or proofs.has_no_domain():
                y = None if self._has_integers else proofs.farkas
                infeasible = Outcome.of(program, Status.INFEASIBLE, engine, monitor, multipliers=y)
                return self._without_dust(proofs.farkas) or infeasible
            if proofs.nearest is not None:
                self._nearest = self._proofs_point = proofs.nearest
            if proofs.rounding is not None and status == Status.INFEASIBLE:
                self._program = program.with_sides_moved(proofs.rounding)
        # A tree finds rays by itself, but for those along which smooth terms fall.
        may_have_ray = status is not None or not self._has_integers or bool(program.smooth_terms)
        if status != Status.INFEASIBLE and may_have_ray and proofs.is_unbounded():
            return Outcome.of(program, Status.UNBOUNDED, engine, monitor)
        return None

    def _without_dust(self, farkas: Floats | None) -> Outcome | None:
        """The answer with no constants that are dust beside it, if the proof needed one of them."""
        program, is_gone = self._program, dust.suspects(self._program)
        while is_gone.any() and (farkas is None or (is_gone[1:] & (farkas != 0)).any()):
            cleaned = dust.without(program, is_gone)
            with contextlib.suppress(NumericalError), debug.suspended():
                found = self._solve(cleaned, self._options, self._monitor, None)
                if found.x is not None:
                    is_dust = is_gone & dust.is_dust(
                        program, found.x[: len(program.c)], tolerances.DUST
                    )
                    if np.array_equal(is_dust, is_gone):
                        return found
                    is_gone = is_dust
                    continue
            break
        return None

    def _is_trusted(self, claim: Outcome, frame: Rescaling) -> bool:
        """An engine's certificate, or a tree's verdict, on a model that nothing has simplified."""
        if claim.status == Status.INFEASIBLE:
            return not self._is_feasible and (self._has_integers or not frame.has_cones)
        rows = frame.program.rows
        sides = np.abs(np.concatenate([rows.map.offset, rows.lo, rows.hi]))
        is_whole = not (((sides >= INFINITE) & (sides < math.inf)).any() or frame.waived.any())
        return is_whole and (self._has_integers or not frame.has_cones)
