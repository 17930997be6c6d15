"""Variables that only name an expression of each scenario, as in  loss == -R @ x  or  |r| <= u."""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.program import KINK, Program

_FEW_USES = 5


@dataclass(frozen=True, eq=False)
class Names:
    written: Affine  # the program's lines
    column: Ints
    line: Ints  # that defines it
    pivot: Floats

    @classmethod
    def of(cls, program: Program, is_sum: Flags, fewest: int) -> "Names":
        """By an equation, or by a limit that nothing but its own sums holds it above."""
        lines, rows, n = program.lines.tidied(), program.rows, len(program.c)
        line, column, value = lines.rows, lines.columns, lines.values
        is_short, (is_equality, is_limit) = ~is_sum[line], np.zeros((2, lines.size), bool)
        is_equality[1 : 1 + rows.map.size], is_limit[1 : 1 + rows.map.size] = (
            rows.is_equality,
            ~rows.is_equality,
        )
        uses, is_loss = np.bincount(column[is_short], minlength=n), np.zeros(n, bool)
        for terms in program.terms:
            is_loss[terms.columns] = terms.kind == KINK
        is_own = (uses <= _FEW_USES) & ~program.is_term
        for block in lines.blocks:
            is_own[block.columns], is_limit[block.rows] = False, False
        owns, losses, lengths = (
            sums(line, own, lines.size)
            for own in (is_own[column], is_loss[column] & (value > 0), 1.0 + 0 * value)
        )
        may_fall = sums(column, ~is_short & (value < 0), n) == 0
        is_epigraph = is_limit & (lengths == 1 + losses) & (losses > 0) & (lines.offset == 0)
        by_limit = (
            is_epigraph[line] & (value < 0) & (may_fall & (uses == 1) & (rows.lo <= 0))[column]
        )
        by_equation = is_equality[line] & (rows.lo == -np.inf)[column]
        at = (
            is_short
            & (owns == 1)[line]
            & (is_own & (rows.hi == np.inf))[column]
            & (by_limit | by_equation)
        )
        at &= (np.bincount(column[at], minlength=n) == 1)[column]
        at &= np.count_nonzero(at) >= fewest
        return cls(lines, column[at], line[at], value[at])

    def substituted(self, n: int) -> Affine:
        """The lines with no names in them. Those that defined one are empty."""
        if not len(self.column):
            return self.written
        place, kept = np.full(n, -1), np.arange(self.written.size)
        place[self.column], kept[self.line] = np.arange(len(self.column)), -1
        own = self.written.taken(self.line)
        rest = place[own.columns] < 0
        own = Affine(own.offset, own.rows[rest], own.columns[rest], own.values[rest], own.blocks)
        return self.written.taken(kept).substituted(place, own.scaled(-1 / self.pivot)).tidied()

    def fill(self, x: Floats) -> None:
        if len(self.column):
            x[self.column] = 0.0
            x[self.column] = -self.written.at(x)[self.line] / self.pivot

    def price(self, y: Floats, n: int) -> None:
        """Each line's multiplier leaves its column with no reduced cost."""
        if len(self.column):
            y[self.line] = (
                -self.written.adjoint(y[: self.written.size], n)[self.column] / self.pivot
            )
