"""A norm that has a line of another cone to itself unfolds:  |(a |r|, s)| = |(a r, s)|."""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.groups import matches, sums
from cvxpy_persp.core.program import NORM
from cvxpy_persp.presolve.postsolve import PrimalDual, Record
from cvxpy_persp.presolve.workspace import BODY, Workspace


@dataclass(frozen=True, eq=False)
class Unfolding(Record):
    """The multiplier of a line is the norm of those of the lines that took its place."""

    lines: Ints
    signs: Floats
    parent: Ints
    copies: Ints

    def restore_multipliers(self, point: PrimalDual) -> None:
        point.y[self.lines] = self.signs * np.sqrt(sums(self.parent, point.y[self.copies] ** 2, 0))


def apply(work: Workspace) -> bool:
    row, column, value = work.triplets()
    is_alone = (work.kind[column] == NORM) & (work.role[row] == BODY)
    if not is_alone.any():
        return False
    is_alone &= (work.counts[row] == 1) & (work.lines.offset[row] == 0)
    # Inner ones first, so that no line is both copied and dropped.
    is_outer = np.zeros(work.n, bool)
    is_outer[work.owner[row[is_alone]]] = True
    at = np.flatnonzero(is_alone & ~is_outer[column])
    if not len(at):
        return False
    parent, inner = matches(work.owner, column[at])
    copies = work.copy_lines(inner, np.abs(value[at])[parent], BODY, work.owner[row[at]][parent])
    work.stack.append(Unfolding(row[at], np.sign(value[at]), parent, copies))
    work.drop_lines(row[at])
    return True
