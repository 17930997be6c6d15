"""Columns of our own, each defined by a row, for expressions that are better not written out.

    running totals   s_t = s_(t-1) + x_t   where cumsum(x) would fill a triangle
    shared sums      m = mean(x)           where x - mean(x) would fill a square
    switches         w = 1 - z             where 0.05 + M (1 - z) would round 0.05 + M

A column has the curvature of its expression. A term's column may stand in no equality, so a row
that holds one is an inequality. That allows nothing new: the term's column may itself be too high.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.program import NORM, PLAIN, SQUARE

if TYPE_CHECKING:
    from cvxpy_persp.reduction.columns import Columns

LARGE_FACTOR, LARGE_CONSTANT = 1e4, 1e6  # M, and M times the constant beside it
# Writing an expression out spares the engines a row and a column, which is worth this much growth.
_MOST_GROWTH = 4
# A sum is shared only if it has this many terms and this many uses.
_MANY = 64


@dataclass(frozen=True, eq=False)
class Definition:
    """The columns are the running totals of the body's rows, restarted after every `run` rows."""

    columns: Ints
    body: Affine
    run: int
    curvature: Floats  # of each column: 1 if convex, -1 if concave, 0 if affine
    is_equality: Flags
    is_integer: bool

    def totals(self, increments: Floats) -> Floats:
        return increments.reshape(-1, self.run).cumsum(axis=1).ravel()

    def rows(self) -> Affine:
        """Each is zero if it is an equality, and else at most zero."""
        previous = np.roll(self.columns, 1)
        previous[:: self.run] = -1
        own = Affine.of_columns(self.columns).scaled(-1.0)
        rows = total([self.body, Affine.of_columns(previous), own])
        return rows.scaled(np.where(self.curvature < 0, -1.0, 1.0))


class Definitions:
    """An owner is the id of the node that needs the definition, or None if it holds for good."""

    def __init__(self, columns: "Columns") -> None:
        self._columns = columns
        self._owned: dict[int | None, list[Definition]] = {}
        self._in_order: dict[Definition, None] = {}  # each uses only those before it
        self._spare: dict[tuple[int | None, int], list[Ints]] = {}
        self._switches: dict[Any, int] = {}

    def current(self) -> list[Definition]:
        return list(self._in_order)

    def forget(self, owner: int) -> None:
        """The owner gets the same columns back when it is read again."""
        for definition in reversed(self._owned.pop(owner, ())):
            del self._in_order[definition]
            self._spare.setdefault((owner, len(definition.columns)), []).append(definition.columns)

    def _define(
        self, owner: int | None, body: Affine, run: int = 1, is_integer: bool = False
    ) -> Affine:
        convex, concave = (
            np.logical_or.accumulate(side.reshape(-1, run), axis=1).ravel()
            for side in self._columns.bent_rows(body)
        )
        if (convex & concave).any():  # no one row holds both kinds of term
            return _written_out(body, run)
        spare = self._spare.get((owner, body.size))
        columns = spare.pop() if spare else self._columns.allocate(body.size)
        rows, used, values = body.entries
        terms = rows[(self._columns.kinds(used) != PLAIN) & (values != 0)]
        is_equality = np.bincount(terms, minlength=body.size) == 0
        definition = Definition(columns, body, run, 1.0 * convex - concave, is_equality, is_integer)
        self._columns.set_curvature(columns, definition.curvature)
        self._columns.mark_whole(columns, bool(self._whole_rows(body).all()))
        self._owned.setdefault(owner, []).append(definition)
        self._in_order[definition] = None
        return Affine.of_columns(columns)

    def running_totals(self, owner: int, increments: Affine, run: int) -> Affine:
        """Restarted after every `run` rows."""
        rows, columns, _ = increments.entries
        written_out = run * len(np.unique((rows // run << 32) + columns))
        # Along a chain of rows with a cone in each, the engines' multipliers prove too little.
        has_cones = np.isin(self._columns.kinds(columns), (NORM, SQUARE)).any()
        if has_cones or written_out <= _MOST_GROWTH * (len(rows) + 2 * increments.size):
            return _written_out(increments, run)
        return self._define(owner, increments, run)

    def taken(self, owner: int, value: Affine, sources: Ints) -> Affine:
        """`value.taken(sources)`, without many copies of a long sum."""
        if len(sources) >= _MANY and not value.one_per_row:
            uses = np.bincount(sources[sources >= 0], minlength=value.size)
            value = self._shared(owner, value, uses, len(sources))
        return value.taken(sources)

    def premultiplied(self, owner: int, value: Affine, matrix: Any) -> Affine:
        """`value.premultiplied(matrix)`, without many copies of a long sum."""
        if (size := matrix.shape[0]) >= _MANY and not value.one_per_row:
            uses = np.full(value.size, size)
            if sp.issparse(matrix):
                uses = np.bincount(matrix.tocoo().col, minlength=value.size)
            value = self._shared(owner, value, uses, size)
        return value.premultiplied(matrix)

    def _shared(self, owner: int, value: Affine, uses: Ints, size: int) -> Affine:
        """With a column for each long row of many uses, if a result of `size` rows gains by it."""
        lengths = np.bincount(value.rows, minlength=value.size)
        for block in value.blocks:
            lengths[block.rows] += len(block.columns)
        chosen = np.flatnonzero((lengths >= _MANY) & (uses >= _MANY))
        if not len(chosen):
            return value
        body, lengths, uses = value.taken(chosen), lengths[chosen], uses[chosen]
        written_out = min(lengths @ uses, size * len(np.unique(body.used_columns())))
        if written_out <= _MOST_GROWTH * (lengths.sum() + uses.sum()):
            return value
        return _with_rows(value, chosen, self._define(owner, body))

    def with_switches(self, owner: int | None, value: Affine) -> Affine:
        """With an integer column for each whole-valued row that has an offset, such as 1 - z."""
        chosen = np.flatnonzero(self._whole_rows(value) & (value.offset != 0))
        signs = np.sign(value.offset[chosen])  # z - 1 is the negative of the switch 1 - z
        body = value.taken(chosen).scaled(signs).with_blocks_if(lambda block: False).tidied()
        moving, starts = np.unique(body.rows, return_index=True)
        if not len(moving):
            return value
        parts = (np.split(part, starts[1:]) for part in (body.columns, body.values))
        keys = [
            (offset, columns.tobytes(), values.tobytes())
            for offset, columns, values in zip(body.offset[moving], *parts, strict=True)
        ]
        known = self._switches if owner is None else {}
        if new := {key: row for key, row in zip(keys, moving, strict=True) if key not in known}:
            own = self._define(owner, body.taken(np.array([*new.values()])), is_integer=True)
            known.update(zip(new, own.columns.tolist(), strict=True))
        switches = Affine.of_columns(np.array([known[key] for key in keys]))
        return _with_rows(value, chosen[moving], switches.scaled(signs[moving]))

    def _whole_rows(self, value: Affine) -> Flags:
        rows, columns, values = value.entries
        is_whole = (values % 1 == 0) & (self._columns.is_whole(columns) | (values == 0))
        is_broken = np.bincount(rows[~is_whole], minlength=value.size) > 0
        return np.asarray(~is_broken & (value.offset % 1 == 0))

    def written_out(self, value: Affine) -> Affine:
        """The same value in none of these columns, for atoms that need to see its structure."""
        for definition in reversed(self._in_order):
            if np.isin(value.used_columns(), definition.columns).any():
                place = np.full(self._columns.count, -1)
                place[definition.columns] = np.arange(len(definition.columns))
                value = value.substituted(place, _written_out(definition.body, definition.run))
        return value

    def complete_bounds(self, lo: Floats, hi: Floats, is_integer: Flags) -> None:
        """An integer column has the bounds that its body implies. One out of use is zero."""
        for columns in (columns for spare in self._spare.values() for columns in spare):
            lo[columns] = hi[columns] = 0.0
        least, most = lo.copy(), hi.copy()
        for own in self._in_order:
            if self._columns.is_whole(own.columns).all():
                rows, columns, values = own.body.tidied().entries
                ends = values * np.array([least[columns], most[columns]])
                for side, end in ((least, ends.min(axis=0)), (most, ends.max(axis=0))):
                    side[own.columns] = own.totals(own.body.offset + sums(rows, end, own.body.size))
            if own.is_integer:
                lo[own.columns], hi[own.columns] = least[own.columns], most[own.columns]
                is_integer[own.columns] = True

    def complete_point(self, x: Floats) -> None:
        for own in self._in_order:
            x[own.columns] = own.totals(own.body.at(x))


def _written_out(increments: Affine, run: int) -> Affine:
    """The running totals, through a table with one line for each run and column."""
    rows, columns, values = increments.entries
    keys, line = np.unique((rows // run << 32) + columns, return_inverse=True)
    table = sums(line * run + rows % run, values, len(keys) * run).reshape(-1, run).cumsum(axis=1)
    line, step = np.nonzero(table)
    offset = increments.offset.reshape(-1, run).cumsum(axis=1).ravel()
    rows, columns = (keys >> 32)[line] * run + step, (keys & 0xFFFFFFFF)[line]
    return Affine(offset, rows, columns, table[line, step])


def _with_rows(value: Affine, chosen: Ints, replacement: Affine) -> Affine:
    sources = np.arange(value.size)
    sources[chosen] = value.size + np.arange(len(chosen))
    return replacement if len(chosen) == value.size else stack([value, replacement]).taken(sources)
