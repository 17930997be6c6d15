"""Finds the columns that stand for a kink of another, as in e >= |x - a|, and substitutes them.

Such a column and its rows become a hinge, max(x, a), which the envelope of x takes in.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.model import Model


@dataclass(frozen=True, eq=False)
class Hinges:
    """At an optimum, x[epigraph] may be  base + slope x[column] + jump max(x[column], kink)."""

    epigraph: Ints
    column: Ints
    kink: Floats
    base: Floats
    slope: Floats
    jump: Floats
    is_own_row: Flags

    def substitution(self, n: int) -> tuple[Any, Floats]:
        """The model's variables, as an affine map of themselves and then of the hinges."""
        others, count = np.setdiff1d(np.arange(n), self.epigraph), len(self.epigraph)
        rows = np.concatenate([others, self.epigraph, self.epigraph])
        columns = np.concatenate([others, self.column, n + np.arange(count)])
        values = np.concatenate([np.ones(len(others)), self.slope, self.jump])
        matrix = sp.csr_array((values, (rows, columns)), shape=(n, n + count))
        return matrix, np.bincount(self.epigraph, self.base, n).astype(float)


def find_hinges(model: Model) -> Hinges:
    """Each lies above two lines in one column of the risk, and nothing else pushes it up."""
    p, n = model.polyhedron, model.n
    csr, rows = p.matrix.csr, p.matrix.entry_rows
    columns, values = csr.indices, csr.data
    is_continuous, in_risk = (
        np.bincount(model.integer, minlength=n) == 0,
        model.risk.column_norms > 0,
    )
    suits = is_continuous & ~in_risk & (p.hi == np.inf) & (model.c >= 0)
    floor = np.where(values > 0, p.row_lo[rows], p.row_hi[rows])
    ceiling = np.where(values > 0, p.row_hi[rows], p.row_lo[rows])
    lifts = np.flatnonzero(np.isfinite(floor) & suits[columns])
    other = np.minimum(2 * csr.indptr[rows[lifts]] + 1 - lifts, len(columns) - 1)
    is_line = (np.diff(csr.indptr)[rows[lifts]] == 2) & np.isinf(ceiling[lifts])
    is_line &= (is_continuous & in_risk)[columns[other]]
    e, partner = columns[lifts], np.zeros(n, np.int64)
    partner[e] = columns[other]
    suits[e[~is_line | (partner[e] != columns[other])]] = False
    count = np.bincount(e, minlength=n)
    suits &= (count == 2) | ((count == 1) & np.isfinite(p.lo))

    # Lines by their heights at 0 and their slopes. A bound of the epigraph is a level line.
    order = np.flatnonzero(suits[e])[np.argsort(e[suits[e]], kind="stable")]
    lifts, other, epigraph = lifts[order], other[order], np.flatnonzero(suits)
    lines = np.array([floor[lifts], -values[other]]) / values[lifts]
    first = np.searchsorted(e[order], epigraph)
    level = np.array([p.lo[epigraph], np.zeros(len(epigraph))])
    one = lines[:, first]
    two = np.where(count[epigraph] == 2, lines[:, first + count[epigraph] - 1], level)
    left, right = np.where(one[1] < two[1], [one, two], [two, one])
    jump = right[1] - left[1]
    kink = (left[0] - right[0]) / np.where(jump > 0, jump, 1.0)
    lowest = left[0] + left[1] * kink + tolerances.ROUNDING * np.abs(left[0])
    is_bound_idle = (left[1] * right[1] <= 0) & (lowest >= level[0])
    kept = (jump > 0) & (is_bound_idle | np.isinf(level[0]))
    is_own_row = np.zeros(csr.shape[0], bool)
    is_own_row[rows[lifts[np.isin(e[order], epigraph[kept])]]] = True
    parts = (epigraph, partner[epigraph], kink, left[0] - jump * kink, left[1], jump)
    return Hinges(*(part[kept] for part in parts), is_own_row)  # type: ignore[call-arg]
