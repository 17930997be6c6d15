"""A mean-risk model as arrays: what the reduction produces and the numerics consume."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxpy_persp.arrays import Floats, Ints, length, peak
from cvxpy_persp.equilibration import equilibrate
from cvxpy_persp.risk import Risk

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

    def sizes_of_points(self, column_scale: Any, row_scale: Floats | None) -> tuple[float, float]:
        """Typical sizes of x / column_scale that the rows demand, and that rows and bounds permit.

        Either is 0 where the right-hand sides say nothing.
        """
        if row_scale is None:
            row_scale = 1 / np.where(self.matrix.row_peaks > 0, self.matrix.row_peaks, np.inf)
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


@dataclass(frozen=True, eq=False)
class Model:
    """With s = |r(x)|:

        minimise    offset + c'x + omega s + gamma s^2
        subject to  x in the polyhedron, and x[integer] whole
                    s <= sigma
                    s^head_power <= x[head]     if head is not None

    The head is a variable of its own that is bounded only by 0, and that no row or cost pushes up.
    """

    c: Floats
    risk: Risk
    polyhedron: Polyhedron
    integer: Ints
    omega: float = 0.0
    gamma: float = 0.0
    sigma: float = math.inf
    head: int | None = None
    head_power: int = 1
    offset: float = 0.0
    sense: float = 1.0  # -1 if the user maximises the negative of this objective

    @property
    def n(self) -> int:
        return len(self.c)

    @property
    def is_linear(self) -> bool:
        return self.omega == self.gamma == 0 and self.sigma == math.inf and self.head is None

    def has_matrices_of(self, other: "Model") -> bool:
        """Whether an engine that was built for the other model can keep its factors."""
        return self.polyhedron.matrix is other.polyhedron.matrix and self.risk is other.risk

    def penalty(self, risk: float) -> float:
        return (self.omega + self.gamma * risk) * risk

    def objective(self, x: Floats) -> float:
        """Without the offset, as everywhere in the numerics."""
        return float(self.c @ x) + self.penalty(length(self.risk.accurate_residual(x)))

    def as_user_sees(self, value: float) -> float:
        return self.sense * (value + self.offset)

    def with_bounds(self, lo: Floats, hi: Floats) -> "Model":
        return replace(self, polyhedron=replace(self.polyhedron, lo=lo, hi=hi))

    def priced(self, multiplier: float) -> "Model":
        """The Lagrangian relaxation of the constraint on the head."""
        c = self.c.copy()
        c[self.head] -= multiplier
        if self.head_power == 1:
            return replace(self, c=c, head=None, omega=self.omega + multiplier)
        return replace(self, c=c, head=None, gamma=self.gamma + multiplier)

    def size_of_points(self, column_scale: Any = 1.0, row_scale: Floats | None = None) -> float:
        """A guess at the size of an optimal x / column_scale."""
        demanded, size = self.polyhedron.sizes_of_points(column_scale, row_scale)
        if demanded:
            return demanded
        spread = peak(self.risk.column_norms * column_scale)
        if spread:
            risk = length(self.risk.offset)
            if self.gamma:
                risk += peak(self.c * column_scale) / (spread * self.gamma)
            if 0 < self.sigma < math.inf:
                risk = max(risk, self.sigma)
            if risk:
                # Beside a cost the risk may be negligible, and then overrules bounds only so far.
                least = 1e-6 * size * bool(self.c.any()) * (not self.risk.offset.any())
                return min(size, max(risk / spread, least)) if size else risk / spread
        return size or 1.0

    @cached_property
    def natural_units(self) -> Floats:
        """A usual size for each variable, which follows any change of units."""
        p, m = self.polyhedron, len(self.polyhedron.row_lo)
        csr, rows = p.matrix.csr, p.matrix.entry_rows
        entries = [(rows, csr.indices, np.abs(csr.data))]
        ranges = 1 / np.maximum(np.abs(p.lo), np.abs(p.hi)).clip(1e-300)
        ranges[ranges > 1e299] = 0.0
        is_linked = np.bincount(csr.indices, minlength=self.n) + self.risk.column_norms > 0
        # The risk and the cost count as a row each. The bounds speak for the other variables.
        for k, row in enumerate((self.risk.column_norms, np.abs(self.c), ranges * ~is_linked)):
            at = np.flatnonzero(row)
            entries.append((np.full(len(at), m + k), at, row[at]))
        row, column, size = (np.concatenate(part) for part in zip(*entries, strict=True))
        units = equilibrate(row, column, size, self.n)
        peaks = np.zeros(m)
        np.maximum.at(peaks, rows, np.abs(csr.data) * units[csr.indices])
        return units * self.size_of_points(units, 1 / np.where(peaks > 0, peaks, np.inf))

    @cached_property
    def typical_size(self) -> float:
        return self.size_of_points()
