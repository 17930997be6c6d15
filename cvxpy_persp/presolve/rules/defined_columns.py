"""A variable that one equality defines for the use of cones: y in y == Lx, or a cone's head."""

import numpy as np

from cvxpy_persp.core.program import NORM, PLAIN, SQUARE
from cvxpy_persp.presolve.workspace import ARGUMENT, AT_MOST, BODY, EQUAL, OBJECTIVE, Workspace

_MOST_COPIES = 8  # of the equality, one for each use of the variable
# Fewer of the equalities than this are the loose end of a recurrence. Removing them would gain
# little, and would cost the risk its diagonal form.
_LEAST_SHARE = 0.25


def apply(work: Workspace) -> bool:
    row, column, value = work.triplets()
    role = work.role[row]
    in_equality = role == EQUAL
    is_free = (work.hi == np.inf) & (work.lo <= 0) & ~work.is_in_block
    if not is_free[column[in_equality]].any():
        return False
    kind = work.kind[column]
    has_cone = (work.per_line((kind == NORM) | (kind == SQUARE)) > 0) & (work.role == AT_MOST)
    # cone <= t implies t >= 0.
    is_head = (has_cone & (work.counts == 2) & (work.lines.offset >= 0))[row] & (value < 0)
    is_free &= (work.lo == -np.inf) | (work.per_column(is_head) > 0)
    serves = (role == BODY) | has_cone[row]
    uses, equalities = work.per_column(serves), work.per_column(in_equality)
    eligible = is_free & (work.kind == PLAIN) & ~work.is_integer & ~work.stays
    eligible &= (uses > 0) & (uses <= _MOST_COPIES) & (equalities == 1)
    eligible &= work.per_column(~serves & ~in_equality & (role != OBJECTIVE)) == 0
    candidate = in_equality & eligible[column] & np.isfinite(work.lines.offset)[row]
    if not candidate.any():
        return False
    # A row with several candidates is a budget. One with a kinked variable of its own splits a
    # residual in two, as huber does, and would give the risk a column for each of its rows.
    is_kinked = (work.per_column(role == ARGUMENT) > 0) & (equalities == 1) & ~work.is_in_block
    rivals = work.per_line(candidate | (in_equality & is_kinked[column]))
    chosen = np.flatnonzero(candidate & (rivals[row] == 1))
    if len(chosen) < _LEAST_SHARE * np.count_nonzero(work.role == EQUAL):
        chosen = chosen[work.per_column(role == BODY)[column[chosen]] == 0]
    if len(chosen):
        work.lo[column[chosen]] = -np.inf
        work.eliminate(chosen)
    return bool(len(chosen))
