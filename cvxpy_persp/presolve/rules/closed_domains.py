"""A row such as a budget of zero holds each of its variables at the end of a smooth term's domain.

Left to an engine, that is a point with no interior and an infinite slope.
"""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.affine import Affine, Entries
from cvxpy_persp.core.program import PLAIN
from cvxpy_persp.presolve.postsolve import PrimalDual, Record
from cvxpy_persp.presolve.workspace import AT_MOST, EQUAL, OPERAND, Workspace


@dataclass(frozen=True, eq=False)
class Forcing(Record):
    """Each row's multiplier rises until none of its variables would gain by rising."""

    lines: Affine
    entries: Entries

    def restore_multipliers(self, point: PrimalDual) -> None:
        (row, column, value), rise = self.entries, np.zeros(len(point.y))
        np.maximum.at(rise, row, -point.reduced_costs(self.lines)[column] / np.abs(value))
        point.y[row] += rise[row] * np.sign(value)


def apply(work: Workspace) -> bool:
    if not (ends := [t.columns for t in work.program.smooth_terms if t.needs_positive]):
        return False
    (row, column, value), is_zero = work.triplets(), work.lines.offset == 0
    is_domain = is_zero & (work.role == OPERAND) & (work.counts == 1)
    is_domain &= np.isin(work.owner, np.concatenate(ends))
    has_end = work.per_column(is_domain[row] & (value > 0)) > 0
    starts_at_zero = (has_end | (work.lo == 0)) & (work.lo <= 0) & (work.hi >= 0)
    starts_at_zero &= (work.kind == PLAIN) & ~work.stays
    rising, falling = (
        work.per_line(starts_at_zero[column] & (sign * value > 0)) == work.counts
        for sign in (1, -1)
    )
    is_forcing = (rising & (work.role == AT_MOST)) | ((rising | falling) & (work.role == EQUAL))
    is_forcing &= is_zero & (work.per_line(has_end[column]) > 0)
    if not is_forcing.any():
        return False
    work.stack.append(Forcing(work.lines, work.entries_at(is_forcing[row])))
    fixed = np.unique(column[is_forcing[row]])
    work.substitute(fixed, Affine.constant(np.zeros(len(fixed))))
    return True
