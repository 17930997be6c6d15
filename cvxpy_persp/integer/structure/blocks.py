"""Splits a model's columns into blocks: small groups that short rows tie together.

A block has at most one position: a column, or a sum of columns, that has a square of its own in a
risk. A row that would join two positions, or make a block too large, stays a long row.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.linalg.compressed import Compressed

NO_BLOCK = -1
MOST_COLUMNS = 32
_MOST_BINARIES = 8
_MOST_GRIDS = 1  # integer variables with more than two values


@dataclass(frozen=True, eq=False)
class Blocks:
    """The block of each column, of each row, and of each row of the risks; or NO_BLOCK."""

    count: int
    of_column: Ints
    of_row: Ints
    of_square: Ints


class _Forest(Record):
    """Disjoint sets of columns. The counts are kept at each set's root."""

    parent: Ints
    size: Ints
    binaries: Ints
    grids: Ints
    position: Ints  # how many columns its position has, or 0
    is_seen: Ints
    roots: Ints


def binary_columns(lo: Floats, hi: Floats, integer: Ints) -> Flags:
    """Integer variables with at most two values."""
    is_binary = np.zeros(len(lo), bool)
    is_binary[integer] = (hi - lo)[integer] <= 1
    return is_binary


def find_blocks(
    is_binary: Flags,
    integer: Ints,
    squares: Any,
    may_keep_square: Flags,
    rows: Any,
    may_keep_row: Flags,
) -> Blocks:
    """`squares` and `rows` are CSR matrices. The shortest lines are taken first."""
    n, f = len(is_binary), _Forest()
    f.parent, f.size, f.binaries = np.arange(n), np.ones(n, np.int64), is_binary.astype(np.int64)
    f.grids = np.bincount(integer, minlength=n) - f.binaries
    f.position, f.is_seen, f.roots = np.zeros((3, n), np.int64)
    first_columns = []
    for csr, may_keep, are_squares in (
        (squares, may_keep_square, True),
        (rows, may_keep_row, False),
    ):
        lengths = np.diff(csr.indptr)
        order = np.flatnonzero(may_keep & (lengths > 0) & (lengths <= MOST_COLUMNS))
        order = order[lengths[order].argsort(kind="stable")]
        first_columns.append(np.full(len(lengths), NO_BLOCK))
        lines = Compressed(csr.indptr, csr.indices, csr.data)
        _join_lines(f, lines, order, are_squares, first_columns[-1])
    while ((roots := f.parent[f.parent]) != f.parent).any():
        f.parent = roots
    number = np.cumsum(roots == np.arange(n)) - 1
    of_column = np.append(number[roots], NO_BLOCK)
    return Blocks(int(number[-1]) + 1, of_column[:n], *(of_column[j] for j in first_columns[::-1]))


@entry
def _join_lines(f: _Forest, lines: Compressed, order: Ints, are_squares: bool, first: Ints) -> None:
    """Join the columns of each line that fits into a block, and note its first column."""
    for i in order:
        length, count = lines.start[i + 1] - lines.start[i], 0
        for at in range(lines.start[i], lines.start[i + 1]):
            root = _root(f, lines.index[at])
            if not f.is_seen[root]:
                f.is_seen[root], f.roots[count], count = 1, root, count + 1
        size = binaries = grids = positions = position = 0
        for k in range(count):
            root, f.is_seen[f.roots[k]] = f.roots[k], 0
            size, binaries = size + f.size[root], binaries + f.binaries[root]
            grids, position = grids + f.grids[root], position + f.position[root]
            positions += f.position[root] > 0
        fits = size <= MOST_COLUMNS and binaries <= _MOST_BINARIES and grids <= _MOST_GRIDS
        is_other_position = are_squares and positions > 0 and (count > 1 or position != length)
        if not fits or positions > 1 or is_other_position:
            continue
        root = first[i] = f.roots[0]
        for k in range(count):
            f.parent[f.roots[k]] = root
        f.size[root], f.binaries[root], f.grids[root] = size, binaries, grids
        f.position[root] = length if are_squares else position


@kernel
def _root(f: _Forest, j: int) -> int:
    while f.parent[j] != j:
        j = f.parent[j]
    return j
