"""Affine maps in the forms that a Model keeps them in."""

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.polyhedron import RowMatrix
from cvxpy_persp.core.risk_map import DENSE_ADVANTAGE, RiskMap


def as_row_matrix(rows: Affine, n: int) -> RowMatrix:
    """The map must be tidy."""
    if rows.blocks:
        csr = rows.matrix(n)
        csr.eliminate_zeros()
        return RowMatrix(csr)
    starts = np.append(0, np.bincount(rows.rows, minlength=rows.size).cumsum())
    return RowMatrix(sp.csr_array((rows.values, rows.columns, starts), shape=(rows.size, n)))


def as_risk_map(body: Affine, n: int) -> RiskMap:
    """All blocks go into one dense matrix, unless they would leave most of it empty."""
    blocks = body.blocks
    if not blocks:
        return RiskMap.from_entries(n, body.offset, body.entries)
    is_dense = np.zeros(body.size, bool)
    for block in blocks:
        is_dense[block.rows] = True
    shared, rows = is_dense[body.rows], is_dense.nonzero()[0]
    columns = np.concatenate([body.columns[shared], *(block.columns for block in blocks)])
    first, end = int(columns.min()), int(columns.max()) + 1
    if len(rows) * (end - first) > DENSE_ADVANTAGE * sum(block.matrix.size for block in blocks):
        flat = body.with_blocks_if(lambda block: False).tidied()
        return RiskMap.from_entries(n, body.offset, flat.entries)
    entries = body.rows, body.columns, body.values
    if len(blocks) == 1 and len(columns) == end - first == blocks[0].matrix.shape[1]:
        if (columns[1:] > columns[:-1]).all():
            return RiskMap.from_entries(
                n, body.offset, entries, (blocks[0].rows, first, blocks[0].matrix)
            )
    at, dense = np.cumsum(is_dense) - 1, np.zeros((len(rows), end - first), order="F")
    for block in blocks:
        places = at[block.rows, None], block.columns - first
        if len(np.unique(block.columns)) == len(block.columns):
            dense[places] += block.matrix
        else:
            np.add.at(dense, places, block.matrix)
    dense[at[body.rows[shared]], body.columns[shared] - first] += body.values[shared]
    entries = body.rows[~shared], body.columns[~shared], body.values[~shared]
    return RiskMap.from_entries(n, body.offset, entries, (rows, first, dense))
