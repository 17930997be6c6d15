"""Convex terms of single variables: kinks such as abs and pos, and their powers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxpy_persp.core.affine import Entries
from cvxpy_persp.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class ColumnCosts:
    """With d = x[column_h] - point_h, term h is

        T_h = up_h max(d, 0)^power_h + down_h max(-d, 0)^power_h,    power_h = 1 or 1.5

    The objective has weight'T. Each (row, h, share) of `shares` adds share T_h to that row of the
    polyhedron, which has no lower side. All coefficients are nonnegative. Terms are in the order of
    their columns, and then of their points.
    """

    column: Ints
    point: Floats
    up: Floats
    down: Floats
    power: Floats
    weight: Floats
    shares: Entries

    @property
    def count(self) -> int:
        return len(self.column)

    @cached_property
    def is_kink(self) -> np.ndarray:
        return np.asarray(self.power == 1)

    def taken(self, terms: Ints) -> "ColumnCosts":
        """These terms, in this order."""
        place = np.full(self.count, -1)
        place[terms] = np.arange(len(terms))
        row, term, share = self.shares
        kept = place[term] >= 0
        parts = (self.point, self.up, self.down, self.power, self.weight)
        point, up, down, power, weight = (part[terms] for part in parts)
        shares = row[kept], place[term[kept]], share[kept]
        return ColumnCosts(self.column[terms], point, up, down, power, weight, shares)

    def sorted(self) -> "ColumnCosts":
        return self.taken(np.lexsort((self.point, self.column)))

    def values(self, x: Floats) -> Floats:
        d = x[self.column] - self.point
        return np.where(d > 0, self.up, self.down) * self._raised(np.abs(d))

    def magnitudes(self, size: Floats) -> Floats:
        """Each term's value if x and its point added up."""
        reach = size[self.column] + np.abs(self.point)
        return np.maximum(self.up, self.down) * self._raised(reach)

    def slopes(self, x: Floats) -> Floats:
        """Each term's derivative, and 0 at its point."""
        d = x[self.column] - self.point
        slopes = np.where(d > 0, self.up, self.down) * np.sign(d)
        if self.is_kink.all():
            return slopes
        return np.where(self.is_kink, slopes, 1.5 * slopes * np.sqrt(np.abs(d)))

    def _raised(self, size: Floats) -> Floats:
        return size if self.is_kink.all() else np.where(self.is_kink, size, size * np.sqrt(size))

    def cost(self, x: Floats) -> float:
        return float(self.weight @ self.values(x)) if self.count else 0.0

    def in_rows(self, terms: Floats, m: int) -> Floats:
        row, term, share = self.shares
        return np.bincount(row, share * terms[term], m).astype(float, copy=False)

    def prices(self, y: Floats) -> Floats:
        """Each term's weight in the Lagrangian."""
        row, term, share = self.shares
        return self.weight + np.bincount(term, share * np.maximum(y[row], 0.0), self.count)

    def subgradient(
        self, x: Floats, y: Floats, wanted: Floats, lo: Floats, hi: Floats
    ) -> tuple[Floats, Floats]:
        """A slope v_h for each priced term, so that a column's add up to as near `wanted` as helps.

        Also Fenchel's gap T(x) + T*(v) - v d of each, which is 0 for a true subgradient.
        """
        n, j, prices = len(x), self.column, self.prices(y)
        slopes, d = prices * self.slopes(x), x[j] - self.point
        need = (wanted - np.bincount(j, slopes, n))[j]
        sign = np.where(need > 0, 1.0, -1.0)
        steepest = prices * np.where(need > 0, self.up, self.down)
        to_bound = np.where(need > 0, hi[j] - x[j], x[j] - lo[j])
        # Kinks between x and its bound take what they can, the nearest first.
        room = np.where(self.is_kink & (np.abs(d) <= to_bound), steepest - sign * slopes, 0.0)
        nearer = np.where(need > 0, _sums_before(room, j), _sums_before(room[::-1], j[::-1])[::-1])
        taken = np.clip(np.abs(need) - nearer, 0.0, room)
        change, gaps = sign * taken, taken * np.abs(d)
        if self.is_kink.all():
            return slopes + change, gaps

        # Or a power takes it all, where that loses less. The conjugate of a d^1.5 is 4v^3 / 27a^2.
        v = slopes + need
        a = prices * np.where(v > 0, self.up, self.down)
        conjugates = 4 / 27 * np.abs(v) * (v / np.maximum(a, 1e-100)) ** 2
        curved_gaps = np.abs(prices * self.values(x) + conjugates - v * d)
        left = np.maximum(np.abs(need) - np.bincount(j, room, n)[j], 0.0)
        loss = np.bincount(j, gaps, n)[j] + left * np.minimum(to_bound, 1e100)
        better = np.flatnonzero(~self.is_kink & (a > 0) & (curved_gaps < loss))
        taker = np.full(n, -1)
        taker[j[better]] = better
        is_taker, is_kinked = taker[j] == np.arange(self.count), taker[j] < 0
        gaps = np.where(is_taker, curved_gaps, gaps * is_kinked)
        return np.where(is_taker, v, slopes + change * is_kinked), gaps


def _sums_before(values: Floats, group: Ints) -> Floats:
    """Running sums within each run of one group. By doubling, so that no run rounds another."""
    sums, shift = np.zeros(len(values)), 1
    sums[1:] = values[:-1] * (group[1:] == group[:-1])
    while (same := group[shift:] == group[:-shift]).any():
        sums[shift:] += sums[:-shift] * same
        shift *= 2
    return sums


_NONE, _NO_INDEX = np.zeros(0), np.zeros(0, np.int64)
NO_COSTS = ColumnCosts(_NO_INDEX, _NONE, _NONE, _NONE, _NONE, _NONE, (_NO_INDEX, _NO_INDEX, _NONE))
