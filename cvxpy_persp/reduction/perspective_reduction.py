"""The CVXPY reduction: a Problem becomes a Model, and a Result becomes a Solution."""

import math
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import PerspectiveError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.presolve.presolver import Presolved, presolve
from cvxpy_persp.reduction.cvxpy_internals import Answer, Reduction
from cvxpy_persp.reduction.program_reader import ProgramReader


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
            presolved = presolve(reader.read(), before, self._keep_variables)
        self._reader, self._presolved = reader, presolved
        return replace(presolved.model, sense=reader.sense), presolved

    def invert(self, solution: Result, inverse_data: Presolved) -> Answer:
        model, walker, sense = inverse_data.model, self.reader.walker, self.reader.sense
        if solution.x is None:
            value = math.inf if solution.status == Status.INFEASIBLE else -math.inf
            return Answer(solution.status.value, sense * value, walker.variables, {}, {})
        x, columns, duals = inverse_data.point(solution.x), walker.columns, {}
        primal = {key: columns.value(v, x) for key, (v, _) in columns.of_variable.items()}
        if solution.duals:
            duals = self._duals(inverse_data.multipliers(solution.x, x, solution.duals))
        value = np.float64(sense * (model.objective(solution.x) + model.offset))
        return Answer(solution.status.value, value, walker.variables, primal, duals)

    def current_point(self, presolved: Presolved) -> Floats:
        """The values that the user's variables hold, as a point of the model, or NaN."""
        x, kept = np.full(presolved.model.n, np.nan), presolved.kept
        x[: len(kept)] = self.reader.walker.columns.current_values()[kept]
        return x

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
        return rows.reshape(constraint.shape, order="F") if constraint.shape else rows[0]
    if body is None:
        return rows
    owner, u = body
    by_cone = u[np.argsort(owner, kind="stable")].reshape(len(rows), -1)
    return np.column_stack([rows, -by_cone]).ravel()
