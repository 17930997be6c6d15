"""A symbolic program as a few flat arrays, on its real columns."""

import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.program import INFINITE, FlatTerms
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

        terms = FlatTerms.of(program.terms)
        self.terms = terms._replace(column=self.place[terms.column])
        self.column, self.kind, self.function, self.exponent, self.up, self.down, self.owner = (
            self.terms
        )
        self.box = rows.lo[is_real], rows.hi[is_real]  # with the sides that an engine leaves out
        self.body = 1 + self.rows + np.arange(len(self.owner))
        self.argument = np.zeros(len(self.column), np.int64)  # the line of a term that has one
        self.argument[self.owner] = self.body
