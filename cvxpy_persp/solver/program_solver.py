"""Solves a program as it was read. No verdict leaves here before the last check has seen it.

One that fails is sought again without presolve's simplifications. If that fails too, the answer is
flagged as inaccurate, or there is none.
"""

from dataclasses import replace

from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import Monitor, Names
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Status
from cvxpy_persp.presolve.presolver import Presolved, presolve
from cvxpy_persp.presolve.program import Program
from cvxpy_persp.solver.attempts import solve_presolved
from cvxpy_persp.solver.last_check import Point
from cvxpy_persp.solver.model_solver import ModelSolver
from cvxpy_persp.solver.outcome import Outcome
from cvxpy_persp.solver.verdict import INACCURATE, Verdict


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
        first = solve_presolved(self._solver, presolved, options, monitor, start)
        verdict = Verdict(program, options, monitor)
        if (doubt := verdict.doubt(first, presolved)) is None:
            return first if first.x is not None else replace(first, multipliers=verdict.farkas)

        monitor.note(f"Solving again without presolve, because {doubt}.")
        debug.count_second_solve()
        monitor.names = Names()  # those were the first model's
        is_proof = first.x is None and verdict.consistent is program
        plain = presolve(verdict.consistent, simplifies=False)
        second = solve_presolved(ModelSolver(), plain, options, monitor, start)
        if second.x is None:  # engines prove these on the model, which no rule has simplified
            return first if is_proof and second.status == Status.LIMIT else second
        if (doubt := verdict.doubt(second, plain)) is None:
            return second
        for outcome in (second, first):
            point = None if outcome.x is None else Point(program, outcome.x)
            if point and point.is_feasible(INACCURATE):
                return outcome.flagged(point.value, program.sense)
        raise NumericalError(f"no reliable answer: {doubt}")
