"""Units in which a cone program's entries, sides and costs are all about one."""

import math

import numpy as np

from cvxpy_persp.compiled.jit import entry
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Flags, Floats, Ints, peak
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.smooth import ENTROPY, EXP, INVERSE, LOG, POWER
from cvxpy_persp.engines.cone_form import IN_OBJECTIVE, ConeForm

_PASSES = 4
_FAR = 20.0  # a logarithm beyond this belongs to a limit that cannot bind


class Units(Record):
    of_node: Floats  # columns, then rows
    objective: float
    n: int
    total: int
    entries: int
    row: Ints
    column: Ints
    value: Floats
    group: Ints  # the rows of a cone share the unit of its head
    peaks: Floats
    exponents: Floats  # by smooth term: the argument at which an exponential starts

    def __init__(self, program: ConeForm, natural: Floats | None = None) -> None:
        """It may start from `natural` units of the columns, which cost more to find."""
        super().__init__()
        self.n, self.total = n, total = len(program.cost), len(program.lo)
        self.row, self.column, self.value = program.entries
        self.entries, self.group = len(self.row), np.arange(total)
        heads = program.cone_row[program.cone_start[:-1]]
        self.group[n + program.cone_row] = n + np.repeat(heads, np.diff(program.cone_start))
        self.of_node, self.peaks = np.ones((2, total))
        if natural is not None:
            self.of_node[: len(natural)] = natural
        _equilibrate(self, natural is not None)

        # One factor for all, from what the constraints ask of x = 0, or else from what they allow.
        at_zero = np.append(np.zeros(n), program.h)
        lo, hi = (program.lo - at_zero) / self.of_node, (program.hi - at_zero) / self.of_node
        is_free = np.isinf(lo) & np.isinf(hi)
        asked = np.where(is_free, at_zero / self.of_node, np.clip(0.0, lo, hi))
        is_unitless = _unitless(program)
        if not (size := peak(asked[~is_unitless])):
            sides = np.abs(np.append(lo[~is_unitless], hi[~is_unitless]))
            sides = sides[(sides > 0) & (sides < math.inf)]
            size = float(np.median(sides)) if len(sides) else self._of_arguments(program, at_zero)
        self.of_node = np.exp2(np.rint(np.log2(self.of_node * size)))  # so that no bound rounds
        self.exponents = _first_exponents(program)
        changes, rows = self._changes(program), program.smooth.row
        in_objective = changes[rows == IN_OBJECTIVE]
        if len(at := np.unique(rows[(rows != IN_OBJECTIVE) & (changes > 0)])):
            of_terms = np.sqrt(sums(rows + 1, changes**2, 0))[at + 1]
            of_entries = self.of_node[n + at] * np.isin(at, self.row)
            self.of_node[n + at] = np.maximum(of_entries, of_terms)
        curvature = max(peak(program.curvature * self.of_node**2), peak(in_objective))
        self.objective = max(peak(program.cost * self.of_node[:n]), curvature) or 1.0

    def _of_arguments(self, program: ConeForm, at_zero: Floats) -> float:
        """The size at which the typical argument of a smooth term is its constant, or else one.

        A row  h - sum w log(r) <= 0  asks for  r = exp(h / sum w).
        """
        terms, is_own = program.smooth, program.smooth.function > POWER
        weights = sums(terms.row + 1, terms.weight * (terms.function == LOG), 1)[terms.row + 1]
        is_asked = (terms.row != IN_OBJECTIVE) & (weights > 0)
        constants = np.where(is_asked, (at_zero - program.hi)[self.n + terms.row], 0.0)
        logarithm = constants / np.where(is_asked, weights, 1.0)
        sizes = np.abs(terms.shift + terms.scale * at_zero[terms.node])
        sizes = np.where(sizes > 0, sizes, np.exp(np.clip(logarithm, -_FAR, _FAR)))
        sizes /= np.abs(terms.scale * self.of_node[terms.node])
        return float(np.median(sizes[is_own])) if is_own.any() else 1.0

    def _changes(self, program: ConeForm) -> Floats:
        """Of each smooth term, over one unit of its node."""
        terms = program.smooth
        reach, is_power = np.abs(terms.scale) * self.of_node[terms.node], terms.function <= INVERSE
        sizes = np.where(is_power, reach**terms.exponent, reach / (reach + np.abs(terms.shift)))
        sizes = np.where(terms.function >= ENTROPY, reach * np.exp(self.exponents), sizes)
        sizes[terms.divided] = reach[terms.divided]
        return np.asarray(terms.weight * np.maximum(terms.up, terms.down) * sizes)


@np.errstate(invalid="ignore")
def _first_exponents(program: ConeForm) -> Floats:
    """Zero, or the nearest that the columns' bounds allow."""
    terms, n = program.smooth, len(program.cost)
    if not (is_exponential := terms.function == EXP).any():
        return np.zeros(len(terms.node))
    of_rows = Affine(program.h, *program.entries).ranges(program.lo[:n], program.hi[:n])
    ends = np.append([program.lo[:n], program.hi[:n]], of_rows, axis=1)[:, terms.node]
    least, most = np.sort(terms.shift + terms.scale * ends, axis=0)
    return np.where(is_exponential, np.nan_to_num(np.clip(0.0, least, most)).clip(0, _FAR), 0.0)


def _unitless(program: ConeForm) -> Flags:
    """The nodes whose constants say nothing of the size of x: those of and on smooth terms."""
    (row, column, _), n, terms = program.entries, len(program.cost), program.smooth
    is_unitless, is_own = np.zeros(len(program.lo), bool), terms.function > POWER
    is_unitless[terms.node[is_own & (terms.node >= n)]] = True
    if len(limited := terms.row[is_own & (terms.row >= 0)]):
        is_unitless[n + limited] = True
        alone = limited[np.bincount(row, minlength=len(is_unitless))[limited] == 1]  # f(r) <= t
        is_unitless[n + row[np.isin(column, column[np.isin(row, alone)])]] = True
    return is_unitless


@entry
def _equilibrate(u: Units, rows_first: bool) -> None:
    """Ruiz's method: each pass divides every row and column by the root of its largest entry."""
    for count in range(_PASSES):
        for i in range(u.total):
            u.peaks[i] = 0.0
        for at in range(u.entries):
            i, j = u.group[u.n + u.row[at]], u.column[at]
            size = abs(u.value[at]) * u.of_node[j] / u.of_node[i]
            u.peaks[i], u.peaks[j] = max(u.peaks[i], size), max(u.peaks[j], size)
        for i in range(u.total):
            largest = u.peaks[u.group[i]]
            if rows_first and count == 0:
                largest = largest * largest if i >= u.n else 1.0
            if largest > 0.0:
                u.of_node[i] *= math.sqrt(largest) if i >= u.n else 1.0 / math.sqrt(largest)
