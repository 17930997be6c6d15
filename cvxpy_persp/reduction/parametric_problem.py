"""A problem, read once for all values of its Parameters."""

from functools import cached_property
from typing import Any

import numpy as np

from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.flat import Flat
from cvxpy_persp.core.symbolic import ONE
from cvxpy_persp.reduction.jacobians import Values
from cvxpy_persp.reduction.program_reader import ProgramReader
from cvxpy_persp.reduction.symbolic_walker import SymbolicWalker
from cvxpy_persp.reduction.unpacking import Unpacker
from cvxpy_persp.sensitivity.conditions import Conditions


class ParametricProblem:
    @np.errstate(all="ignore")
    def __init__(
        self, problem: Any, values: Values, held: dict[int, Any] | None = None, relax: bool = False
    ) -> None:
        """Integer variables have the values `held`, by id, unless they `relax`."""
        walker = SymbolicWalker(values)
        reader = ProgramReader(problem.objective, problem.constraints, walker)
        symbolic, inputs = walker.symbolic(reader.read().relaxed() if relax else reader.read())
        fixed = walker.columns.current_values(lambda v: held.get(v.id)) if held else None
        self.flat, self.monomials = Flat(symbolic, fixed), symbolic.monomials(inputs)
        self.sources, self.unpacker = walker.sources, Unpacker(reader, self.flat.place)
        self.sense, self.users_rows = reader.sense, reader.first_rows[len(reader.constraints)]
        self._parts = problem.objective, *problem.constraints

    @cached_property
    def users_columns(self) -> Ints:
        """The others are those of terms, and of the atoms' own variables."""
        layouts = self.unpacker.layouts
        own = [layouts[variable.id][0] for part in self._parts for variable in part.variables()]
        return np.setdiff1d(np.concatenate([[ONE], *own]), ONE)

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.flat)

    @cached_property
    def shapes_the_face(self) -> Flags:
        """Of each input: whether it does more than give a variable a cost."""
        lines, symbolic = self.flat.lines, self.flat.symbolic
        is_shaping = np.zeros(len(self.monomials), bool)
        is_shaping[lines.monomial[lines.line > 0]] = is_shaping[symbolic.signs[0]] = True
        is_shaping[symbolic.factors] = True
        return is_shaping[1 : 1 + symbolic.inputs]

    def floats(self, inputs: Floats) -> Flags:
        """Which inputs weigh by zero an atom's own variables, which may then be anywhere."""
        flat, is_weight = self.flat, np.zeros(len(self.monomials), bool)
        is_weight[flat.symbolic.signs[0]] = len(self.users_columns) + len(flat.column) < flat.n
        return np.asarray(is_weight[1 : 1 + flat.symbolic.inputs] & (inputs == 0))

    def write_inputs(self, values: Values, inputs: Floats) -> None:
        for source in self.sources:
            inputs[source.place] = source.inputs(values)

    def in_columns(self, gradients: dict[int, Floats], count: int) -> Floats:
        """Gradients in some variables, a row for each instance, as those in the real columns."""
        found = np.zeros((count, self.flat.n + 1))
        for key, rows in gradients.items():
            columns = self.unpacker.layouts[key][0]
            if len(np.unique(columns)) == len(columns):
                found[:, columns] += rows
            else:
                np.add.at(found.T, columns, rows.T)
        return found[:, :ONE]
