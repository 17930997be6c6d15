"""A problem as it was read: linear rows, and a column for each convex term."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cvxpy_persp.core import smooth
from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.tolerances import TINY

INFINITE = 1e20  # a side this far is left out of a solve, unless it excludes zero
_NEARLY_ZERO = 1e-100

# What a column is. A term's column is at least the value given here, and nothing gains from more.
REMOVED = -1
PLAIN = 0  # a variable; as a kind of term, r itself
NORM = 1  # |r|, for the vector r of its body
SQUARE = 2  # |r|^2
KINK = 3  # up max(r, 0) + down max(-r, 0), for a single r
POWER = 4  # up max(r, 0)^1.5 + down max(-r, 0)^1.5
SMOOTH = 5  # a function f of `core.smooth`, for a single r
PERSPECTIVE = 6  # s f(r / s). The body has every term's r, and then every term's s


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
        if self.kind >= KINK:
            r, s = self._arguments(r)
            return np.asarray(s * self.slopes(r) * smooth.value(self.function, self.degree, r))
        squares = sums(self.owner, r * r, len(self.columns))
        return squares if self.kind == SQUARE else np.sqrt(squares)

    def _arguments(self, r: Floats) -> tuple[Floats, Any]:
        """That of f, and s. Outside its domain, a function is taken at the end of it."""
        s: Any = 1.0
        if self.kind == PERSPECTIVE:
            r, s = np.split(r, 2)
            r = r / (s := np.maximum(s, _NEARLY_ZERO))
        return np.maximum(r, 0.0) if self.needs_positive else r, s

    def gradient(self, r: Floats) -> Floats:
        """Of each term, in the lines of its body. At the end of a domain it is vast but finite."""
        if self.kind <= SQUARE:
            norms = self.of_body(r)[self.owner]
            return 2 * r if self.kind == SQUARE else r / np.where(norms > 0, norms, 1.0)
        r = self._arguments(r)[0]
        r = np.maximum(r, _NEARLY_ZERO) if self.needs_positive else r
        v = self.slopes(r) * smooth.slope(self.function, self.degree, r)
        return np.append(v, -self.conjugates(v)) if self.kind == PERSPECTIVE else np.asarray(v)

    def conjugates(self, v: Floats, prices: Any = 1.0) -> Floats:
        """(p f)*(v) = p f*(v / p),  for smooth terms at the prices p."""
        weights = np.maximum(prices * self.slopes(v), TINY)
        return np.asarray(weights * smooth.conjugate(self.function, self.exponent, v / weights))

    def tangents(self, v: Floats, prices: Any = 1.0) -> Affine:
        """v r - (p f)*(v) s - p t,  which is at most zero, and zero where v is no slope of p f."""
        count, conjugates = len(v), self.conjugates(v, prices)
        is_slope = np.isfinite(conjugates) & np.isfinite(v)
        v, conjugates = np.where(is_slope, v, 0.0), np.where(is_slope, conjugates, 0.0)
        parts = [self.body.taken(np.arange(count)).scaled(v), self.divisors.scaled(-conjugates)]
        return total([*parts, Affine.of_columns(self.columns).scaled(-1.0 * prices * is_slope)])

    def ranges(self, lo: Floats, hi: Floats) -> tuple[Floats, Floats]:
        """The least and the most that each smooth term can be over a box."""
        ends = np.array(self.body.ranges(lo, hi))
        if self.kind == PERSPECTIVE:  # it is above any tangent, and highest in a corner
            v = np.full(len(self.columns), smooth.slope(self.function, self.exponent, 1.0))
            box = np.array([lo, hi])
            box[:, self.columns] = 0.0
            least = self.tangents(v).ranges(*box)[0]
            r, s = np.split(ends, 2, axis=1)
            is_bounded = (r[1] + s[1] < np.inf) & ((s[0] > 0) | (self.function == smooth.ROOT))
            most = np.max([self.of_body(np.append(one, other)) for one in r for other in s], axis=0)
            most[~is_bounded] = np.inf
        else:
            lowest = smooth.minimiser(self.function, self.exponent, 1.0, 0.0, 0.0)
            least, most = self.of_body(np.clip(lowest, *ends)), np.max(self.of_body(ends), axis=0)
        return np.where(least > -INFINITE, least, -np.inf), np.where(most < INFINITE, most, np.inf)

    @property
    def divisors(self) -> Affine:
        """The s of each smooth term."""
        count = len(self.columns)
        if self.kind == PERSPECTIVE:
            return self.body.taken(count + np.arange(count))
        return Affine.constant(np.ones(count))

    @property
    def domain(self) -> Affine:
        """Its closure, as rows that are at most zero."""
        first = 0 if self.needs_positive else len(self.columns)
        lines = np.arange(first, self.body.size if self.kind >= SMOOTH else 0)
        return self.body.taken(lines).scaled(-1.0)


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
        return [terms for terms in self.terms if terms.kind >= SMOOTH]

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
        ratio = self.ratio and self.ratio._replace(d=np.append(self.ratio.d, 0 * ones))
        return replace(self, c=np.append(self.c, cost), rows=rows, ratio=ratio)

    def without_objective(self) -> "Program":
        return replace(self, c=np.zeros(len(self.c)), offset=0.0, ratio=None)

    def with_sides_moved(self, amounts: Floats) -> "Program":
        """Each row less its amount."""
        moved = replace(self.rows.map, offset=self.rows.map.offset - amounts)
        return replace(self, rows=replace(self.rows, map=moved))
