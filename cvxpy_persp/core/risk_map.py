"""The affine map r(x) = Lx + l whose norm is the risk."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core import compensated
from cvxpy_persp.core.arrays import Floats, Ints, length

# A dense row multiplies about this many times faster, entry for entry, than a sparse one.
DENSE_ADVANTAGE = 6


@lru_cache(maxsize=4)
def _empty(rows: int, n: int) -> Any:
    """SciPy takes longer to make one than presolve takes over a small model's rows."""
    return sp.csr_array((rows, n))


@dataclass(frozen=True, eq=False)
class RiskMap:
    """L as three stacked parts: a dense block, sparse rows, and rows with a single entry."""

    dense: Floats  # covers the columns from `first` on
    first: int
    sparse: Any  # CSR
    diagonal_column: Ints
    diagonal_value: Floats
    offset: Floats
    source_row: Ints  # where each row stood in the map as it was written

    @classmethod
    def from_entries(
        cls,
        n: int,
        offset: Floats,
        entries: tuple[Ints, Ints, Floats],
        block: tuple[Ints, int, Floats] | None = None,
    ) -> "RiskMap":
        """Sort rows by their structure.

        `entries` are (row, column, value) triplets. `block` is (rows, first column, matrix) for
        rows that are already dense, and that have no triplets.
        """
        block_rows, first, dense = block or (np.zeros(0, np.int64), 0, np.zeros((0, 0)))
        row, column, value = entries
        if dense.size:
            present = dense != 0
            thin = present.sum(axis=1, dtype=np.int32) * DENSE_ADVANTAGE < dense.shape[1]
            if thin.mean() > 0.3:  # fewer than that is just the tip of a triangle
                present[~thin] = False
                at, offsets = np.divmod(np.flatnonzero(present), dense.shape[1])
                row = np.concatenate([row, block_rows[at]])
                column = np.concatenate([column, first + offsets])
                value = np.concatenate([value, dense[at, offsets]])
                block_rows, dense = block_rows[~thin], dense[~thin]
        nonzero = value != 0
        row, column, value = row[nonzero], column[nonzero], value[nonzero]
        counts = np.bincount(row, minlength=len(offset))
        single = counts[row] == 1
        is_sparse = counts != 1
        is_sparse[block_rows] = False
        sparse_rows = np.flatnonzero(is_sparse)
        if single.all():
            sparse = _empty(len(sparse_rows), n)
        else:
            places = (np.cumsum(is_sparse)[row[~single]] - 1, column[~single])
            sparse = sp.csr_array((value[~single], places), shape=(len(sparse_rows), n))
            start, end = int(places[1].min()), int(places[1].max()) + 1
            if not dense.size and sparse.nnz * DENSE_ADVANTAGE > len(sparse_rows) * (end - start):
                block_rows, first, dense = sparse_rows, start, sparse[:, start:end].toarray()
                sparse_rows, sparse = sparse_rows[:0], _empty(0, n)
        if not dense.size:
            dense = np.zeros((len(block_rows), 0))
        order = np.concatenate([block_rows, sparse_rows, row[single]])
        return cls(dense, first, sparse, column[single], value[single], offset[order], order)

    def on_columns(self, kept: Ints) -> "RiskMap":
        """The same map of fewer variables. The others must not appear in it."""
        inside = kept[(kept >= self.first) & (kept < self.first + self.dense.shape[1])]
        return replace(
            self,
            dense=self.dense[:, inside - self.first],
            first=int(np.searchsorted(kept, self.first)),
            sparse=self.sparse[:, kept],
            diagonal_column=np.searchsorted(kept, self.diagonal_column),
        )

    def widened(self, n: int) -> "RiskMap":
        """The same map of more variables."""
        parts = self.sparse.data, self.sparse.indices, self.sparse.indptr
        return replace(self, sparse=sp.csr_array(parts, shape=(self.sparse.shape[0], n)))

    def has_matrix_of(self, other: "RiskMap") -> bool:
        """Whether the two maps differ in their offsets at most."""

        def parts(risk: RiskMap) -> tuple[Any, ...]:
            rows, diagonal = risk.sparse, (risk.diagonal_column, risk.diagonal_value)
            return (
                risk.first,
                *diagonal,
                rows.shape,
                rows.indptr,
                rows.indices,
                rows.data,
                risk.dense,
            )

        pairs = zip(parts(self), parts(other), strict=True)
        return self is other or all(a is b or np.array_equal(a, b) for a, b in pairs)

    def scaled(self, weights: Floats) -> "RiskMap":
        """Each row times its weight."""
        depth, end = len(self.dense), self.coupling_rows
        return replace(
            self,
            dense=self.dense * weights[:depth, None],
            sparse=sp.csr_array(self.sparse.multiply(weights[depth:end, None])),
            diagonal_value=self.diagonal_value * weights[end:],
            offset=self.offset * weights,
        )

    def emptied(self) -> "RiskMap":
        """No risk at all, on the same variables."""
        none = np.zeros(0, np.int64)
        return RiskMap.from_entries(self.n, np.zeros(0), (none, none, np.zeros(0)))

    @property
    def n(self) -> int:
        return int(self.sparse.shape[1])

    @property
    def coupling_rows(self) -> int:
        """How many rows are not diagonal."""
        return len(self.offset) - len(self.diagonal_column)

    def linear(self, x: Floats) -> Floats:
        """Lx"""
        parts = [self.dense @ x[self.first : self.first + self.dense.shape[1]]]
        if self.sparse.shape[0]:
            parts.append(self.sparse @ x)
        parts.append(self.diagonal_value * x[self.diagonal_column])
        return np.concatenate(parts)

    def residual(self, x: Floats) -> Floats:
        """Lx + l"""
        return self.linear(x) + self.offset

    def compensated_residual(self, x: Floats) -> Floats:
        """Lx + l, with the sums in about twice the working precision."""
        r = self.residual(x)
        depth, width = self.dense.shape
        block = x[self.first : self.first + width]
        r[:depth] = compensated.affine(self.dense, block, self.offset[:depth])
        if self.sparse.nnz:
            rows = slice(depth, self.coupling_rows)
            r[rows] = compensated.affine(self.sparse, x, self.offset[rows])
        return r

    def adjoint(self, u: Floats) -> Floats:
        """L'u"""
        depth, width = self.dense.shape
        result = self._sum_diagonal(u[self.coupling_rows :])
        result[self.first : self.first + width] += u[:depth] @ self.dense
        if self.sparse.shape[0]:
            result += self.sparse_transposed @ u[depth : self.coupling_rows]
        return result

    def magnitudes(self, x: Floats) -> float:
        """The size of the terms that add up to r(x), which sets its rounding error."""
        return length(self.column_norms * x) + length(self.offset)

    def coupling_matrix(self) -> Any:
        """The dense and the sparse rows, as one CSR matrix."""
        block = sp.csr_array(self.dense)
        shape = (block.shape[0], self.n)
        shifted = sp.csr_array((block.data, block.indices + self.first, block.indptr), shape=shape)
        return sp.vstack([shifted, self.sparse], format="csr")

    def matrix(self) -> Any:
        """All of L, as one CSR matrix."""
        count = len(self.diagonal_column)
        parts = (self.diagonal_value, self.diagonal_column, np.arange(count + 1))
        diagonal = sp.csr_array(parts, shape=(count, self.n))
        return sp.vstack([self.coupling_matrix(), diagonal], format="csr")

    def entries(self) -> tuple[Ints, Ints, Floats]:
        """All of L, as (row, column, value) triplets."""
        (depth, width), count = self.dense.shape, len(self.diagonal_column)
        values = self.dense.ravel()
        rows = np.repeat(np.arange(depth), width)
        columns = np.tile(np.arange(self.first, self.first + width), depth)
        if not (present := values != 0).all():
            rows, columns, values = rows[present], columns[present], values[present]
        counts = np.append(np.diff(self.sparse.indptr), np.ones(count, np.int64))
        return (
            np.append(rows, np.repeat(np.arange(depth, len(self.offset)), counts)),
            np.concatenate([columns, self.sparse.indices, self.diagonal_column]),
            np.concatenate([values, self.sparse.data, self.diagonal_value]),
        )

    def _sum_diagonal(self, weights: Floats) -> Floats:
        total = np.bincount(self.diagonal_column, self.diagonal_value * weights, self.n)
        return total.astype(float, copy=False)

    @cached_property
    def squared(self) -> "RiskMap":
        """With every entry of L squared."""
        dense, sparse, diagonal = self.dense**2, self.sparse.power(2), self.diagonal_value**2
        return replace(self, dense=dense, sparse=sparse, diagonal_value=diagonal)

    @cached_property
    def sparse_transposed(self) -> Any:
        return self.sparse.T.tocsr()

    @cached_property
    def diagonal_squares(self) -> Floats:
        """What the diagonal rows add to the diagonal of L'L."""
        return self._sum_diagonal(self.diagonal_value)

    @cached_property
    def diagonal_pull(self) -> Floats:
        """What the diagonal rows add to L'l."""
        return self._sum_diagonal(self.offset[self.coupling_rows :])

    @cached_property
    def column_norms(self) -> Floats:
        squares = self.diagonal_squares + np.bincount(
            self.sparse.indices, self.sparse.data**2, self.n
        )
        width = self.dense.shape[1]
        squares[self.first : self.first + width] += np.einsum("ij,ij->j", self.dense, self.dense)
        return np.sqrt(squares)
