"""Rows as a polyhedron: those with one entry become bounds, and those with none are dropped."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.affine import Entries
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix

_INFINITE = 1e20  # as other solvers read it
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class RowMap:
    """Where each row went, so that its multiplier can come back."""

    count: int
    kept: Ints
    # For the lower and the upper bounds: (column, row, coefficient) of each that a row set.
    setters: tuple[Entries, Entries]

    def multipliers(self, y: Floats, z: Floats) -> Floats:
        result = np.zeros(self.count)
        result[self.kept] = y
        for (column, row, value), part in zip(self.setters, (np.minimum, np.maximum), strict=True):
            result[row] += part(z[column], 0.0) / value
        return result


def build_polyhedron(
    entries: Entries,
    offset: Floats,
    is_equality: Flags,
    bounds: tuple[Floats, Floats],
    previous: RowMatrix | None,
) -> tuple[Polyhedron, RowMap]:
    """`previous` is used again if it is equal, which lets an engine keep its factors."""
    row, column, value = entries
    if not value.all():
        row, column, value = (part[value != 0] for part in entries)
    hi = np.where(np.abs(offset) < _INFINITE, -offset, np.copysign(np.inf, -offset))
    lo = np.where(is_equality, hi, -np.inf)
    counts = np.bincount(row, minlength=len(offset))
    vacuous = (hi == np.inf) & ~is_equality
    vacuous |= (counts == 0) & (lo <= _ROUNDING) & (hi >= -_ROUNDING)
    impossible = np.isinf(hi) & ~vacuous
    lo[impossible], hi[impossible] = 1.0, 0.0
    is_kept = ((counts != 1) | impossible) & ~vacuous
    kept = np.flatnonzero(is_kept)

    in_kept = is_kept[row]
    single = ~in_kept & ~vacuous[row]
    r, j, a = row[single], column[single], value[single]
    sides, setters = [], []
    for bound, is_upper in zip(bounds, (False, True), strict=True):
        implied = np.where((a > 0) == is_upper, hi[r], lo[r]) / a
        side = np.where(np.abs(bound) < _INFINITE, bound, np.inf if is_upper else -np.inf)
        (np.minimum if is_upper else np.maximum).at(side, j, implied)
        setter = np.full(len(side), -1)
        tight = np.flatnonzero((implied == side[j]) & np.isfinite(implied))
        setter[j[tight]] = tight
        chosen = setter[setter >= 0]
        sides.append(side)
        setters.append((j[chosen], r[chosen], a[chosen]))
    barely_crossed = (sides[0] > sides[1]) & (sides[0] - sides[1] <= _ROUNDING * np.abs(sides[1]))
    sides[0][barely_crossed] = sides[1][barely_crossed]

    places = ((np.cumsum(is_kept) - 1)[row[in_kept]], column[in_kept])
    csr = sp.csr_array((value[in_kept], places), shape=(len(kept), len(sides[0])))
    csr.eliminate_zeros()
    matrix = previous if previous and _equal(previous.csr, csr) else RowMatrix(csr)
    polyhedron = Polyhedron(matrix, lo[kept], hi[kept], sides[0], sides[1])
    return polyhedron, RowMap(len(offset), kept, (setters[0], setters[1]))


def _equal(a: sp.csr_array, b: sp.csr_array) -> bool:
    parts = ("shape", "indptr", "indices", "data")
    return all(np.array_equal(getattr(a, part), getattr(b, part)) for part in parts)
