"""The CVXPY reduction: a Problem becomes a Model, and its Outcome becomes a Solution."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core import debug
from cvxpy_persp.core.errors import OutsideClassError, PerspectiveError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.program import Program
from cvxpy_persp.presolve.presolver import Presolved, presolve
from cvxpy_persp.reduction.cvxpy_internals import Answer, Reduction
from cvxpy_persp.reduction.program_reader import ProgramReader
from cvxpy_persp.reduction.quoting import quote
from cvxpy_persp.reduction.unpacking import Unpacker
from cvxpy_persp.reduction.walker import Walker
from cvxpy_persp.solver.outcome import Outcome


class PerspectiveReduction(Reduction):
    """Applied to the same problem again, it redoes only what changed Parameters affect.

    With `direct` false, every affine atom goes through CVXPY's canonicalisation. With
    `keep_variables`, presolve removes no variable but those that stand for convex terms.
    """

    def __init__(
        self, problem: Any = None, direct: bool = True, keep_variables: bool = False
    ) -> None:
        super().__init__(problem)
        self._direct, self._keep_variables = direct, keep_variables
        self._reader: ProgramReader | None = None
        self._presolved: Presolved | None = None

    @property
    def reader(self) -> ProgramReader:
        assert self._reader is not None, "apply comes first"
        return self._reader

    def accepts(self, problem: Any) -> bool:
        try:
            self.read(problem)
        except (PerspectiveError, cp.error.ParameterError):
            return False
        return True

    @np.errstate(all="ignore")
    def read(self, problem: Any, values: dict[int, Any] | None = None) -> Program:
        """`values`, by id, stand in for those that Parameters hold, on a first reading."""
        reader, self._reader = self._reader, None  # a walk that fails leaves nothing behind
        read = reader and [reader.objective, *reader.constraints]
        parts = [problem.objective, *problem.constraints]
        if reader is None or list(map(id, parts)) != list(map(id, read or ())):
            reader, self._presolved = ProgramReader(parts[0], parts[1:], Walker(self._direct)), None
            reader.walker.given = values or {}
        self.program = reader.read()
        if watch := debug.current():
            watch.in_program = reader.walker.columns.current_values(watch.solution.get)
        self._reader = reader
        return self.program

    @np.errstate(all="ignore")
    def presolve(self, program: Program) -> Presolved:
        """Of the program that was last read, or of its relaxation."""
        before, self._presolved = self._presolved, None
        self._presolved = presolve(program, before, self._keep_variables)
        return self._presolved

    def apply(self, problem: Any) -> tuple[Model, Presolved]:
        require_qps(self.read(problem))
        presolved = self.presolve(self.program)
        return presolved.model, presolved

    def invert(self, solution: Outcome, inverse_data: Any = None) -> Answer:
        own = solution.status.value, solution.value, solution.x, solution.multipliers
        return Unpacker(self.reader).answer(*own)


def require_qps(program: Program) -> None:
    if program.ratio or program.smooth_terms:
        what = "a ratio" if program.ratio else quote(program.smooth_terms[0].source)
        raise OutsideClassError(f"a model with {what} is no family of QPs. `solve` takes it")
