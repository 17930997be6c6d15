"""Smooth terms of one variable each, for the engines that minimise column by column."""

from typing import NamedTuple

import numpy as np

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.program import SMOOTH, FlatTerms, Terms


class SmoothCosts(NamedTuple):
    """x[holder] is  f(r)  times `up` or `down`,  with  r = scale x[column] + shift."""

    holder: Ints
    column: Ints
    scale: Floats
    shift: Floats
    function: Ints
    exponent: Floats
    up: Floats
    down: Floats

    @classmethod
    def of(cls, every: tuple[Terms, ...], bodies: Affine, n: int) -> "SmoothCosts | None":
        """None unless each term has a variable to itself."""
        terms = FlatTerms.of(every)
        is_single = not bodies.blocks and np.array_equal(bodies.rows, np.arange(bodies.size))
        uses = np.bincount(np.append(bodies.columns, terms.column), minlength=n)
        if not is_single or (terms.kind != SMOOTH).any() or uses.max() > 1:
            return None
        shape = terms.function, terms.exponent, terms.up, terms.down
        return cls(terms.column, bodies.columns, bodies.values, bodies.offset, *shape)

    def by_column(self, n: int) -> Ints:
        """The term that each column is the variable of, or -1."""
        terms = np.full(n, -1)
        terms[self.column] = np.arange(len(self.column))
        return terms
