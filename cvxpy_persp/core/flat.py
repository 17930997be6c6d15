"""A symbolic program as a few flat arrays, on its real columns."""

from dataclasses import replace

import numpy as np

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.program import INFINITE, FlatTerms, Program
from cvxpy_persp.core.symbolic import ONE, Lines, Symbolic


class Flat:
    """Line 0 is the objective, the next `rows` lines are the rows, and the rest are the bodies.

    A ratio's risk counts as the last row.
    """

    def __init__(self, symbolic: Symbolic, held: Floats | None = None) -> None:
        """Integer variables are constants, with the values that are `held`."""
        program = symbolic.program
        self.ratio = ratio = program.ratio
        if ratio:
            program = program.with_rows(Affine.of_row(ratio.d, ratio.offset))
        self.symbolic, rows = replace(symbolic, program=program), program.rows
        self.fixed = np.ones(len(program.c))
        is_real = symbolic.base == np.arange(len(program.c))
        if held is not None:
            self.fixed[rows.integer], is_real[rows.integer] = held[rows.integer], False
        self.place = np.where(is_real, np.cumsum(is_real) - 1, ONE)
        self.lines = Lines.of(self.symbolic, self.place, self.fixed)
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
        # The first and the last line of each body: r, and a perspective's s.
        self.argument, self.divisor = np.zeros((2, len(self.column)), np.int64)
        self.argument[self.owner[::-1]], self.divisor[self.owner] = self.body[::-1], self.body

    def lines_at(self, monomials: Floats) -> Affine:
        entries = self.lines.where(self.lines.column != ONE)
        offset = self.lines.constants().at(monomials, self.lines.size)
        values = entries.value * monomials[entries.monomial]
        return Affine(offset, entries.line, entries.column, values)

    def program_at(self, monomials: Floats) -> Program:
        """An ordinary continuous one. A ratio's risk leaves a row with nothing in it."""
        program, lines, (lo, hi) = self.symbolic.program, self.lines_at(monomials), self.box
        ratio = self.ratio
        if ratio:
            is_risk = 1.0 * (np.arange(lines.size) == self.rows)
            ratio = ratio._replace(d=lines.adjoint(is_risk, self.n), offset=lines.offset[self.rows])
            lines = lines.scaled(1 - is_risk)
        terms = tuple(replace(own, columns=self.place[own.columns]) for own in program.terms)
        rows = replace(program.relaxed().rows, lo=lo, hi=hi)
        program = replace(program, c=np.zeros(self.n), rows=rows, terms=terms, ratio=ratio)
        return program.with_lines(lines.tidied())
