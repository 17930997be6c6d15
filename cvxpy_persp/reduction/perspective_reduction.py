"""The CVXPY reduction: a Problem becomes a Model, and a Result becomes a Solution."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core.arrays import Floats, length
from cvxpy_persp.core.errors import PerspectiveError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.solution import Duals, Result, Status
from cvxpy_persp.reduction import recovery
from cvxpy_persp.reduction.assembly import Assembly, assemble
from cvxpy_persp.reduction.cvxpy_internals import Answer, Reduction
from cvxpy_persp.reduction.system import SystemReader


class PerspectiveReduction(Reduction):
    """Applied to the same problem again, it redoes only what changed Parameters affect.

    With `direct` false, every affine atom goes through CVXPY's canonicalisation.
    """

    def __init__(self, problem: Any = None, direct: bool = True) -> None:
        super().__init__(problem)
        self._direct = direct
        self._reader: SystemReader | None = None
        self._assembly: Assembly | None = None

    @property
    def reader(self) -> SystemReader:
        assert self._reader is not None, "apply comes first"
        return self._reader

    def accepts(self, problem: Any) -> bool:
        try:
            self.apply(problem)
        except (PerspectiveError, cp.error.ParameterError):
            return False
        return True

    def apply(self, problem: Any) -> tuple[Model, Assembly]:
        reader, before = self._reader, self._assembly
        constraints = problem.constraints
        same_constraints = reader and list(map(id, reader.constraints)) == list(
            map(id, constraints)
        )
        if reader is None or reader.objective is not problem.objective or not same_constraints:
            reader, before = SystemReader(problem.objective, constraints, self._direct), None
        self._reader = self._assembly = None  # a walk that fails half way leaves nothing behind
        with np.errstate(all="ignore"):
            assembly = assemble(reader.read(), reader.sense, before)
            risk = assembly.model.risk
            if not (before and risk is before.model.risk):
                if not math.isfinite(risk.column_norms.sum() + risk.offset.sum()):
                    raise reader.walker.blame_bad_number()
        self._reader, self._assembly = reader, assembly
        return assembly.model, assembly

    def invert(self, solution: Result, inverse_data: Assembly) -> Answer:
        model, variables = inverse_data.model, self.reader.walker.variables
        if solution.x is None:
            value = math.inf if solution.status == Status.INFEASIBLE else -math.inf
            return Answer(solution.status.value, model.sense * value, variables, {}, {})
        columns = self.reader.walker.columns
        x = recovery.recover_point(inverse_data, solution.x)
        primal = {key: columns.value(v, x) for key, (v, _) in columns.of_variable.items()}
        duals = solution.duals and self._duals(inverse_data, solution.x, x, solution.duals)
        value = np.float64(model.as_user_sees(model.objective(solution.x)))
        return Answer(solution.status.value, value, variables, primal, duals or {})

    def current_point(self, assembly: Assembly) -> Floats:
        """The values that the user's variables hold, as a point of the model, or NaN."""
        x = np.full(assembly.model.n, np.nan)
        kept = assembly.layout.kept
        x[: len(kept)] = self.reader.walker.columns.current_values()[kept]
        return x

    def _duals(
        self, assembly: Assembly, solution: Floats, x: Floats, duals: Duals
    ) -> dict[Any, Any]:
        reader = self.reader
        found: dict[Any, Any] = {}
        y = recovery.recover_multipliers(assembly, solution, x, duals)
        for at, constraint in enumerate(reader.constraints):
            own = y[reader.first_rows[at] : reader.first_rows[at + 1]]
            if isinstance(constraint, cp.SOC):
                if cone := reader.walker.euclidean.cones.get(id(constraint)):
                    direction = recovery.cone_direction(assembly, cone, solution, x, duals)
                else:
                    body = reader.walker.affine(constraint.args[1]).offset
                    direction = body / (length(body) or 1.0)
                value: Any = np.append(own, -own * direction)
            else:
                value = own.reshape(constraint.shape, order="F") if constraint.shape else own[0]
            found[constraint] = found.get(constraint, 0) + value
        return found
