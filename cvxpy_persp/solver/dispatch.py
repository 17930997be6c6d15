"""Any program: one with a ratio, with smooth terms, or with a Model."""

import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.presolve.presolver import Presolved, presolve
from cvxpy_persp.presolve.program import Program
from cvxpy_persp.solver import ratio
from cvxpy_persp.solver.outcome import Outcome
from cvxpy_persp.solver.program_solver import ProgramSolver
from cvxpy_persp.solver.smooth import continuous, integer


class Solver:
    """Keeps its presolve and its engines from one solve to the next."""

    def __init__(self) -> None:
        self.of_models = ProgramSolver()
        self._presolved: Presolved | None = None

    def solve(
        self, program: Program, options: Options, monitor: Monitor, start: Floats | None = None
    ) -> Outcome:
        if program.ratio:
            return ratio.solve(program, self.solve, options, monitor, start)
        if program.smooth_terms and len(program.rows.integer):
            return integer.solve(program, options, monitor, start)
        if program.smooth_terms:
            return continuous.solve(program, options, monitor)
        before, self._presolved = self._presolved, None
        with np.errstate(all="ignore"):
            self._presolved = presolve(program, before)
        return self.of_models.solve(program, self._presolved, options, monitor, start)
