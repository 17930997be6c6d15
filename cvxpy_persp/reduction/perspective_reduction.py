"""The CVXPY reduction: a Problem becomes a Model, and its Outcome becomes a Solution."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import PerspectiveError
from cvxpy_persp.core.model import Model
from cvxpy_persp.presolve.presolver import Presolved, presolve
from cvxpy_persp.reduction.cvxpy_internals import Answer, Reduction, dual_shape
from cvxpy_persp.reduction.program_reader import ProgramReader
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

    def apply(self, problem: Any) -> tuple[Model, Presolved]:
        reader, before = self._reader, self._presolved
        constraints = problem.constraints
        same_constraints = reader and list(map(id, reader.constraints)) == list(
            map(id, constraints)
        )
        if reader is None or reader.objective is not problem.objective or not same_constraints:
            reader, before = ProgramReader(problem.objective, constraints, self._direct), None
        self._reader = self._presolved = None  # a walk that fails half way leaves nothing behind
        with np.errstate(all="ignore"):
            self.program = replace(reader.read(), sense=reader.sense)
            if watch := debug.current():
                watch.in_program = reader.walker.columns.current_values(watch.solution.get)
            presolved = presolve(self.program, before, self._keep_variables)
        self._reader, self._presolved = reader, presolved
        return presolved.model, presolved

    def invert(self, solution: Outcome, inverse_data: Any = None) -> Answer:
        walker, x, y = self.reader.walker, solution.x, solution.multipliers
        status, value = solution.status.value, self.reader.sense * solution.value
        if x is None:
            return Answer(status, value, walker.variables, {}, {})
        columns = walker.columns
        primal = {key: columns.value(v, x) for key, (v, _) in columns.of_variable.items()}
        duals = {} if y is None else self._duals(y)
        return Answer(status, np.float64(value), walker.variables, primal, duals)

    def _duals(self, y: Floats) -> dict[Any, Any]:
        """Each constraint's dual value, as CVXPY's solvers hand it over."""
        reader = self.reader
        bodies, first = {}, reader.first_rows[-1]
        for terms in reader.walker.table.terms:
            bodies[id(terms.source)] = terms.owner, y[first : first + terms.body.size]
            first += terms.body.size
        found: dict[Any, Any] = {}
        for at, constraint in enumerate(reader.constraints):  # one may be listed twice
            own = y[reader.first_rows[at] : reader.first_rows[at + 1]]
            found[constraint] = found.get(constraint, 0) + own
        return {c: _as_dual(c, rows, bodies.get(id(c))) for c, rows in found.items()}


def _as_dual(constraint: Any, rows: Floats, body: tuple[Ints, Floats] | None) -> Any:
    """A cone's is its row's multiplier and then minus its body's, one cone after another."""
    if not isinstance(constraint, cp.SOC):
        shape = dual_shape(constraint)
        return rows.reshape(shape, order="F") if shape else rows[0]
    if body is None:
        return rows
    owner, u = body
    by_cone = u[np.argsort(owner, kind="stable")].reshape(len(rows), -1)
    return np.column_stack([rows, -by_cone]).ravel()
