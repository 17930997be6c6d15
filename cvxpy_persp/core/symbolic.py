"""A program whose numbers are polynomials in some inputs.

The monomials are numbered: 1 itself, then the inputs, and then products of two earlier ones.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.groups import ranges, sums
from cvxpy_persp.core.program import Program

ONE = -1  # the column of a constant


def _no_pairs() -> Ints:
    return np.zeros((2, 0), np.int64)


@dataclass(frozen=True, eq=False)
class Symbolic:
    """Column j of the program stands for  monomial[j] * x[base[j]].  Its own base if it is real."""

    program: Program
    base: Ints
    monomial: Ints
    inputs: int = 0
    factors: Ints = field(default_factory=_no_pairs)  # of each product
    signs: Ints = field(default_factory=_no_pairs)  # monomials, and the signs that keep it convex

    @classmethod
    def of(cls, program: Program) -> "Symbolic":
        """One with no inputs."""
        return cls(program, np.arange(len(program.c)), np.zeros(len(program.c), np.int64))

    def monomials(self, inputs: Floats) -> Floats:
        values = np.concatenate([[1.0], inputs, np.zeros(self.factors.shape[1])])
        while True:  # as often as products are nested
            products = values[self.factors[0]] * values[self.factors[1]]
            if np.array_equal(products, values[1 + self.inputs :], equal_nan=True):
                return values
            values[1 + self.inputs :] = products


@kernel
def multiply_out(monomials: Floats, factors: Ints, first: int, products: int) -> None:
    """`factors` has all the left ones, and then all the right ones."""
    for k in range(products):
        monomials[first + k] = monomials[factors[k]] * monomials[factors[products + k]]


class Numbers(NamedTuple):
    """An array of polynomials: each  value * monomial  adds to the entry with its index."""

    entry: Ints
    monomial: Ints
    value: Floats

    def at(self, monomials: Floats, size: int) -> Floats:
        return sums(self.entry, self.value * monomials[self.monomial], size)

    def where(self, is_kept: np.ndarray, place: Ints) -> "Numbers":
        """Those that are kept, with each entry moved to its place."""
        return Numbers(place[self.entry[is_kept]], self.monomial[is_kept], self.value[is_kept])

    def joined(self, other: "Numbers") -> "Numbers":
        parts: Any = map(np.append, self, other)
        return Numbers(*parts)

    def copied(self, targets: Ints, sources: Ints, weights: Floats) -> "Numbers":
        """Each source entry, times its weight, as a target entry."""
        order = self.entry.argsort(kind="stable")
        first = self.entry[order].searchsorted(sources)
        use, at = ranges(first, self.entry[order].searchsorted(sources, "right") - first)
        at = order[at]
        return Numbers(targets[use], self.monomial[at], weights[use] * self.value[at])


@dataclass(frozen=True, eq=False)
class Lines:
    """Affine functions, as entries  value * monomial * x[column],  line after line."""

    size: int
    line: Ints
    column: Ints
    monomial: Ints
    value: Floats

    @classmethod
    def of(cls, symbolic: Symbolic, place: Ints, fixed: Floats) -> "Lines":
        """The objective, the rows and the bodies. A column with no place has its fixed value."""
        lines = symbolic.program.lines
        (line, column, value), constant = lines.entries, lines.offset.nonzero()[0]
        base, none = symbolic.base[column], np.zeros(len(constant), np.int64)
        parts = [
            np.append(line, constant),
            np.append(np.append(place, ONE)[base], none + ONE),
            np.append(symbolic.monomial[column], none),
            np.append(value * np.append(fixed, 1.0)[base], lines.offset[constant]),
        ]
        order = parts[0].argsort(kind="stable")
        order = order[parts[3][order] != 0]
        return cls(lines.size, *(part[order] for part in parts))

    @property
    def starts(self) -> Ints:
        return self.line.searchsorted(np.arange(self.size + 1))

    def where(self, is_kept: np.ndarray) -> "Lines":
        parts = self.line, self.column, self.monomial, self.value
        return Lines(self.size, *(part[is_kept] for part in parts))

    def extended(self, columns: Ints) -> "Lines":
        """With a further line for each of these columns, which is that column alone."""
        count = len(columns)
        return Lines(
            self.size + count,
            np.append(self.line, self.size + np.arange(count)),
            np.append(self.column, columns),
            np.append(self.monomial, np.zeros(count, np.int64)),
            np.append(self.value, np.ones(count)),
        )

    def combined(self, size: int, targets: Ints, sources: Ints, weights: Floats) -> "Lines":
        """Each source line, times its weight, added into its target. The targets must ascend."""
        starts = self.starts
        use, at = ranges(starts[sources], starts[sources + 1] - starts[sources])
        value = weights[use] * self.value[at]
        return Lines(size, targets[use], self.column[at], self.monomial[at], value)

    def constants(self) -> Numbers:
        at = self.column == ONE
        return Numbers(self.line[at], self.monomial[at], self.value[at])

    def singletons(self) -> tuple[Ints, Floats]:
        """For a line with one column, whose coefficient is a plain number: both. Else ONE and 1."""
        at = (self.column != ONE).nonzero()[0]
        at = at[(np.bincount(self.line[at])[self.line[at]] == 1) & (self.monomial[at] == 0)]
        column, value = np.full(self.size, ONE), np.ones(self.size)
        column[self.line[at]], value[self.line[at]] = self.column[at], self.value[at]
        return column, value
