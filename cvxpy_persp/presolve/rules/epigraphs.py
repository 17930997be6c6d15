"""A variable that only stands for convex terms, as g does in `minimise g` with `norm(...) <= g`.

If one row bounds g from below, and nothing else wants g high, then that row holds with equality
and defines g.
"""

import numpy as np

from cvxpy_persp.core.arrays import Flags
from cvxpy_persp.core.program import PLAIN, SMOOTH
from cvxpy_persp.presolve.workspace import AT_MOST, BODY, OBJECTIVE, Workspace, one_each

_MOST_FILL = 4  # times the entries of the row and the column


def apply(work: Workspace) -> bool:
    row, column, value = work.triplets()
    role, is_term = work.role[row], work.kind[column] > PLAIN
    if not (is_term & (role == AT_MOST)).any():
        return False
    offset, terms = work.lines.offset[row], work.per_line(is_term)[row]
    counts = work.counts[row]
    # A cone falls with a variable that has a line to itself, as long as that is nonnegative.
    in_cone = (role == BODY) & (counts == 1) & (offset == 0)
    wants_low = in_cone | ((value > 0) & ((role == AT_MOST) | (role == OBJECTIVE)))
    eligible = (work.per_column(~wants_low) == 1) & (work.kind == PLAIN)
    eligible &= ~work.is_integer & ~work.is_in_block
    candidate = eligible[column] & (role == AT_MOST) & (value < 0) & (terms > 0)
    candidate &= np.isfinite(offset)
    if not candidate.any():
        return False
    is_nonnegative = work.per_line(work.kind[column] >= SMOOTH)[row] == 0  # of the row's terms
    least = np.where((counts == terms + 1) & is_nonnegative, offset / -value, -np.inf)
    uses = work.per_column(wants_low)[column]
    candidate &= (work.lo[column] <= least) & (counts * uses <= _MOST_FILL * (counts + uses))
    if (nested := candidate & (work.per_column(in_cone) > 0)[column]).any():
        is_multiple = (counts == 2) & (offset == 0) & is_nonnegative
        candidate &= ~nested | (is_multiple & _has_plain_terms(work, candidate)[row])
    chosen = one_each(row, np.flatnonzero(candidate))
    # In a chain, the definitions that use no other come first.
    goes = np.zeros(work.n, bool)
    goes[column[chosen]] = True
    chosen = chosen[work.per_line(goes[column])[row[chosen]] == 1]
    if len(chosen):
        work.lo[column[chosen]] = -np.inf
        work.eliminate(chosen)
    return bool(len(chosen))


def _has_plain_terms(work: Workspace, candidate: Flags) -> Flags:
    """Lines whose terms hold no other term and no candidate, so that none ends inside itself."""
    row, column, _ = work.triplets()
    is_suspect = (work.kind > PLAIN) | (work.per_column(candidate) > 0)
    holds_suspect = np.zeros(work.n + 1, bool)
    holds_suspect[work.owner[row[is_suspect[column]]]] = True
    return np.asarray(work.per_line(holds_suspect[column]) == 0)
