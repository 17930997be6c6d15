"""A row with one variable is a bound, and one with none either holds or cannot."""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core import rounding, tolerances
from cvxpy_persp.core.affine import Affine, Entries
from cvxpy_persp.core.arrays import Flags, Floats
from cvxpy_persp.core.program import INFINITE, PLAIN
from cvxpy_persp.presolve.postsolve import PrimalDual, Record
from cvxpy_persp.presolve.workspace import AT_MOST, EQUAL, Workspace

# Two sides this close are the same number, rounded twice.
_ROUNDING = 1e-12
# A side may be off by this share of the terms that were moved into it, which may have cancelled.
_MOVED = 1e-10
_LARGEST = 1e8  # budget
_OF_PERMITTED = 0.05  # a limit may be far from binding, so only its last places count


@dataclass(frozen=True, eq=False)
class BoundSetters(Record):
    """The row that set a bound takes that bound's multiplier."""

    lines: Affine
    lower: Entries
    upper: Entries

    def restore_multipliers(self, point: PrimalDual) -> None:
        z = -point.reduced_costs(self.lines)
        for (row, column, value), part in ((self.lower, np.minimum), (self.upper, np.maximum)):
            point.y[row] += part(z[column], 0.0) / value


def apply(work: Workspace) -> bool:
    offset, is_equality = work.lines.offset, work.role == EQUAL
    is_row = is_equality | (work.role == AT_MOST)
    excess = np.where(is_equality, np.abs(offset), offset)
    is_finite = (-INFINITE < excess) & (excess < np.inf)
    if not (is_row & ((work.counts <= 1) | ~is_finite)).any():
        return False
    noise = max(_ROUNDING, _noise_of_sides(work)) + _MOVED * work.magnitude
    holds = (work.counts == 0) & (excess <= noise)
    is_dropped = is_row & (holds | (excess <= -INFINITE))
    row, column, _ = work.triplets()
    single = (is_row & is_finite & (work.counts == 1))[row] & (work.kind[column] == PLAIN)
    if work.simplifies and single.any():
        _tighten(work, work.entries_at(single))
        is_dropped[row[single]] = True
    if changed := bool(is_dropped.any()):
        work.drop_lines(is_dropped.nonzero()[0])
    return changed


def _noise_of_sides(work: Workspace) -> float:
    """What a budget demands or permits sets the size of a side that is noise."""
    offset = work.lines.offset
    demands = np.select([work.role == EQUAL, work.role == AT_MOST], [np.abs(offset), offset])
    is_budget = (work.role == AT_MOST) & (work.counts > 1) & (offset > -_LARGEST)
    is_budget &= work.per_line(work.is_integer[work.lines.columns]) == 0  # that may be a big M
    permitted = _OF_PERMITTED * -offset[is_budget].min(initial=0.0)
    return tolerances.NOUGHT * float(np.clip(max(demands.max(), permitted), 1, _LARGEST))


def _meets_side(work: Workspace, entries: Entries, whole: Floats) -> Flags:
    """Whether these values do, but for rounding. Only the row can tell: M z >= 1 is not z >= 0."""
    row, column, value = entries
    each, term = np.arange(len(row)), value * whole
    side = rounding.whole_sides(each, value, work.is_integer[column], -work.lines.offset[row])
    noise = tolerances.PRIMAL * np.abs(term) * (term % 1 != 0) + _MOVED * work.magnitude[row]
    return np.asarray(np.abs(term - side) <= noise)


def _tighten(work: Workspace, entries: Entries) -> None:
    row, column, value = entries
    implied, is_equality = 0.0 - work.lines.offset[row] / value, work.role[row] == EQUAL
    if work.magnitude.any():
        # Rounding in the side must not carry it past a bound that was exact.
        inside = implied.clip(work.lo[column], work.hi[column])
        is_near = np.abs(inside - implied) <= _MOVED * work.magnitude[row] / np.abs(value)
        implied = np.where(is_near, inside, implied)
    if (is_whole := work.is_integer[column]).any():
        is_near = is_whole & _meets_side(work, entries, np.rint(implied))
        implied = np.where(is_near, np.rint(implied) + 0.0, implied)
    setters = []
    for side, tighten, applies in (
        (work.lo, np.maximum, value < 0),
        (work.hi, np.minimum, value > 0),
    ):
        at = (applies | is_equality).nonzero()[0]
        if len(at):
            tighten.at(side, column[at], implied[at])
            at = at[implied[at] == side[column[at]]]
            setter = np.empty(work.n, np.int64)
            setter[column[at]] = at
            at = at[setter[column[at]] == at]
        setters.append((row[at], column[at], value[at]))
    if (crossed := work.lo > work.hi).any():
        # A side may itself be what is left of larger terms, as after a big M was cut.
        doubt = _MOVED * np.abs(work.hi) + _noise_of_sides(work)
        for rows, columns, values in setters:  # a row that is slack says nothing about the others
            doubt[columns] += _MOVED * work.magnitude[rows] / np.abs(values)
        is_rounding = crossed & (work.lo - work.hi <= doubt)
        # The rounder of the two is more likely what was meant.
        meant = np.where(work.lo % 1 == 0, work.lo, work.hi)[is_rounding]
        work.lo[is_rounding] = work.hi[is_rounding] = meant
    work.stack.append(BoundSetters(work.lines, *setters))
