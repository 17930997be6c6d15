"""A parametric problem with the plan that solves it."""

import contextlib
import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from cvxpy_persp.core.arrays import Flags, Floats
from cvxpy_persp.core.errors import PerspectiveError
from cvxpy_persp.engines.interior.plan import Batch, Plan
from cvxpy_persp.engines.lowering import Lowered
from cvxpy_persp.reduction.jacobians import Values
from cvxpy_persp.reduction.parametric_problem import ParametricProblem
from cvxpy_persp.reduction.sources import ROOTS

# In the variables' units. A covariance's zero eigenvalues are raised for its root, by so little
# that only a point beyond this feels it. There it can give an unbounded model an optimum.
_FAR = 1e3


class CompiledProblem:
    def __init__(self, read: ParametricProblem) -> None:
        """The values at which it was read set the units."""
        flat, monomials = read.flat, read.monomials.copy()
        if flat.ratio or len(flat.symbolic.program.rows.integer):
            raise PerspectiveError("a plan searches neither for a ratio nor over integers")
        if not np.isfinite(monomials).all():
            raise PerspectiveError("a plan needs finite numbers")
        self.read, self.plan = read, Plan(flat.symbolic, Lowered(flat, monomials), monomials)
        self._has_roots = any(source.transform in ROOTS for source in read.sources)

    @classmethod
    def of(cls, problem: Any, values: Values) -> "CompiledProblem | None":
        """None where a Parameter stands in a place that no polynomial describes."""
        with contextlib.suppress(PerspectiveError), np.errstate(all="ignore"):
            return cls(ParametricProblem(problem, values))
        return None

    def for_thread(self) -> "CompiledProblem":
        twin = copy.copy(self)
        twin.plan = self.plan.copied()
        return twin

    def solve(self, values: Values, must_stop: Callable[[], bool] = bool) -> bool:
        """Whether the plan now holds a checked answer."""
        self.read.write_inputs(values, self.plan.monomials[1:])
        is_solved = self.plan.solve(must_stop)
        return is_solved and not (self._has_roots and self._is_far(self.plan.check.x))

    def solve_many(
        self, batch: Batch, first: int, end: int, clock: Callable[[], Callable[[], bool]]
    ) -> None:
        self.plan.solve_many(batch, first, end, clock)
        if self._has_roots:
            x = batch.x.reshape(len(batch.is_solved), -1)
            batch.is_solved[first:end][self._is_far(x[first:end])] = 0

    def _is_far(self, x: Floats) -> Flags:
        unit = self.plan.unit
        return np.asarray(((np.abs(x) > _FAR * unit) & (unit > 0)).any(axis=-1))
