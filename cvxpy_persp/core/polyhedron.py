"""Linear rows and bounds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Floats, Ints, peak

_IMPLICATION_ROUNDS = 3


class RowMatrix:
    """A sparse matrix A, with the derived forms that every solve needs."""

    def __init__(self, csr: Any) -> None:
        self.csr = csr

    @cached_property
    def transposed(self) -> Any:
        return self.csr.T.tocsr()

    @cached_property
    def magnitudes(self) -> Any:
        return abs(self.csr)

    @cached_property
    def transposed_magnitudes(self) -> Any:
        return abs(self.transposed)

    @cached_property
    def entry_rows(self) -> Ints:
        return np.repeat(np.arange(self.csr.shape[0]), np.diff(self.csr.indptr))

    @cached_property
    def row_peaks(self) -> Floats:
        peaks = np.zeros(self.csr.shape[0])
        np.maximum.at(peaks, self.entry_rows, np.abs(self.csr.data))
        return peaks


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """row_lo <= Ax <= row_hi and lo <= x <= hi"""

    matrix: RowMatrix
    row_lo: Floats
    row_hi: Floats
    lo: Floats
    hi: Floats

    def with_rows(self, inequalities: Affine) -> "Polyhedron":
        """With further rows, which are at most zero."""
        further = inequalities.matrix(len(self.lo))
        further.eliminate_zeros()
        matrix = RowMatrix(sp.vstack([self.matrix.csr, further], format="csr"))
        row_lo = np.append(self.row_lo, np.full(inequalities.size, -np.inf))
        row_hi = np.append(self.row_hi, 0.0 - inequalities.offset)
        return Polyhedron(matrix, row_lo, row_hi, self.lo, self.hi)

    def recession_cone(self) -> "Polyhedron":
        sides = (self.row_lo, self.row_hi, self.lo, self.hi)
        return Polyhedron(self.matrix, *(np.where(np.isfinite(s), 0.0, s) for s in sides))

    def tightened(self, lo: Floats, hi: Floats) -> tuple[Floats, Floats]:
        """The box, cut to what each row leaves for each of its variables."""
        rows, columns = self.matrix.entry_rows, self.matrix.csr.indices
        lo, hi = lo.copy(), hi.copy()
        for sign, side in ((1.0, self.row_hi), (-1.0, -self.row_lo)):
            values = sign * self.matrix.csr.data
            least = values * np.where(values > 0, lo[columns], hi[columns])
            endless = np.isinf(least)
            least[endless] = 0.0
            others = np.bincount(rows, least, len(side))[rows] - least
            usable = np.bincount(rows, endless, len(side))[rows] == endless
            margin = 1e-12 * np.bincount(rows, np.abs(least), len(side))[rows]
            limit = (side[rows] - others + margin) / values
            np.minimum.at(hi, columns[usable & (values > 0)], limit[usable & (values > 0)])
            np.maximum.at(lo, columns[usable & (values < 0)], limit[usable & (values < 0)])
        return lo, hi

    @cached_property
    def implied_box(self) -> tuple[Floats, Floats]:
        lo, hi = self.lo, self.hi
        for _ in range(_IMPLICATION_ROUNDS):
            lo, hi = self.tightened(lo, hi)
        return lo, hi

    @cached_property
    def plain_sizes(self) -> tuple[float, float]:
        """`sizes_of_points` of the columns as they are."""
        peaks = self.matrix.row_peaks
        return self.sizes_of_points(1.0, 1 / np.where(peaks > 0, peaks, np.inf))

    def sizes_of_points(self, column_scale: Any, row_scale: Floats) -> tuple[float, float]:
        """Typical sizes of x / column_scale that the rows demand, and that rows and bounds permit.

        Either is 0 where the right-hand sides say nothing.
        """
        demands = np.maximum(np.maximum(self.row_lo, -self.row_hi), 0) * row_scale
        sides = np.abs(np.concatenate([self.row_lo, self.row_hi, self.lo, self.hi]))
        scales = np.broadcast_to(1 / column_scale, self.lo.shape)
        sides = np.where(sides < np.inf, sides, 0)
        sides *= np.concatenate([row_scale, row_scale, scales, scales])
        # Data often has 1e-16 where 0 is meant, and 1e12 where infinity is.
        noise = 1e-12 * max(peak(demands), min(peak(sides), 1.0))
        return _median_above(demands, noise), _median_above(sides, noise)


def _median_above(sizes: Floats, noise: float) -> float:
    sizes = np.sort(sizes[sizes > noise])
    return float(sizes[(len(sizes) - 1) // 2]) if len(sizes) else 0.0
