"""Affine maps of the model's columns, with dense constants kept dense.

An expression of any shape is a map to its entries in column-major order, as in CVXPY.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.risk_map import DENSE_ADVANTAGE

Entries = tuple[Ints, Ints, Floats]

_NO_INDEX = np.zeros(0, np.int64)
_WORTH_SPLITTING = 10_000  # entries


class Block(NamedTuple):
    """A dense matrix on consecutive rows, from `first_row` on."""

    first_row: int
    columns: Ints
    matrix: Floats

    def entries(self) -> Entries:
        rows, at = np.nonzero(self.matrix)
        return self.first_row + rows, self.columns[at], self.matrix[rows, at]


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
        if not self.blocks:
            return self.rows, self.columns, self.values
        parts = [(self.rows, self.columns, self.values), *(b.entries() for b in self.blocks)]
        rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        return rows, columns, values

    def used_columns(self) -> Ints:
        """With repeats."""
        return np.concatenate([self.columns, *(block.columns for block in self.blocks)])

    def matrix(self, n: int) -> Any:
        rows, columns, values = self.entries
        return sp.csr_array((values, (rows, columns)), shape=(self.size, n))

    def linear(self, x: Floats) -> Floats:
        result = np.bincount(self.rows, self.values * x[self.columns], self.size).astype(float)
        for first, columns, matrix in self.blocks:
            result[first : first + len(matrix)] += matrix @ x[columns]
        return result

    def at(self, x: Floats) -> Floats:
        return self.linear(x) + self.offset

    def scaled(self, weights: Any) -> "Affine":
        """Each row times its weight, or all times one number."""
        if np.ndim(weights) == 0:
            values = self.values * weights
            blocks = [block._replace(matrix=block.matrix * weights) for block in self.blocks]
        else:
            values = self.values * weights[self.rows]
            blocks = [
                Block(first, columns, matrix * weights[first : first + len(matrix), None])
                for first, columns, matrix in self.blocks
            ]
        offset = self.offset * weights
        return Affine(offset, self.rows, self.columns, values, tuple(blocks), self.one_per_row)

    def merged(self, targets: Ints, size: int) -> "Affine":
        """Row i added into row targets[i]."""
        rows, columns, values = self.entries
        offset = np.bincount(targets, self.offset, size).astype(float)
        rows = targets[rows]
        if not self.one_per_row:  # a mean of dense rows is often spread over all of them again
            span = int(columns.max(initial=0)) + 1
            places, at = np.unique(rows * span + columns, return_inverse=True)
            (rows, columns), values = np.divmod(places, span), np.bincount(at, values).astype(float)
        return Affine(offset, rows, columns, values)

    @cached_property
    def _by_row(self) -> tuple[Ints, Ints, Floats]:
        rows, columns, values = self.entries
        order = np.argsort(rows, kind="stable")
        return np.searchsorted(rows[order], np.arange(self.size + 1)), columns[order], values[order]

    def taken(self, sources: Ints) -> "Affine":
        """Row i is row sources[i], or zero where that is -1."""
        rows = np.arange(len(sources))
        if len(sources) == self.size and (sources == rows).all():
            return self
        present = sources >= 0
        if self.one_per_row and present.all():
            columns, values = self.columns[sources], self.values[sources]
            return Affine(self.offset[sources], rows, columns, values, (), True)
        start, columns, values = self._by_row
        counts = np.where(present, start[sources + 1] - start[sources], 0)
        at = np.arange(counts.sum()) + np.repeat(
            start[sources] - np.cumsum(counts) + counts, counts
        )
        offset = np.where(present, self.offset[sources], 0.0)
        return Affine(offset, np.repeat(rows, counts), columns[at], values[at])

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
        blocks = [
            Block(0, columns, matrix[:, first : first + len(inner)] @ inner)
            for first, columns, inner in self.blocks
        ]
        if self.one_per_row:
            plain = (self.values == 1).all()
            blocks.append(Block(0, self.columns, matrix if plain else matrix * self.values))
        elif size == 1:
            blocks.append(Block(0, self.columns, matrix[:, self.rows] * self.values))
        elif len(self.rows):
            used, compact = self._compact((self.rows, self.columns, self.values))
            blocks.append(Block(0, used, matrix @ compact))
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
        tuple(b._replace(first_row=b.first_row + at) for part, at in placed for b in part.blocks),
        one_per_row,
    )
