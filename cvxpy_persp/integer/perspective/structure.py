"""The part that each of a model's variables and rows plays in the perspective relaxation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.integer import tightening
from cvxpy_persp.integer.perspective.hinges import Hinges, find_hinges
from cvxpy_persp.integer.perspective.on_off import OnOff, find_on_off

MAX_ROWS = 250  # each may add a column to a dense factor
MAX_COUNTS = 40  # that are priced; the others are left to propagation and branching
_MAX_ENTRIES = 2e7  # of the dense matrix
_LIGHT = 0.05  # binaries with this share of a row's range hardly move it, as fees in a budget


@dataclass(frozen=True, eq=False)
class Structure:
    """With the epigraphs substituted. The matrix and the cost go on to the hinges.

    A row of columns is met by an augmented Lagrangian. A count, which has hinges in it or mostly
    binaries, is met by its price alone.
    """

    model: Model
    lo: Floats  # implied
    hi: Floats
    on_off: OnOff
    hinges: Hinges
    matrix: Any
    row_lo: Floats
    row_hi: Floats
    cost: Floats
    constant: float
    rows: Ints
    counts: Ints  # those with more than binaries first, and then the longest

    @classmethod
    def of(cls, model: Model) -> "Structure | None":
        """None unless the model has one risk, and few rows beside those of single columns."""
        if model.risks.count > 1 or model.risks.has_heads or model.is_linear or model.costs.count:
            return None
        p, n, (lo, hi) = model.polyhedron, model.n, tightening.implied_bounds(model)
        if (lo > hi).any():
            return None
        on_off, hinges = find_on_off(model, lo, hi), find_hinges(model)
        substitution, base = hinges.substitution(n)
        matrix, taken = p.matrix.csr @ substitution, p.matrix.csr @ base
        matrix.eliminate_zeros()
        is_binary = np.bincount(on_off.binaries, minlength=matrix.shape[1]) > 0
        is_hinge = np.arange(matrix.shape[1]) >= n
        reach = np.where(hi - lo < np.inf, hi - lo, model.typical_size)
        size = abs(matrix)
        binaries, columns = size @ is_binary, size[:, :n] @ (reach * ~is_binary[:n])
        is_count = (size @ is_hinge > 0) | (binaries > _LIGHT * columns)
        matters = ~(on_off.is_link_row | hinges.is_own_row) & np.isfinite([p.row_lo, p.row_hi]).any(
            0
        )
        lengths, is_mixed = np.diff(matrix.indptr), size @ ~is_binary > 0
        rows = np.flatnonzero(matters & ~is_count & is_mixed)
        counts = np.flatnonzero(matters & is_count)
        entries = (model.risk.coupling_rows + len(rows)) * (n - len(on_off.binaries))
        if len(rows) > MAX_ROWS or entries > _MAX_ENTRIES or is_mixed[counts].sum() >= MAX_COUNTS:
            return None
        counts = counts[np.lexsort((-lengths[counts], ~is_mixed[counts]))]
        sides, cost = (p.row_lo - taken, p.row_hi - taken), model.c @ substitution
        return cls(
            model, lo, hi, on_off, hinges, matrix, *sides, cost, float(model.c @ base), rows, counts
        )

    @property
    def whole(self) -> Ints:
        """The integer variables that turn nothing on. They may be on-off themselves."""
        return np.setdiff1d(self.model.integer, self.on_off.binaries)

    @property
    def columns(self) -> Ints:
        """The variables that stay in the relaxation."""
        gone = np.append(self.on_off.binaries, self.hinges.epigraph)
        return np.setdiff1d(np.arange(self.model.n), gone)

    def most_linear(self) -> float:
        """The linear cost is no higher at any point whose epigraphs are as low as they may be."""
        lo, hi = (
            np.append(end, np.maximum(end[self.hinges.column], self.hinges.kink))
            for end in (self.lo, self.hi)
        )
        has_cost = self.cost != 0
        return self.constant + float(
            self.cost[has_cost] @ np.where(self.cost > 0, hi, lo)[has_cost]
        )

    def exclusive_pairs(self) -> Ints:
        """Of columns that rest at 0, whose binaries a row forbids to be on together."""
        on_off, csr = self.on_off, self.matrix[self.counts]
        is_plain = (on_off.off == 0) & ~on_off.is_reversed
        is_plain &= (on_off.binary[:, 0] == on_off.binary[:, 1]) | (on_off.binary.min(axis=1) < 0)
        column = np.full(csr.shape[1], -1)
        column[on_off.binary[is_plain].max(axis=1, initial=-1)] = on_off.column[is_plain]
        short = np.flatnonzero(np.diff(csr.indptr) == 2)
        at = csr.indptr[short, None] + np.arange(2)
        both, rows = csr.data[at].sum(axis=1), self.counts[short]
        is_forbidden = np.maximum(both - self.row_hi[rows], self.row_lo[rows] - both) > 0.1 * abs(
            both
        )
        pairs = column[csr.indices[at]]
        return np.asarray(pairs[is_forbidden & (pairs >= 0).all(axis=1)])
