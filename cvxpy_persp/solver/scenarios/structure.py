"""Finds the scenarios of a program, however they were written.

Each has a column or a few of its own, which count only in sums: the objective, or a long limit. The
other columns are the core.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.program import KINK, NORM, PLAIN, SQUARE, Program
from cvxpy_persp.core.tolerances import ROUNDING, TINY
from cvxpy_persp.solver.scenarios.names import Names

FEWEST = 3000  # scenarios. With fewer, the whole program is solved as quickly
_LONG = 500  # entries of a sum
_TALL = 10  # scenarios for each column of the core
NONE = -1


class Squared(NamedTuple):
    """By column: it counts as  weight t^2  in a sum, or in a norm or square of many lines."""

    line: Ints  # of a body, which is  coefficient t
    coefficient: Floats
    sink: Ints  # the line of that sum, or else the number of lines plus the term's column
    weight: Floats


class Kinks(NamedTuple):
    """Each column is the larger of two pieces,  slope * line + constant.  Line NONE is zero."""

    column: Ints
    line: Ints  # a row for each piece
    slope: Floats
    constant: Floats

    def taken(self, at: Ints | Flags) -> "Kinks":
        return Kinks(self.column[at], self.line[:, at], self.slope[:, at], self.constant[:, at])

    def lengths(self, of_lines: Floats) -> Floats:
        """Of the gradient of the pieces' difference, or more."""
        return np.asarray((np.abs(self.slope) * of_lines[self.line]).sum(axis=0))


class Hubers(NamedTuple):
    """An equation  line + a w + b v = 0,  with a square of w and a kink of v in one sum."""

    line: Ints
    inside: Ints  # w
    a: Floats
    beyond: Ints  # v
    b: Floats
    kink_line: Ints
    kink_coefficient: Floats
    steepness: Floats  # of the sum, in b v

    def taken(self, at: Ints | Flags) -> "Hubers":
        parts: tuple[Any, ...] = self
        return Hubers(*(part[at] for part in parts))


@dataclass(frozen=True, eq=False)
class Structure:
    program: Program
    names: Names
    lines: Affine  # the program's, on the columns of the core alone
    lengths: Floats  # of their gradients, and a zero for line NONE
    scales: Floats  # the lengths are in x times these
    core: Ints
    sums: Ints  # lines
    is_kept: Flags  # by line: it belongs to no scenario
    weights: sp.csr_array  # by sum and column
    squared: Squared
    kinks: Kinks
    hubers: Hubers
    rows: Ints  # limits on the core alone, if there are very many

    @classmethod
    def of(cls, program: Program) -> "Structure | None":
        maps, n = [program.rows.map, *(terms.body for terms in program.terms)], len(program.c)
        if sum(own.size for own in maps) < FEWEST or len(program.rows.integer) or program.ratio:
            return None
        # Some columns must be in very many lines.
        uses = np.bincount(np.concatenate([own.columns for own in maps]), minlength=n)
        in_blocks = sum(len(block.rows) for own in maps for block in own.blocks)
        if uses[uses >= _TALL].sum() + in_blocks < FEWEST:
            return None
        found = _Finder(program).structure()
        return found if found.count >= max(FEWEST, _TALL * len(found.core)) else None

    @property
    def count(self) -> int:
        return len(self.kinks.column) + len(self.hubers.line) + len(self.rows)


class _Finder:
    def __init__(self, program: Program) -> None:
        self._program, rows, n = program, program.rows, len(program.c)
        self._kind, (self._up, self._down) = np.full(n + 1, PLAIN), np.ones((2, n))
        for terms in program.terms:
            self._kind[terms.columns] = terms.kind
            self._up[terms.columns], self._down[terms.columns] = terms.up, terms.down
        owners = [terms.columns[terms.owner] for terms in program.terms]
        self._owner = np.concatenate([np.full(1 + rows.map.size, NONE), *owners])
        self._is_limit, self._is_equality = np.zeros((2, len(self._owner)), bool)
        self._is_limit[1 : 1 + rows.map.size] = ~rows.is_equality
        self._is_equality[1 : 1 + rows.map.size] = rows.is_equality

        is_sum = np.zeros(len(self._owner), bool)
        is_sum[1 : 1 + rows.map.size] = np.bincount(rows.map.rows, minlength=rows.map.size) >= _LONG
        is_sum &= self._is_limit
        is_sum[0], self._may_go = True, np.ones(n, bool)
        self._names = Names.of(program, is_sum, FEWEST // 2)
        self._lines = lines = self._names.substituted(n)
        self._length = np.bincount(lines.rows, minlength=lines.size)
        for block in lines.blocks:
            self._length[block.rows] += len(block.columns)
            self._may_go[block.columns] = False
        self._is_sum, in_sum = is_sum, is_sum[lines.rows]
        self._may_go[lines.columns[in_sum & (lines.values < 0)]] = False
        parts: tuple[Any, ...] = lines.rows, lines.columns, lines.values
        self._summed, self._short = ([part[at] for part in parts] for at in (in_sum, ~in_sum))
        self._in_sums, self._uses = (self._count(own[1]) for own in (self._summed, self._short))
        # Of a column that is in one sum, that sum and its weight.
        self._sum, self._weight = np.full(n + 1, NONE), np.zeros(n + 1)
        self._sum[self._summed[1]], self._weight[self._summed[1]] = self._summed[::2]
        self._is_summand = np.append(self._may_go & (self._in_sums == 1) & (self._uses == 0), False)
        self._body_size = np.bincount(self._owner % (n + 1), minlength=n + 1)

    def _count(self, columns: Ints) -> Ints:
        return np.bincount(columns, minlength=len(self._may_go))

    def _lone_in_body(self, kinds: tuple[int, ...]) -> tuple[Ints, Ints, Floats]:
        """The entries that are a whole line in the body of such a term."""
        line, column, value = self._short
        at = (self._length[line] == 1) & (self._lines.offset[line] == 0)
        at &= np.isin(self._kind, kinds)[self._owner[line]]
        return line[at], column[at], value[at]

    def _squared(self) -> Squared:
        (line, column, value), n = self._lone_in_body((NORM, SQUARE)), len(self._may_go)
        term = self._owner[line]
        is_long = self._body_size[term] >= _LONG
        is_own = (
            (self._body_size[term] == 1) & (self._kind[term] == SQUARE) & self._is_summand[term]
        )
        at = is_long | is_own
        found = Squared(np.full(n, NONE), np.zeros(n), np.full(n, NONE), np.zeros(n))
        sink = np.where(is_long, self._lines.size + term, self._sum[term])
        weight = value**2 * np.where(is_long, 1.0, self._weight[term])
        for own, entries in zip(found, (line, value, sink, weight), strict=True):
            own[column[at]] = entries[at]
        return found

    def _kinks(self, is_squared: Flags) -> Kinks:
        """A kink's own pieces; and for a variable, the rows and the bound that hold it up."""
        (line, column, value), rows = self._short, self._program.rows
        is_plain = self._may_go & (self._kind[:-1] == PLAIN) & (rows.hi == np.inf)
        is_piece = is_plain[column] & (
            (self._is_limit[line] & (value < 0)) | self._is_equality[line]
        )
        is_idle = (rows.lo <= 0) & self._is_absolute(
            line[is_piece], column[is_piece], value[is_piece]
        )
        bounded = np.flatnonzero(is_plain & np.isfinite(rows.lo) & ~is_idle)
        bodies = np.flatnonzero(self._kind[self._owner] == KINK)
        kinks, none = self._owner[bodies], np.zeros(len(bodies))
        pieces = [
            (column[is_piece], line[is_piece], -1 / value[is_piece], 0 * value[is_piece]),
            (kinks, bodies, self._up[kinks], none),
            (kinks, bodies, -self._down[kinks], none),
            (bounded, 0 * bounded + NONE, np.zeros(len(bounded)), rows.lo[bounded]),
        ]
        owner, line, slope, constant = map(np.concatenate, zip(*pieces, strict=True))
        fits = self._may_go & (self._count(owner) == 2) & ~(is_squared & (self._in_sums > 0))
        fits &= self._uses == self._count(column[is_piece]) + is_squared
        # A piece with no variable goes second, where it adds nothing to a sum.
        is_flat = (slope == 0) | ((self._kind[owner] == PLAIN) & (self._length[line] == 1))
        at = np.flatnonzero(fits[owner])
        at = at[(2 * owner[at] + is_flat[at]).argsort(kind="stable")].reshape(-1, 2).T
        is_zero = (is_flat & (constant == 0) & (slope * self._lines.offset[line] == 0))[at[1]]
        needs_zero = is_squared[owner[at[0]]] & (self._kind[owner[at[0]]] == PLAIN)
        is_split = self._is_equality[line[at]] & (line[at] != NONE)
        at = at[:, ~is_flat[at[0]] & ~is_split[1] & (is_zero | ~(needs_zero | is_split[0]))]
        return self._apart(Kinks(owner[at[0]], line[at], slope[at], constant[at]))

    def _is_absolute(self, line: Ints, column: Ints, value: Floats) -> Flags:
        """Of each column: whether its two rows are opposite at a random point, as for |r|."""
        has_two = (self._count(column) == 2) & np.isfinite(self._program.rows.lo)
        if not has_two.any():
            return has_two
        x = np.random.default_rng(0).uniform(1, 2, len(has_two)) * ~has_two
        pieces = self._lines.at(x)[line] / value
        total, size = (sums(column, own, len(x)) for own in (pieces, np.abs(pieces)))
        return np.asarray(has_two & (np.abs(total) <= ROUNDING * size))

    def _apart(self, kinks: Kinks) -> Kinks:
        """Those whose pieces are on the core. An equation must split into a plus and a minus."""
        lines = self._lines
        while True:
            is_off_core = self._kind[:-1] != PLAIN
            is_off_core[kinks.column] = True
            others = np.append(sums(lines.rows, is_off_core[lines.columns], lines.size), 0)
            is_split = self._is_equality[kinks.line[0]]
            balance = sums(kinks.line[0], is_split * np.sign(kinks.slope[0]), lines.size)
            others = others[kinks.line] - (self._kind[kinks.column] == PLAIN) * (kinks.line != NONE)
            fits = (others[0] == is_split) & (others[1] == 0) & (balance[kinks.line[0]] == 0)
            if fits.all():
                return kinks
            kinks = kinks.taken(fits)

    def _hubers(self, squared: Squared) -> Hubers:
        (line, column, value), rows, lines = self._short, self._program.rows, self._lines
        is_free = self._may_go & (self._kind[:-1] == PLAIN) & (rows.lo == -np.inf)
        is_free &= (rows.hi == np.inf) & (self._uses == 2) & (self._in_sums == 0)
        kink_line, kink_value = np.full(len(is_free), NONE), np.zeros(len(is_free))
        bodies, arguments, values = self._lone_in_body((KINK,))
        kink_line[arguments], kink_value[arguments] = bodies, values
        is_own, (w, v) = self._is_equality[line] & is_free[column], np.full((2, lines.size), NONE)
        for place, has_term in ((w, squared.line != NONE), (v, kink_line != NONE)):
            at = np.flatnonzero(is_own & has_term[column])
            place[line[at]] = at
        off_core = sums(line, (is_free | (self._kind[:-1] != PLAIN))[column], lines.size)
        at = np.flatnonzero((w != NONE) & (v != NONE) & (off_core == 2))
        w, v = w[at], v[at]
        kink = self._owner[kink_line[column[v]]]
        fits = self._is_summand[kink] & (self._sum[kink] == squared.sink[column[w]])
        fits &= self._up[kink] == self._down[kink]
        steepness = self._weight[kink] * self._up[kink] * np.abs(kink_value[column[v]] / value[v])
        of_v = column[v], value[v], kink_line[column[v]], kink_value[column[v]], steepness
        return Hubers(at, column[w], value[w], *of_v).taken(fits)

    def structure(self) -> Structure:
        lines, squared = self._lines, self._squared()
        kinks, hubers = self._kinks(squared.line != NONE), self._hubers(squared)
        is_core, is_kept = np.ones(len(self._may_go) + 1, bool), np.ones(lines.size + 1, bool)
        own = np.concatenate([kinks.column, hubers.inside, hubers.beyond])
        is_kept[np.concatenate([*kinks.line, hubers.line, hubers.kink_line, squared.line[own]])] = 0
        summands = self._owner[~is_kept[:-1]]
        is_core[own] = is_core[summands[self._body_size[summands] == 1]] = False
        is_core[self._names.column] = is_kept[self._names.line] = False
        is_core, is_kept = is_core[:-1], is_kept[:-1]

        is_row = self._is_limit & ~self._is_sum & is_kept & (self._length > 1)
        is_row &= sums(lines.rows, self._kind[lines.columns] != PLAIN, lines.size) == 0
        is_row &= np.isfinite(lines.offset) & (np.count_nonzero(is_row) >= FEWEST)
        at, (line, column, value) = is_core[lines.columns], self._summed
        on_core = Affine(
            lines.offset, lines.rows[at], lines.columns[at], lines.values[at], lines.blocks
        )
        squares = sums(
            on_core.columns, on_core.values**2 * (~is_kept | is_row)[on_core.rows], len(is_core)
        )
        for _, columns, matrix in lines.blocks:
            some = matrix[:: 1 + len(matrix) // _LONG]
            squares[columns] += np.einsum("ij,ij->j", some, some) * (len(matrix) / len(some))
        inverse = 1 / np.where(squares > TINY, squares, np.inf)
        lengths = sums(on_core.rows, on_core.values**2 * inverse[on_core.columns], lines.size + 1)
        for rows, columns, matrix in lines.blocks:
            lengths[rows] += np.einsum("ij,ij,j->i", matrix, matrix, inverse[columns])
        summing = np.flatnonzero(self._is_sum)
        starts = line.searchsorted(np.append(summing, lines.size))
        return Structure(
            self._program,
            self._names,
            on_core.on_columns(np.cumsum(is_core) - 1),
            np.sqrt(lengths),
            np.sqrt(squares[is_core]),
            np.flatnonzero(is_core),
            summing,
            is_kept & ~is_row,
            sp.csr_array((value, column, starts), (len(summing), len(is_core))),
            squared,
            kinks,
            hubers,
            np.flatnonzero(is_row),
        )
