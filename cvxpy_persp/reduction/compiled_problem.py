"""A problem, read once for all values of its Parameters, with the plan that solves it."""

import contextlib
import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from cvxpy_persp.core.arrays import Flags, Floats
from cvxpy_persp.core.errors import PerspectiveError
from cvxpy_persp.reduction.jacobians import Values
from cvxpy_persp.reduction.program_reader import ProgramReader
from cvxpy_persp.reduction.sources import ROOTS
from cvxpy_persp.reduction.symbolic_walker import SymbolicWalker
from cvxpy_persp.reduction.unpacking import Unpacker
from cvxpy_persp.solver.as_read.flat import Flat
from cvxpy_persp.solver.as_read.lowering import Lowered
from cvxpy_persp.solver.as_read.plan import FAILED, Batch, Plan

# In the variables' units. A covariance's zero eigenvalues are raised for its root, by so little
# that only a point beyond this feels it. There it can give an unbounded model an optimum.
_FAR = 1e3


class CompiledProblem:
    def __init__(self, problem: Any, values: Values, held: dict[int, Any] | None = None) -> None:
        """`values` set the units. Integer variables have the values `held`, by id."""
        walker = SymbolicWalker(values)
        reader = ProgramReader(problem.objective, problem.constraints, walker)
        program = reader.read()
        if program.ratio or (len(program.rows.integer) and held is None):
            raise PerspectiveError("a plan searches neither for a ratio nor over integers")
        symbolic, inputs = walker.symbolic(program)
        monomials = symbolic.monomials(inputs)
        if not np.isfinite(monomials).all():
            raise PerspectiveError("a plan needs finite numbers")
        fixed = walker.columns.current_values(lambda v: held.get(v.id)) if held else None
        flat = Flat(symbolic, fixed)
        self.plan = Plan(symbolic, Lowered(flat, monomials), monomials)
        self.sources, self.unpacker = walker.sources, Unpacker(reader, flat.place)
        self.sense = reader.sense
        self._has_roots = any(source.transform in ROOTS for source in self.sources)
        self._is_weight = np.isin(1 + np.arange(symbolic.inputs), symbolic.signs[0])

    @classmethod
    def of(cls, problem: Any, values: Values, held: Any = None) -> "CompiledProblem | None":
        """None where a Parameter stands in a place that no polynomial describes."""
        with contextlib.suppress(PerspectiveError), np.errstate(all="ignore"):
            return cls(problem, values, held)
        return None

    def for_thread(self) -> "CompiledProblem":
        twin = copy.copy(self)
        twin.plan = self.plan.copied()
        return twin

    def write_inputs(self, values: Values, inputs: Floats) -> None:
        for source in self.sources:
            inputs[source.place] = source.inputs(values)

    def solve(self, values: Values, must_stop: Callable[[], bool] = bool) -> bool:
        """Whether the plan now holds a checked answer."""
        self.write_inputs(values, self.plan.monomials[1:])
        return self.plan.solve(must_stop) and not (
            self._has_roots and self._is_far(self.plan.check.x)
        )

    def solve_many(
        self, batch: Batch, first: int, end: int, clock: Callable[[], Callable[[], bool]]
    ) -> None:
        self.plan.solve_many(batch, first, end, clock)
        if self._has_roots:
            x = batch.x.reshape(len(batch.outcome), -1)
            batch.outcome[first:end][self._is_far(x[first:end])] = FAILED

    def _is_far(self, x: Floats) -> Flags:
        unit = self.plan.unit
        return np.asarray(((np.abs(x) > _FAR * unit) & (unit > 0)).any(axis=-1))

    def zero_weights(self, inputs: Floats) -> Flags:
        """Which inputs weigh a convex term by zero.

        The term's column then floats above it, so the face knows nothing of the term's slope.
        """
        return np.asarray(self._is_weight & (inputs == 0))

    def parameter_gradients(self, values: Values, of_inputs: Floats) -> Values:
        """By id, column after column."""
        found: Values = {}
        for source in self.sources:
            for key, gradient in source.backward(values, of_inputs[source.place]).items():
                found[key] = found.get(key, 0.0) + gradient
        return found
