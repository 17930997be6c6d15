"""An equality between two variables removes one of them, which must be continuous."""

import numpy as np

from cvxpy_persp.presolve.workspace import BODY, EQUAL, Workspace

# The kept variable is off by its rounding, and the other by that times the ratio of coefficients.
# Beside a constant in the row, a larger ratio would cost too many digits.
_LARGEST_RATIO = 1e3


def apply(work: Workspace) -> bool:
    if not (is_pair := (work.role == EQUAL) & (work.counts == 2)).any():
        return False
    row, column, value = work.triplets()
    is_pair &= (work.per_line(is_pair[row]) == 2) & np.isfinite(work.lines.offset)
    first = np.flatnonzero(is_pair[row])[::2]
    # The variable that is in fewer cones goes, so that risks stay as they were written.
    cost = work.per_column(work.role[row] == BODY) + float(work.lines.size) * work.is_in_block
    cost[work.is_integer | work.stays | (work.lo >= work.hi)] = np.inf
    second_goes = cost[column[first + 1]] <= cost[column[first]]
    goes, kept = first + second_goes, first + ~second_goes
    ratio = np.abs(value[kept] / value[goes])
    is_safe = (work.lines.offset[row[first]] == 0) | (
        np.maximum(ratio, 1 / ratio) <= _LARGEST_RATIO
    )
    usable = is_safe & (cost[column[goes]] < np.inf)
    goes, kept = goes[usable], kept[usable]
    if not len(goes):
        return False
    # No definition may use a variable that goes. Among rows that clash, the one of highest rank
    # wins. Ranks are shuffled, so that a chain halves in a few rounds.
    rank = np.random.default_rng(0).permutation(len(goes))
    as_going, as_kept = np.full((2, work.n), -1)
    np.maximum.at(as_going, column[goes], rank)
    np.maximum.at(as_kept, column[kept], rank)
    rivals = np.maximum(as_kept[column[goes]], as_going[column[kept]])
    work.eliminate(goes[(rank == as_going[column[goes]]) & (rank > rivals)])
    return True
