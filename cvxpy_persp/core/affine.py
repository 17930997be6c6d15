"""Affine maps of the model's columns, with dense constants kept dense.

An expression of any shape is a map to its entries in column-major order, as in CVXPY.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.groups import ranges, sums
from cvxpy_persp.core.risk_map import DENSE_ADVANTAGE

Entries = tuple[Ints, Ints, Floats]

_NO_INDEX = np.zeros(0, np.int64)
_ENDLESS = 1e200  # stands for infinity, so that zero times it is zero
_WORTH_SPLITTING = 10_000  # entries
# Numbers that add up to less than this share of their sizes were meant to cancel.
CANCELLED = 1e-14


class Block(NamedTuple):
    """A dense matrix on two or more distinct rows."""

    rows: Ints
    columns: Ints
    matrix: Floats

    def entries(self) -> Entries:
        if self.matrix.all():
            rows = self.rows.repeat(len(self.columns))
            return rows, np.tile(self.columns, len(self.rows)), self.matrix.flatten()
        rows, at = np.nonzero(self.matrix)
        return self.rows[rows], self.columns[at], self.matrix[rows, at]

    def taken(self, is_kept: Flags) -> "Block":
        return (
            self if is_kept.all() else Block(self.rows[is_kept], self.columns, self.matrix[is_kept])
        )


@dataclass(frozen=True, eq=False)
class Affine:
    """The sum of an offset, (row, column, value) triplets and blocks. Repeated entries add up."""

    offset: Floats
    rows: Ints
    columns: Ints
    values: Floats
    blocks: tuple[Block, ...] = ()
    one_per_row: bool = False  # rows is 0, 1, 2, ... and there are no blocks

    @classmethod
    def constant(cls, offset: Floats) -> "Affine":
        return cls(offset, _NO_INDEX, _NO_INDEX, np.zeros(0))

    @classmethod
    def of_row(cls, coefficients: Floats, offset: float) -> "Affine":
        used = coefficients.nonzero()[0]
        return cls(np.array([offset]), 0 * used, used, coefficients[used])

    @classmethod
    def of_columns(cls, columns: Ints) -> "Affine":
        """Each row is the given column, or zero where that is -1."""
        rows = np.flatnonzero(columns >= 0)
        size = len(columns)
        return cls(np.zeros(size), rows, columns[rows], np.ones(len(rows)), (), len(rows) == size)

    @property
    def size(self) -> int:
        return len(self.offset)

    @cached_property
    def entries(self) -> Entries:
        """All coefficients as triplets."""
        flat = self.with_blocks_if(lambda block: False)
        return flat.rows, flat.columns, flat.values

    def with_blocks_if(self, stays: Callable[[Block], Any]) -> "Affine":
        """The same map, with the other blocks as triplets."""
        kept, parts = [], [(self.rows, self.columns, self.values)]
        for block in self.blocks:
            if stays(block):
                kept.append(block)
            else:
                parts.append(block.entries())
        if len(parts) == 1:
            return self
        rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        return Affine(self.offset, rows, columns, values, tuple(kept))

    def equals(self, other: "Affine") -> bool:
        """Whether both are stored alike."""
        ours, theirs = (
            [m.offset, m.rows, m.columns, m.values, *(part for b in m.blocks for part in b)]
            for m in (self, other)
        )
        return len(ours) == len(theirs) and all(
            p is q or np.array_equal(p, q) for p, q in zip(ours, theirs, strict=True)
        )

    def has_finite_coefficients(self) -> bool:
        return math.isfinite(self.values.sum() + sum(b.matrix.sum() for b in self.blocks))

    def used_columns(self) -> Ints:
        """With repeats."""
        return np.concatenate([self.columns, *(block.columns for block in self.blocks)])

    def matrix(self, n: int) -> Any:
        # In the order of their rows, the entries are in compressed form already.
        parts = [(self.rows, self.columns, self.values)]
        for rows, columns, matrix in self.blocks:
            parts.append((rows.repeat(len(columns)), np.tile(columns, len(rows)), matrix.ravel()))
        rows, columns, values = map(np.concatenate, zip(*parts[::-1], strict=True))
        order = rows.argsort(kind="stable")
        starts = rows[order].searchsorted(np.arange(self.size + 1))
        csr = sp.csr_array((values[order], columns[order], starts), shape=(self.size, n))
        csr.sum_duplicates()
        if self.blocks:
            csr.eliminate_zeros()
        return csr

    def linear(self, x: Floats) -> Floats:
        result = sums(self.rows, self.values * x[self.columns], self.size)
        for rows, columns, matrix in self.blocks:
            result[rows] += matrix @ x[columns]
        return result

    def adjoint(self, y: Floats, n: int) -> Floats:
        result = sums(self.columns, self.values * y[self.rows], n)
        for rows, columns, matrix in self.blocks:
            np.add.at(result, columns, y[rows] @ matrix)
        return result

    def combined(self, mixes: Floats, n: int) -> "Affine":
        """mixes @ self, as triplets, for a few mixes of very many rows."""
        matrix = np.array([sums(self.columns, self.values * mix[self.rows], n) for mix in mixes])
        for rows, columns, block in self.blocks:
            np.add.at(matrix.T, columns, (mixes[:, rows] @ block).T)
        rows, columns = matrix.nonzero()
        offset = mixes @ np.where(np.isfinite(self.offset), self.offset, 0.0)
        return Affine(offset, rows, columns, matrix[rows, columns])

    def at(self, x: Floats) -> Floats:
        return self.linear(x) + self.offset

    def magnitudes(self, x: Floats) -> Floats:
        """|A||x|"""
        result = sums(self.rows, np.abs(self.values * x[self.columns]), self.size)
        for rows, columns, matrix in self.blocks:
            result[rows] += np.abs(matrix) @ np.abs(x[columns])
        return result

    @np.errstate(invalid="ignore")
    def ranges(self, lo: Floats, hi: Floats) -> tuple[Floats, Floats]:
        """The least and the most of each row over a box."""
        ends = np.array([lo, hi]).clip(-_ENDLESS, _ENDLESS)
        products = np.sort(self.values * ends[:, self.columns], axis=0)
        found = np.array([sums(self.rows, own, self.size) for own in products]) + self.offset
        for rows, columns, matrix in self.blocks:
            own = ends[:, columns]
            found[:, rows] += own @ np.maximum(matrix, 0).T + own[::-1] @ np.minimum(matrix, 0).T
        least, most = np.where(np.abs(found) > _ENDLESS**0.5, found * np.inf, found)
        return least, most

    def on_columns(self, place: Ints) -> "Affine":
        """With each column at its place."""
        blocks = tuple(block._replace(columns=place[block.columns]) for block in self.blocks)
        return replace(self, columns=place[self.columns], blocks=blocks)

    def inexact_magnitudes(self, x: Floats) -> Floats:
        """|A||x| without the products that are whole numbers, which add up without rounding."""
        rows, columns, values = self.entries
        products = np.abs(values * x[columns])
        return sums(rows, products * (products != np.rint(products)), self.size)

    def scaled(self, weights: Any) -> "Affine":
        """Each row times its weight, or all times one number."""
        if np.ndim(weights) == 0:
            values = self.values * weights
            blocks = [block._replace(matrix=block.matrix * weights) for block in self.blocks]
        else:
            values = self.values * weights[self.rows]
            blocks = [
                block if (own == 1).all() else block._replace(matrix=block.matrix * own[:, None])
                for block in self.blocks
                for own in [weights[block.rows]]
            ]
        offset = self.offset * weights
        return Affine(offset, self.rows, self.columns, values, tuple(blocks), self.one_per_row)

    def with_units(self, unit: Floats) -> "Affine":
        """Each column times its unit."""
        blocks = tuple(b._replace(matrix=b.matrix * unit[b.columns]) for b in self.blocks)
        return replace(self, values=self.values * unit[self.columns], blocks=blocks)

    def merged(self, targets: Ints, size: int) -> "Affine":
        """Row i added into row targets[i]."""
        flat = self.with_blocks_if(lambda b: len(np.unique(targets[b.rows])) == len(b.rows) > 1)
        blocks = tuple(block._replace(rows=targets[block.rows]) for block in flat.blocks)
        offset = sums(targets, self.offset, size)
        result = Affine(offset, targets[flat.rows], flat.columns, flat.values, blocks)
        # A mean of dense rows is often spread over all of them again.
        return result if self.one_per_row else result.tidied(drop_zeros=False)

    def tidied(self, drop_zeros: bool = True) -> "Affine":
        """With triplets in the order of rows and then columns, and none repeated."""
        rows, columns, values = self.rows, self.columns, self.values
        keys = (rows << 32) + columns
        if not (keys[1:] > keys[:-1]).all():
            order = keys.argsort(kind="stable")
            keys, values = keys[order], values[order]
            if (repeats := keys[1:] == keys[:-1]).any():
                first = np.flatnonzero(np.append(True, ~repeats))
                terms = np.add.reduceat(np.abs(values), first)
                order, values = order[first], np.add.reduceat(values, first)
                values[np.abs(values) < CANCELLED * terms] = 0.0
            rows, columns = rows[order], columns[order]
        if drop_zeros and not values.all():
            rows, columns, values = (part[values != 0] for part in (rows, columns, values))
        return Affine(self.offset, rows, columns, values, self.blocks)

    @cached_property
    def _by_row(self) -> tuple[Ints, Ints]:
        start = np.zeros(self.size + 1, np.int64)
        np.bincount(self.rows, minlength=self.size).cumsum(out=start[1:])
        return start, self.rows.argsort(kind="stable")

    def taken(self, sources: Ints) -> "Affine":
        """Row i is row sources[i], or zero where that is -1."""
        rows = np.arange(len(sources))
        if len(sources) == self.size and (sources == rows).all():
            return self
        present = sources >= 0
        if self.one_per_row and present.all():
            columns, values = self.columns[sources], self.values[sources]
            return Affine(self.offset[sources], rows, columns, values, (), True)
        start, order = self._by_row
        rows, at = ranges(start[sources], (start[sources + 1] - start[sources]) * present)
        at, blocks = order[at], []
        for block in self.blocks:
            place = np.full(self.size + 1, -1)
            place[block.rows] = np.arange(len(block.rows))
            if len(new := np.flatnonzero(place[sources] >= 0)):
                old = place[sources[new]]
                is_whole = len(old) == len(block.rows) and (old[1:] > old[:-1]).all()
                matrix = block.matrix if is_whole else block.matrix[old]
                blocks.append(Block(new, block.columns, matrix))
        offset = np.where(present, self.offset[sources], 0.0)
        result = Affine(offset, rows, self.columns[at], self.values[at], tuple(blocks))
        return result.with_blocks_if(lambda block: len(block.rows) > 1)

    def substituted(self, place: Ints, definitions: "Affine") -> "Affine":
        """With row place[j] of the definitions for each column j whose place is not -1."""
        hit = place[self.columns] >= 0
        at, weights = place[self.columns[hit]], self.values[hit]
        offset, blocks = self.offset.copy(), []
        for rows, columns, matrix in self.blocks:
            if (gone := place[columns] >= 0).any():
                inner = definitions.taken(place[columns[gone]]).premultiplied(matrix[:, gone])
                offset[rows] += inner.offset
                blocks += [block._replace(rows=rows) for block in inner.blocks]
                columns, matrix = columns[~gone], matrix[:, ~gone]
            if len(columns):
                blocks.append(Block(rows, columns, matrix))
        if definitions.one_per_row:  # each entry stays where it is
            offset += sums(self.rows[hit], weights * definitions.offset[at], self.size)
            columns, values = self.columns.copy(), self.values.copy()
            columns[hit], values[hit] = definitions.columns[at], weights * definitions.values[at]
            return Affine(offset, self.rows, columns, values, tuple(blocks))
        inserted = definitions.taken(at).scaled(weights)
        rest = Affine(offset, self.rows[~hit], self.columns[~hit], self.values[~hit], tuple(blocks))
        return total([rest, inserted.merged(self.rows[hit], self.size)])

    def premultiplied(self, matrix: Any) -> "Affine":
        """matrix @ self. A dense matrix that meets plain variables is not even copied."""
        size = matrix.shape[0]
        if sp.issparse(matrix) and self.one_per_row and (parts := _split_off_factors(matrix)):
            return stack([self.premultiplied(part) for part in parts])
        offset = matrix @ self.offset if self.offset.any() else np.zeros(size)
        if sp.issparse(matrix):
            if self.one_per_row:
                coo = matrix.tocoo()
                values = coo.data * self.values[coo.col]
                return Affine(offset, coo.row.astype(np.int64), self.columns[coo.col], values)
            used, compact = self._compact(self.entries)
            coo = (matrix @ compact).tocoo()
            return Affine(offset, coo.row.astype(np.int64), used[coo.col], coo.data)
        every = np.arange(size)
        blocks = [
            Block(every, columns, matrix[:, rows] @ inner) for rows, columns, inner in self.blocks
        ]
        if self.one_per_row:
            plain = (self.values == 1).all()
            blocks.append(Block(every, self.columns, matrix if plain else matrix * self.values))
        elif size == 1:
            blocks.append(Block(every, self.columns, matrix[:, self.rows] * self.values))
        elif len(self.rows):
            used, compact = self._compact((self.rows, self.columns, self.values))
            blocks.append(Block(every, used, matrix @ compact))
        if size == 1 and blocks:
            columns = np.concatenate([block.columns for block in blocks])
            values = np.concatenate([block.matrix[0] for block in blocks])
            return Affine(offset, np.zeros(len(columns), np.int64), columns, values)
        return Affine(offset, _NO_INDEX, _NO_INDEX, np.zeros(0), tuple(blocks))

    def _compact(self, entries: Entries) -> tuple[Ints, Any]:
        rows, columns, values = entries
        used, at = np.unique(columns, return_inverse=True)
        return used, sp.csr_array((values, (rows, at)), shape=(self.size, len(used)))


def _split_off_factors(matrix: Any) -> list[Any]:
    """A large sparse matrix with one run of dense rows, cut so that the run is an array."""
    if matrix.nnz < _WORTH_SPLITTING:
        return []
    csr = matrix.tocsr()
    heavy = np.flatnonzero(np.diff(csr.indptr) * DENSE_ADVANTAGE > csr.shape[1] + DENSE_ADVANTAGE)
    if not len(heavy) or heavy[-1] - heavy[0] >= len(heavy):
        return []
    parts = [csr[: heavy[0]], csr[heavy[0] : heavy[-1] + 1].toarray(), csr[heavy[-1] + 1 :]]
    return [part for part in parts if part.shape[0]]


def total(terms: Sequence[Affine]) -> Affine:
    """The sum of maps of one size."""
    offset = (
        terms[0].offset + terms[1].offset
        if len(terms) == 2
        else np.sum([term.offset for term in terms], axis=0)
    )
    moving = [term for term in terms if len(term.rows) or term.blocks] or [terms[0]]
    if len(moving) == 1:
        only = moving[0]
        return Affine(offset, only.rows, only.columns, only.values, only.blocks, only.one_per_row)
    return _joined(offset, moving, [0] * len(moving))


def stack(parts: Sequence[Affine]) -> Affine:
    """One map's rows after another's."""
    if len(parts) == 1:
        return parts[0]
    if not parts:
        return Affine.constant(np.zeros(0))
    firsts = np.cumsum([0] + [part.size for part in parts[:-1]]).tolist()
    offset = np.concatenate([part.offset for part in parts])
    return _joined(offset, parts, firsts, all(part.one_per_row for part in parts))


def _joined(
    offset: Floats, parts: Sequence[Affine], firsts: list[int], one_per_row: bool = False
) -> Affine:
    placed = list(zip(parts, firsts, strict=True))
    return Affine(
        offset,
        np.concatenate([part.rows + first if first else part.rows for part, first in placed]),
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.values for part in parts]),
        tuple(b._replace(rows=b.rows + at) for part, at in placed for b in part.blocks),
        one_per_row,
    )


def without_rounding(values: Floats, magnitudes: Floats) -> Floats:
    """Of sums whose terms have these magnitudes. What is left of 0.1 + 0.2 - 0.3 is zero."""
    return np.where(np.abs(values) <= CANCELLED * magnitudes, 0.0, values)
