"""A program in which each variable has its own strictly convex cost, and few lines couple them.

minimise    sum  c_j x_j + q_j x_j^2 / 2 + w_j f_j(a_j x_j + b_j)  +  sum  p_i (Ax + h)_i^2
subject to  lo <= x <= hi,   and the other lines of  Ax + h  at most zero, or zero
"""

from typing import NamedTuple

import numpy as np

from cvxpy_persp.core import smooth
from cvxpy_persp.core.affine import Affine, stack
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.program import INFINITE, POWER, SQUARE, Program, Terms

_MOST_COUPLINGS = 400
_SPARSEST = 0.02  # the least share of the dense A that must be entries, unless it is small
_SMALL = 50_000


class Cost(NamedTuple):
    """Smooth terms, on these variables."""

    terms: Terms
    at: Ints
    weight: Floats


class Separable:
    def __init__(self, program: Program, lines: Affine, single: Ints, slope: Floats) -> None:
        """`lines` are the rows and the squares' bodies. `single` has a line's only variable."""
        self.program, self.variables = program, program.variables
        rows, n, squares = program.rows, len(self.variables), _squares(program)
        place = np.append(np.cumsum(~program.is_term) - 1, -1)
        self.single, self.slope, self.lines = place[single], slope, lines
        self.costs = [
            Cost(terms, place[terms.body.columns], program.c[terms.columns])
            for terms in program.terms
            if terms.kind >= POWER
        ]
        prices = (program.c[terms.columns][terms.owner] for terms in squares)
        self.price = np.concatenate([np.zeros(rows.map.size), *prices])
        is_row = np.arange(lines.size) < rows.map.size
        is_inequality = np.append(~rows.is_equality, np.zeros(lines.size - rows.map.size, bool))
        is_idle = np.where(is_row, is_inequality & (lines.offset <= -INFINITE), self.price == 0)

        at = ((single >= 0) & ~is_row).nonzero()[0]
        twice = 2 * self.price[at] * slope[at]
        self.q = sums(self.single[at], twice * slope[at], n)
        self.c = program.c[self.variables] + sums(self.single[at], twice * lines.offset[at], n)
        self.lo, self.hi = rows.lo[self.variables], rows.hi[self.variables]
        self.bounds = ((single >= 0) & is_inequality & ~is_idle).nonzero()[0]
        self.sides = 0.0 - lines.offset[self.bounds] / slope[self.bounds]
        for end, tighten, sign in ((self.hi, np.minimum, 1), (self.lo, np.maximum, -1)):
            own = sign * slope[self.bounds] > 0
            tighten.at(end, self.single[self.bounds[own]], self.sides[own])

        is_coupling = ((single < 0) | (is_row & ~is_inequality)) & ~is_idle
        self.couplings, self._place = is_coupling.nonzero()[0], place
        self.is_inequality, self.h = is_inequality[is_coupling], lines.offset[is_coupling]

    @classmethod
    def of(cls, program: Program) -> "Separable | None":
        is_term, terms = program.is_term, program.terms
        costs = [own for own in terms if own.kind >= POWER]
        if len(costs) + len(_squares(program)) < len(terms) or not all(
            own.body.one_per_row and own.up == own.down and program.c[own.columns].all()
            for own in costs
        ):
            return None
        lines = stack([program.rows.map, *(own.body for own in _squares(program))])
        covered = np.concatenate([own.body.columns for own in costs])
        if is_term[lines.used_columns()].any() or is_term[covered].any():
            return None
        counts = np.bincount(lines.rows, minlength=lines.size)
        for block in lines.blocks:
            counts[block.rows] += 2
        single, slope = np.full(lines.size, -1), np.ones(lines.size)
        at = (counts[lines.rows] == 1) & (lines.values != 0)
        single[lines.rows[at]], slope[lines.rows[at]] = lines.columns[at], lines.values[at]
        found = cls(program, lines, single, slope)
        return found if found._suits() else None

    def _suits(self) -> bool:
        """Beside a square, only a logarithm has a minimiser in closed form."""
        m, n = len(self.couplings), len(self.variables)
        counts = np.bincount(np.concatenate([cost.at for cost in self.costs]), minlength=n)
        if counts.max() > 1 or not (counts | (self.q > 0)).all() or m > min(n, _MOST_COUPLINGS):
            return False
        if any(cost.terms.function != smooth.LOG and self.q[cost.at].any() for cost in self.costs):
            return False
        return m * n <= max(_SMALL, self.program.entries / _SPARSEST)

    def matrix(self) -> Floats:
        own, n = self.lines.taken(self.couplings), len(self.variables)
        flat = sums(own.rows * n + self._place[own.columns], own.values, own.size * n)
        matrix = flat.reshape(own.size, n)
        for rows, columns, block in own.blocks:
            at = self._place[columns]
            if len(at) == n and (at[1:] > at[:-1]).all():
                matrix[rows] += block
            else:
                np.add.at(matrix, (rows[:, None], at), block)
        return matrix

    def multipliers(self, x: Floats, y: Floats, g: Floats) -> Floats:
        """Of the program's lines, from those of the couplings and the gradient  c + A'y."""
        g, slopes, own = g + self.q * x, {}, np.zeros(self.lines.size)
        for terms, at, weight in self.costs:
            r = terms.body.values * x[at] + terms.body.offset
            slopes[terms] = weight * terms.up * smooth.slope(terms.function, terms.exponent, r)
            g[at] += slopes[terms] * terms.body.values
        at = ((self.single >= 0) & (self.price > 0)).nonzero()[0]
        own[at] = 2 * self.price[at] * (self.slope[at] * x[self.single[at]] + self.lines.offset[at])
        column = self.single[self.bounds]
        held = self.bounds[(x[column] == self.sides) & (g[column] * self.slope[self.bounds] < 0)]
        held = held[np.unique(self.single[held], return_index=True)[1]]
        own[held], own[self.couplings] = -g[self.single[held]] / self.slope[held], y
        sizes = [self.program.rows.map.size, *(terms.body.size for terms in _squares(self.program))]
        parts = iter(np.split(own, np.cumsum(sizes)))
        first = next(parts)
        return np.concatenate(
            [first, *(slopes[t] if t in slopes else next(parts) for t in self.program.terms)]
        )


def _squares(program: Program) -> list[Terms]:
    return [terms for terms in program.terms if terms.kind == SQUARE]
