"""Units in which a cone program's entries, sides and costs are all about one."""

import math

import numpy as np

from cvxpy_persp.compiled.jit import entry
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints, peak
from cvxpy_persp.core.smooth import ENTROPY, INVERSE
from cvxpy_persp.engines.cone_form import ConeForm

_PASSES = 4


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

    def __init__(self, program: ConeForm, natural: Floats | None = None) -> None:
        """It may start from `natural` units of the first columns, which cost more to find."""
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
        size = peak(np.where(is_free, at_zero / self.of_node, np.clip(0.0, lo, hi)))
        if not size:
            sides = np.abs(np.append(lo, hi))
            sides = sides[(sides > 0) & (sides < math.inf)]
            size = float(np.median(sides)) if len(sides) else 1.0
        self.of_node = np.exp2(np.rint(np.log2(self.of_node * size)))  # so that no bound rounds
        curvature = max(peak(program.curvature * self.of_node**2), self._smooth_size(program))
        self.objective = max(peak(program.cost * self.of_node[:n]), curvature) or 1.0

    def _smooth_size(self, program: ConeForm) -> float:
        """The most that a smooth cost changes over one unit of its node."""
        terms = program.smooth
        reach, is_power = np.abs(terms.scale) * self.of_node[terms.node], terms.function <= INVERSE
        sizes = np.where(is_power, reach**terms.exponent, reach / (reach + np.abs(terms.shift)))
        sizes = np.where(terms.function >= ENTROPY, reach, sizes)
        return peak(terms.weight * np.maximum(terms.up, terms.down) * sizes)

    def solution(self, point: Floats) -> tuple[Floats, Floats]:
        """x and y, unscaled."""
        x, y = point[: self.n], point[self.n : self.total]
        return x * self.of_node[: self.n], y * (self.objective / self.of_node[self.n :])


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
