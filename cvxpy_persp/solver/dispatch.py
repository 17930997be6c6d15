"""Any program: one with a ratio, with smooth terms, or with a Model."""

from dataclasses import replace
from functools import partial

import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.presolve.presolver import Presolved, presolve
from cvxpy_persp.presolve.program import Program
from cvxpy_persp.solver import ratio, rebalancing
from cvxpy_persp.solver.outcome import Outcome
from cvxpy_persp.solver.program_solver import ProgramSolver
from cvxpy_persp.solver.rotated_cones import RotatedCones
from cvxpy_persp.solver.smooth import continuous, domain, integer


class Solver:
    """Keeps its presolve and its engines from one solve to the next."""

    def __init__(self) -> None:
        self._of_models = ProgramSolver()
        self._presolved: Presolved | None = None

    def solve(
        self,
        program: Program,
        options: Options,
        monitor: Monitor,
        start: Floats | None = None,
        presolved: Presolved | None = None,
    ) -> Outcome:
        if program.ratio:
            return ratio.solve(program, self.solve, options, monitor, start)
        first = partial(self._solve_as_written, program, options, monitor, start, presolved)
        if (cones := RotatedCones.of(program)) is None:
            return first()
        return rebalancing.solve(cones, first, _solve_afresh, options, monitor)

    def _solve_as_written(
        self,
        program: Program,
        options: Options,
        monitor: Monitor,
        start: Floats | None,
        presolved: Presolved | None = None,
    ) -> Outcome:
        if program.smooth_terms:
            if len(program.rows.integer):
                found = integer.solve(program, options, monitor, start)
            else:
                found = continuous.solve(program, options, monitor)
            return found if found.x is None else replace(found, x=domain.inside(program, found.x))
        if presolved is None:
            before, self._presolved = self._presolved, None
            with np.errstate(all="ignore"):
                presolved = self._presolved = presolve(program, before)
        return self._of_models.solve(program, presolved, options, monitor, start)


def _solve_afresh(
    program: Program, options: Options, monitor: Monitor, start: Floats | None
) -> Outcome:
    return Solver()._solve_as_written(program, options, monitor, start)
