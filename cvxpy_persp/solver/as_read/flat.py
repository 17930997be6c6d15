"""A symbolic program as a few flat arrays, on its real columns."""

from typing import Any

import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.presolve.program import INFINITE
from cvxpy_persp.solver.as_read.symbolic import ONE, Lines, Symbolic


class Flat:
    """Line 0 is the objective, the next `rows` lines are the rows, and the rest are the bodies."""

    def __init__(self, symbolic: Symbolic, held: Floats | None = None) -> None:
        """Integer variables are constants, with the values that are `held`."""
        program, rows = symbolic.program, symbolic.program.rows
        self.fixed = np.ones(len(program.c))
        is_real = symbolic.base == np.arange(len(program.c))
        if held is not None:
            self.fixed[rows.integer], is_real[rows.integer] = held[rows.integer], False
        self.place = np.where(is_real, np.cumsum(is_real) - 1, ONE)
        self.lines = Lines.of(symbolic, self.place, self.fixed)
        self.lo = np.where(rows.lo > -INFINITE, rows.lo, -np.inf)[is_real]
        self.hi = np.where(rows.hi < INFINITE, rows.hi, np.inf)[is_real]
        self.n, self.rows, self.is_equality = len(self.lo), rows.map.size, rows.is_equality

        counts = [len(terms.columns) for terms in program.terms]

        def of_each_term(name: str, kind: type) -> Any:
            return np.repeat(np.array([getattr(t, name) for t in program.terms], kind), counts)

        self.kind, self.function = of_each_term("kind", int), of_each_term("function", int)
        self.exponent = of_each_term("degree", float)
        self.up, self.down = of_each_term("up", float), of_each_term("down", float)
        none, firsts = np.zeros(0, np.int64), np.cumsum([0, *counts])
        self.column = self.place[np.concatenate([none, *(t.columns for t in program.terms)])]
        owners = (first + terms.owner for first, terms in zip(firsts, program.terms, strict=False))
        self.owner = np.concatenate([none, *owners])  # the term of each body line
        self.body = 1 + self.rows + np.arange(len(self.owner))
        self.argument = np.zeros(len(self.column), np.int64)  # the line of a term that has one
        self.argument[self.owner] = self.body
