"""A variable with no cost, which can satisfy all its rows by moving one way, makes them redundant.

That is what a weight of zero leaves of max(...). Kept, it would make the optimal face unbounded.
"""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.affine import Affine, Entries
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.program import PLAIN, REMOVED
from cvxpy_persp.presolve.postsolve import Record
from cvxpy_persp.presolve.workspace import AT_MOST, Workspace


@dataclass(frozen=True, eq=False)
class Slacks(Record):
    """Each variable moves from its start as far as its most violated row needs."""

    lines: Affine
    entries: Entries
    columns: Ints
    starts: Floats

    def restore_point(self, x: Floats) -> None:
        row, column, value = self.entries
        x[self.columns] = self.starts
        steps, needs = np.zeros(len(x)), self.lines.at(x)[row] / np.abs(value)
        np.maximum.at(steps, column, needs)
        x[column] -= np.sign(value) * steps[column]


def apply(work: Workspace) -> bool:
    row, column, value = work.triplets()
    is_slack = (work.kind == PLAIN) & ~(work.is_in_block | work.is_integer | work.stays)
    is_slack[column[: work.counts[0]]] = False  # the objective's entries come first
    if not is_slack.any():
        return False
    in_row = (work.role[row] == AT_MOST) & np.isfinite(work.lines.offset[row])
    rises = (work.hi == np.inf) & (work.per_column(~in_row | (value > 0)) == 0)
    falls = (work.lo == -np.inf) & (work.per_column(~in_row | (value < 0)) == 0)
    chosen = (is_slack & (rises | falls))[column]
    if not chosen.any():
        return False
    columns = np.unique(column[chosen])
    starts = np.clip(0.0, work.lo[columns], work.hi[columns])
    work.stack.append(Slacks(work.lines, work.entries_at(chosen), columns, starts))
    work.kind[columns] = REMOVED
    work.drop_lines(row[chosen])
    return True
