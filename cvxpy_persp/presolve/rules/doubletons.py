"""An equality between two variables removes one of them, which must be continuous.

Each variable that goes has a parent, x = ratio x[parent] + shift. These links form a forest, whose
roots stay. Pointer doubling follows a chain of any length in a few steps.
"""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.groups import sums
from cvxpy_persp.presolve.postsolve import PrimalDual, Record
from cvxpy_persp.presolve.workspace import BODY, EQUAL, Workspace

# Beside a shift, a ratio further from 1 would cost too many digits. With none it is a change of
# units, which only has to stay in range.
_LARGEST_RATIO, _LARGEST_UNIT = 1e3, 1e9
_WORTH_A_COPY = 0.01  # of the dense blocks: the share of their columns that must go


@dataclass(frozen=True, eq=False)
class Forest(Record):
    """A link's multiplier balances the reduced costs of its variable and all its descendants."""

    lines: Affine
    rows: Ints
    columns: Ints
    pivots: Floats
    doublings: list[tuple[Ints, Ints, Floats]]  # (column, ancestor, ratio), 1, 2, 4, ... links up

    def restore_multipliers(self, point: PrimalDual) -> None:
        costs = point.reduced_costs(self.lines)
        for columns, ancestors, ratios in self.doublings:
            costs += sums(ancestors, ratios * costs[columns], len(costs))
        point.y[self.rows] = -costs[self.columns] / self.pivots


def apply(work: Workspace) -> bool:
    if not (is_pair := (work.role == EQUAL) & (work.counts == 2)).any():
        return False
    goes, stays = _links(work, is_pair & np.isfinite(work.lines.offset))
    row, column, value = work.triplets()
    while len(goes):
        rows, columns, pivots = row[goes], column[goes], value[goes]
        links = column[stays], -value[stays] / pivots, -work.lines.offset[rows] / pivots
        definitions, doublings = _to_roots(work.n, columns, *links)
        size = np.abs(definitions.values)
        largest = np.where(definitions.offset == 0, _LARGEST_UNIT, _LARGEST_RATIO)
        if (is_safe := (size <= largest) & (size >= 1 / largest)).all():
            work.bounds_to_rows(columns)
            work.stack.append(Forest(work.lines, rows, columns, pivots, doublings))
            work.substitute(columns, definitions, dropped=rows)
            return True
        goes, stays = goes[is_safe], stays[is_safe]
    return False


def _links(work: Workspace, is_pair: Flags) -> tuple[Ints, Ints]:
    """For each variable that goes, its entry and its parent's."""
    row, column, _ = work.triplets()
    in_pair = is_pair[row]
    first = np.flatnonzero(in_pair & (work.per_line(in_pair) == 2)[row])[::2]
    # A strict order, so that links make no cycle. The variable that is in more cones ranks higher,
    # so that risks stay as they were written; then the one in more pairs; then the earlier.
    must_stay = work.is_integer | work.stays | (work.lo >= work.hi)
    in_cones = np.where(work.is_in_block, len(row), work.per_column(work.role[row] == BODY))
    rank = np.where(must_stay, np.inf, in_cones * float(len(row)) + work.per_column(in_pair))
    second_goes = rank[column[first + 1]] <= rank[column[first]]
    goes, stays = first + second_goes, first + ~second_goes
    chosen = np.full(work.n, -1)
    chosen[column[goes]] = np.arange(len(goes))
    chosen = chosen[(chosen >= 0) & ~must_stay]
    goes, stays = goes[chosen], stays[chosen]
    copies = work.is_in_block[column[goes]] & ~must_stay[column[stays]]
    if np.count_nonzero(copies) < _WORTH_A_COPY * np.count_nonzero(work.is_in_block):
        return goes[~copies], stays[~copies]
    return goes, stays


def _to_roots(
    n: int, columns: Ints, parents: Ints, ratios: Floats, shifts: Floats
) -> tuple[Affine, list[tuple[Ints, Ints, Floats]]]:
    place, each, doublings = np.full(n, -1), np.arange(len(columns)), []
    place[columns] = each
    while len(at := np.flatnonzero(place[parents] >= 0)):
        up = place[parents[at]]
        doublings.append((columns[at], parents[at], ratios[at]))
        shifts[at] += ratios[at] * shifts[up]
        ratios[at], parents[at] = ratios[at] * ratios[up], parents[up]
    return Affine(shifts, each, parents, ratios, (), True), doublings
