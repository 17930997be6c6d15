"""The risks' rows in two parts: factors, which couple the blocks, and squares inside one block.

s_k^2 = |F_k x + f_k|^2 + |its squares|^2 + constant_k
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.risks import Risks
from cvxpy_persp.integer.structure.blocks import MOST_COLUMNS


@dataclass(frozen=True, eq=False)
class SplitRisks:
    """Offsets and owners are those of the dense rows, and then of the sparse ones."""

    columns: Ints  # that the dense rows have entries in
    dense: Floats  # transposed: a line for each of those columns
    sparse: Any  # CSR
    offset: Floats
    owner: Ints
    constant: Floats
    source: Ints  # each row's place in the model's map, as long as none has been changed

    @classmethod
    def of(cls, risks: Risks) -> "SplitRisks":
        """Short rows of the dense block count as sparse, since they may be some block's own."""
        risk, depth = risks.map, len(risks.map.dense)
        is_entry = risk.dense != 0
        is_long = np.count_nonzero(is_entry, axis=1) > min(MOST_COLUMNS, is_entry.shape[1] // 2)
        used = np.flatnonzero((is_entry if is_long.all() else is_entry[is_long]).any(axis=0))
        dense = risk.dense if is_long.all() else risk.dense[is_long]
        dense = np.ascontiguousarray((dense if len(used) == dense.shape[1] else dense[:, used]).T)

        row, column = np.nonzero(is_entry[~is_long])
        lengths = np.bincount(row, minlength=np.count_nonzero(~is_long))
        lengths = np.concatenate(
            [lengths, np.diff(risk.sparse.indptr), 0 * risk.diagonal_column + 1]
        )
        values = risk.dense[~is_long][row, column], risk.sparse.data, risk.diagonal_value
        indices = risk.first + column, risk.sparse.indices, risk.diagonal_column
        starts = np.append(0, lengths[lengths > 0].cumsum())
        parts = np.concatenate(values), np.concatenate(indices), starts
        sparse = sp.csr_array(parts, shape=(len(starts) - 1, risk.n))

        others = np.append(np.flatnonzero(~is_long), np.arange(depth, len(risks.owner)))
        order, empty = np.append(np.flatnonzero(is_long), others[lengths > 0]), others[lengths == 0]
        constant = sums(risks.owner[empty], risk.offset[empty] ** 2, risks.count)
        return cls(
            risk.first + used,
            dense,
            sparse,
            risk.offset[order],
            risks.owner[order],
            constant,
            order,
        )

    @property
    def depth(self) -> int:
        """The number of dense rows."""
        return int(self.dense.shape[1])

    def with_sparse_rows(self, is_kept: Flags) -> "SplitRisks":
        rows = np.append(np.ones(self.depth, bool), is_kept)
        sparse = self.sparse if is_kept.all() else self.sparse[is_kept]
        return replace(self, sparse=sparse, offset=self.offset[rows], owner=self.owner[rows])

    def all_dense(self) -> "SplitRisks":
        if not self.sparse.shape[0]:
            return self
        columns = np.union1d(self.columns, self.sparse.indices)
        dense = np.zeros((len(columns), len(self.offset)))
        dense[columns.searchsorted(self.columns), : self.depth] = self.dense
        dense[:, self.depth :] = self.sparse[:, columns].toarray().T
        return replace(self, columns=columns, dense=dense, sparse=self.sparse[:0])

    def rows_of(self, k: int) -> tuple[Ints, Floats, Floats]:
        """One risk as a dense matrix on the columns that it has: those, the matrix, its offset."""
        is_own = self.owner == k
        own = replace(self, dense=self.dense[:, is_own[: self.depth]], offset=self.offset[is_own])
        own = replace(own, sparse=self.sparse[is_own[self.depth :]]).all_dense()
        used = own.dense.any(axis=1)
        return own.columns[used], own.dense[used].T, own.offset

    def with_risk(
        self, k: int, columns: Ints, factor: Floats, diagonal: Floats, centre: Floats, rest: float
    ) -> "SplitRisks":
        """Risk k as  |factor (x - centre)|^2 + sum diagonal (x - centre)^2 + rest + constant."""
        stays, depth, count = self.owner != k, self.depth, len(columns)
        union, kept = np.union1d(self.columns, columns), int(stays[:depth].sum())
        dense = np.zeros((len(union), kept + len(factor)))
        dense[union.searchsorted(self.columns), :kept] = self.dense[:, stays[:depth]]
        dense[union.searchsorted(columns), kept:] = factor.T
        roots, shape = np.sqrt(diagonal), (count, self.sparse.shape[1])
        squares = sp.csr_array((roots, columns, np.arange(count + 1)), shape=shape)
        sparse = sp.vstack([self.sparse[stays[depth:]], squares], format="csr")
        offset = np.insert(np.append(self.offset[stays], -roots * centre), kept, -factor @ centre)
        owner = np.insert(np.append(self.owner[stays], [k] * count), kept, [k] * len(factor))
        constant = self.constant + rest * (np.arange(len(self.constant)) == k)
        return SplitRisks(union, dense, sparse, offset, owner, constant, self.source)
