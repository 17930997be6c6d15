"""The squares in one line are one square:  sum w_k |r_k|^2 = w |(sqrt(w_k / w) r_k)|^2."""

import numpy as np

from cvxpy_persp.core.groups import matches
from cvxpy_persp.core.program import SQUARE
from cvxpy_persp.presolve.workspace import BODY, Workspace


def apply(work: Workspace) -> bool:
    row, column, value = work.triplets()
    is_square = work.kind[column] == SQUARE
    if np.count_nonzero(is_square) < 2:
        return False
    is_square &= work.per_line(is_square)[row] > 1
    # Inner sums first, so that no line is both copied and changed.
    is_outer = np.zeros(work.n + 1, bool)
    is_outer[work.owner[row[is_square]]] = True
    is_square &= work.per_line(is_square & is_outer[column])[row] == 0
    if not is_square.any():
        return False
    lines, first, use = np.unique(row[is_square], return_index=True, return_inverse=True)
    parts, weights = column[is_square], value[is_square]
    # The largest weight stays outside, so that a new risk aversion leaves the body alone.
    largest = np.maximum.reduceat(np.abs(weights), first) * np.sign(weights[first])
    totals = work.add_columns(len(lines), SQUARE)
    work.atom[totals] = work.atom[parts[first]]
    work.keep_entries(~is_square)
    part, sources = matches(work.owner, parts)
    work.copy_lines(sources, np.sqrt(weights / largest[use])[part], BODY, totals[use[part]])
    work.add_entries(lines, totals, largest)
    return True
