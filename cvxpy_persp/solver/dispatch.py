"""The one way in for a program: presolve, the engines, postsolve, and attempts until it passes."""

from dataclasses import replace
from functools import partial

import numpy as np

from cvxpy_persp.check.rotated_cones import RotatedCones
from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import Program
from cvxpy_persp.core.solution import Status
from cvxpy_persp.core.tolerances import INACCURATE, OPTIMAL
from cvxpy_persp.presolve.presolver import Presolved, presolve
from cvxpy_persp.solver import domain, ratio
from cvxpy_persp.solver.attempts import Attempts
from cvxpy_persp.solver.candidates import solve_presolved
from cvxpy_persp.solver.model_solver import ModelSolver
from cvxpy_persp.solver.outcome import Outcome, risks_at
from cvxpy_persp.solver.scenarios.search import Search
from cvxpy_persp.solver.scenarios.structure import Structure
from cvxpy_persp.solver.units import is_uneven


class Solver:
    """Keeps its presolve and its engines from one solve to the next."""

    def __init__(self, is_patient: bool = False, is_summary: bool = False) -> None:
        self._of_models, self._is_patient = ModelSolver(), is_patient
        self._presolved: Presolved | None = None
        self._rescaled_at: Floats | None = None
        self._is_summary, self._bands = is_summary, Search(_solve_summary)
        self._examined: Program | None = None
        self._tall: Structure | None = None

    def solve(
        self,
        program: Program,
        options: Options,
        monitor: Monitor,
        start: Floats | None = None,
        presolved: Presolved | None = None,
    ) -> Outcome:
        """`start` has the values that the program's columns hold, and NaN where they hold none."""
        if program.ratio:
            return ratio.solve(program, self.solve, options, monitor, start)
        cones = None if len(program.rows.integer) else RotatedCones.of(program)
        if cones and (closed := cones.closed()).rows.map.size > program.rows.map.size:
            found = self._attempted(closed, options, monitor, start, None)
            extra = np.arange(program.rows.map.size, closed.rows.map.size)
            y = None if found.multipliers is None else np.delete(found.multipliers, extra)
            return replace(found, multipliers=y)
        return self._attempted(program, options, monitor, start, presolved)

    def _attempted(
        self,
        program: Program,
        options: Options,
        monitor: Monitor,
        start: Floats | None,
        presolved: Presolved | None,
    ) -> Outcome:
        first = partial(self._candidate, program, options, monitor, start, False, presolved)
        attempts, last = Attempts(program, options, monitor, solve_afresh), self._rescaled_at
        last = last if last is not None and len(last) == len(program.c) else None
        self._rescaled_at = None
        found = attempts.run(first, _candidate_afresh, start, last)
        if (
            attempts.was_rescaled
            and found.status == Status.OPTIMAL
            and not len(program.rows.integer)
        ):
            self._rescaled_at = found.x if is_uneven(program) or RotatedCones.of(program) else None
        if attempts.was_rescaled and found.x is not None:
            risks = risks_at(program, found.x)
            found = replace(found, stats=replace(found.stats, t=risks[0], risks=risks))
        if found.x is None or not program.smooth_terms:
            return found
        return replace(found, x=domain.inside(program, found.x))

    def is_tall(self, program: Program) -> bool:
        """Then only its summaries are presolved."""
        if self._examined is not program:
            self._examined, self._tall = (
                program,
                None if self._is_summary else Structure.of(program),
            )
        return self._tall is not None

    def _candidate(
        self,
        program: Program,
        options: Options,
        monitor: Monitor,
        start: Floats | None,
        is_plain: bool,
        presolved: Presolved | None = None,
    ) -> Outcome:
        if presolved is None and not is_plain and self.is_tall(program) and self._tall:
            if found := self._bands.run(self._tall, options, monitor):
                return found
        if presolved is None:
            before, self._presolved = self._presolved, None
            with np.errstate(all="ignore"):
                presolved = self._presolved = presolve(program, before, simplifies=not is_plain)
            monitor.names = monitor.names.renewed(presolved)
        if not self._is_patient:  # no other engine would do better on an unbalanced cone
            self._of_models.patience = OPTIMAL if RotatedCones.of(program) else INACCURATE
        found = solve_presolved(self._of_models, program, presolved, options, monitor, start)
        has_integers = len(program.rows.integer) > 0
        return replace(found, may_differ=has_integers and presolved.has_removed_variables)


def solve_afresh(
    program: Program, options: Options, monitor: Monitor, start: Floats | None
) -> Outcome:
    return Solver().solve(program, options, monitor, start)


def _solve_summary(
    program: Program, options: Options, monitor: Monitor, start: Floats | None
) -> Outcome:
    return Solver(is_summary=True).solve(program, options, monitor, start)


@debug.suspended()
def solve_rescaled(program: Program, monitor: Monitor, nearest: Floats) -> Outcome:
    """A continuous program on which the engines have failed, at this point."""
    attempts = Attempts(program, Options(), monitor, solve_afresh)
    first = partial(_candidate_afresh, program, Options(), monitor, None, False)
    return attempts.run(first, _candidate_afresh, None, nearest)


def _candidate_afresh(
    program: Program, options: Options, monitor: Monitor, start: Floats | None, is_plain: bool
) -> Outcome:
    return Solver(is_patient=True)._candidate(program, options, monitor, start, is_plain)
