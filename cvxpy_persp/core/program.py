"""A problem as it was read: linear rows, and a column for each convex term."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cvxpy_persp.core import smooth
from cvxpy_persp.core.affine import Affine, stack
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.groups import sums

INFINITE = 1e20  # a side this far is left out of a solve, unless it excludes zero

# What a column is. A term's column is at least the value given here, and nothing gains from more.
REMOVED = -1
PLAIN = 0  # a variable; as a kind of term, r itself
NORM = 1  # |r|, for the vector r of its body
SQUARE = 2  # |r|^2
KINK = 3  # up max(r, 0) + down max(-r, 0), for a single r
POWER = 4  # up max(r, 0)^1.5 + down max(-r, 0)^1.5
SMOOTH = 5  # a function of `core.smooth`, for a single r. Presolve never sees one


@dataclass(frozen=True, eq=False)
class Terms:
    """Terms of one kind. Row i of the body belongs to the term in columns[owner[i]]."""

    kind: int
    columns: Ints
    owner: Ints
    body: Affine
    up: Any = 1.0
    down: Any = 1.0
    source: Any = None  # what the user wrote, for messages
    function: int = smooth.POWER
    exponent: float = 1.5

    @property
    def degree(self) -> float:
        """Each term that is a power is a |r|^degree. It is one only for a norm or a kink."""
        return self.exponent if self.kind >= POWER else 2.0 if self.kind == SQUARE else 1.0

    @property
    def needs_positive(self) -> bool:
        return bool(smooth.needs_positive(self.function))

    @property
    def has_open_domain(self) -> bool:
        return self.function in (smooth.LOG, smooth.INVERSE)

    def slopes(self, r: Floats) -> Any:
        """The a of each term, on the side where its body has the sign of r."""
        return np.where(r > 0, self.up, self.down) if self.kind >= KINK else 1.0

    def values(self, x: Floats) -> Floats:
        return self.of_body(self.body.at(x))

    def of_body(self, r: Floats) -> Floats:
        if self.kind == PLAIN:
            return r
        if self.kind >= KINK:  # outside its domain, a function is taken at the end of it
            r = np.maximum(r, 0.0) if self.needs_positive else r
            return np.asarray(self.slopes(r) * smooth.value(self.function, self.degree, r))
        squares = sums(self.owner, r * r, len(self.columns))
        return squares if self.kind == SQUARE else np.sqrt(squares)


class FlatTerms(NamedTuple):
    """All the terms of a program, one by one, the inner ones first."""

    column: Ints
    kind: Ints
    function: Ints
    exponent: Floats
    up: Floats
    down: Floats
    owner: Ints  # the term of each line of the bodies

    @classmethod
    def of(cls, every: tuple[Terms, ...]) -> "FlatTerms":
        counts = [len(terms.columns) for terms in every]
        firsts, none = np.cumsum([0, *counts]), np.zeros(0, np.int64)
        fields = np.empty((5, firsts[-1]))
        for terms, first, end in zip(every, firsts, firsts[1:], strict=False):
            fields[:3, first:end] = [[terms.kind], [terms.function], [terms.degree]]
            fields[3, first:end], fields[4, first:end] = terms.up, terms.down
        kind, function = fields[:2].astype(np.int64)
        column = np.concatenate([none, *(terms.columns for terms in every)])
        owner = np.concatenate([none, *(k + t.owner for k, t in zip(firsts, every, strict=False))])
        return cls(column, kind, function, fields[2], fields[3], fields[4], owner)


@dataclass(frozen=True, eq=False)
class Rows:
    """map(x) == 0 where is_equality, and <= 0 elsewhere; lo <= x <= hi."""

    map: Affine
    is_equality: Flags
    lo: Floats
    hi: Floats
    integer: Ints
    starts: tuple[int, ...] = ()  # the first row of each constraint that the user wrote

    def allows_integers(self, x: Floats) -> bool:
        """Whether x has whole numbers within their bounds for all the integer columns."""
        z, at = x[self.integer], self.integer
        return bool(((z % 1 == 0) & (self.lo[at] <= z) & (z <= self.hi[at])).all())

    def has_impossible_constant(self) -> bool:
        offset = self.map.offset
        return bool((np.where(self.is_equality, np.abs(offset), offset) == np.inf).any())


class Ratio(NamedTuple):
    """Minimise  constant - gain / risk,  or if it is inverted  constant + risk / gain.

    The risk is d'x + offset. The gain is minus the program's own objective.
    """

    d: Floats
    offset: float
    constant: float
    is_inverted: bool
    is_nonnegative: bool  # whether the risk is known to be


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise c'x + offset, or else the ratio."""

    c: Floats
    offset: float
    rows: Rows
    terms: tuple[Terms, ...]
    sense: float = 1.0  # -1 if the user maximises the negative of this objective
    ratio: Ratio | None = None

    @property
    def smooth_terms(self) -> list[Terms]:
        return [terms for terms in self.terms if terms.kind == SMOOTH]

    @property
    def has_model(self) -> bool:
        """Whether presolve can take it."""
        return not (self.ratio or self.smooth_terms)

    @property
    def is_term(self) -> Flags:
        """Of each column."""
        is_term = np.zeros(len(self.c), bool)
        for terms in self.terms:
            is_term[terms.columns] = True
        return is_term

    @property
    def variables(self) -> Ints:
        return np.flatnonzero(~self.is_term)

    @property
    def lines(self) -> Affine:
        """The objective, the rows, and then the terms' bodies."""
        objective = Affine.of_row(self.c, self.offset)
        return stack([objective, self.rows.map, *(terms.body for terms in self.terms)])

    def with_lines(self, lines: Affine) -> "Program":
        """With these in place of its own, in the same order."""
        ends = np.cumsum([1, self.rows.map.size, *(terms.body.size for terms in self.terms)])
        rows, *bodies = (lines.taken(np.arange(*run)) for run in itertools.pairwise(ends))
        c = lines.taken(np.zeros(1, np.int64)).adjoint(np.ones(1), len(self.c))
        terms = tuple(replace(t, body=body) for t, body in zip(self.terms, bodies, strict=True))
        offset = float(lines.offset[0])
        return replace(self, c=c, offset=offset, rows=replace(self.rows, map=rows), terms=terms)

    def completed(self, x: Floats) -> Floats:
        """x, with each term's column at the value of its term."""
        x = x[: len(self.c)].copy()
        for terms in self.terms:  # an inner term comes before the one that holds it
            x[terms.columns] = terms.values(x)
        return x

    @property
    def entries(self) -> int:
        maps = [self.rows.map, *(terms.body for terms in self.terms)]
        return sum(len(own.values) + sum(b.matrix.size for b in own.blocks) for own in maps)

    def has_constraints_of(self, other: "Program") -> bool:
        return self.rows is other.rows and self.terms == other.terms

    def relaxed(self) -> "Program":
        return replace(self, rows=replace(self.rows, integer=self.rows.integer[:0]))

    def with_fixed(self, columns: Ints, x: Floats) -> "Program":
        lo, hi = self.rows.lo.copy(), self.rows.hi.copy()
        lo[columns] = hi[columns] = x[columns]
        return replace(self, rows=replace(self.rows, lo=lo, hi=hi))

    def with_rows(self, inequalities: Affine) -> "Program":
        """With further rows, which are at most zero."""
        is_equality = np.append(self.rows.is_equality, np.zeros(inequalities.size, bool))
        joined = stack([self.rows.map, inequalities])
        return replace(self, rows=replace(self.rows, map=joined, is_equality=is_equality))

    def with_columns(self, cost: Floats, lo: float = -np.inf, hi: float = np.inf) -> "Program":
        """With further variables, at these costs."""
        rows, ones = self.rows, np.ones(len(cost))
        rows = replace(rows, lo=np.append(rows.lo, lo * ones), hi=np.append(rows.hi, hi * ones))
        return replace(self, c=np.append(self.c, cost), rows=rows)

    def without_objective(self) -> "Program":
        return replace(self, c=np.zeros(len(self.c)), offset=0.0, ratio=None)

    def with_sides_moved(self, amounts: Floats) -> "Program":
        """Each row less its amount."""
        moved = replace(self.rows.map, offset=self.rows.map.offset - amounts)
        return replace(self, rows=replace(self.rows, map=moved))
