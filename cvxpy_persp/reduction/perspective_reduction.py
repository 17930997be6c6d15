"""The CVXPY reduction: a Problem becomes a Model, and its Outcome becomes a Solution."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core import debug
from cvxpy_persp.core.errors import PerspectiveError
from cvxpy_persp.core.model import Model
from cvxpy_persp.presolve.presolver import Presolved, presolve
from cvxpy_persp.reduction.cvxpy_internals import Answer, Reduction
from cvxpy_persp.reduction.program_reader import ProgramReader
from cvxpy_persp.reduction.unpacking import Unpacker
from cvxpy_persp.reduction.walker import Walker
from cvxpy_persp.solver.program_solver import Outcome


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
            self.apply(problem)
        except (PerspectiveError, cp.error.ParameterError):
            return False
        return True

    def apply(self, problem: Any, values: dict[int, Any] | None = None) -> tuple[Model, Presolved]:
        """`values`, by id, stand in for those that Parameters hold, on a first reading."""
        reader, before = self._reader, self._presolved
        constraints = problem.constraints
        same_constraints = reader and list(map(id, reader.constraints)) == list(
            map(id, constraints)
        )
        if reader is None or reader.objective is not problem.objective or not same_constraints:
            reader, before = (
                ProgramReader(problem.objective, constraints, Walker(self._direct)),
                None,
            )
            reader.walker.given = values or {}
        self._reader = self._presolved = None  # a walk that fails half way leaves nothing behind
        with np.errstate(all="ignore"):
            self.program = replace(reader.read(), sense=reader.sense)
            if watch := debug.current():
                watch.in_program = reader.walker.columns.current_values(watch.solution.get)
            presolved = presolve(self.program, before, self._keep_variables)
        self._reader, self._presolved = reader, presolved
        return presolved.model, presolved

    def invert(self, solution: Outcome, inverse_data: Any = None) -> Answer:
        own = solution.status.value, solution.value, solution.x, solution.multipliers
        return Unpacker(self.reader).answer(*own)
