"""How each kind of scenario enters a summary, and gets its values and multipliers back.

`values` are those of the tall program's lines at a point of the core, with a zero for line NONE.
"""

import math

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.affine import Affine, total
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.groups import sums
from cvxpy_persp.solver.scenarios.structure import NONE, Kinks, Structure
from cvxpy_persp.solver.scenarios.summary import Summary

_PROBED, _MOSTLY_DISTINCT = 4000, 0.9  # lengths that are compared, to tell whether scenarios repeat


class Family:
    has_band = True  # one with no kink in its slope needs none: its summaries are Newton's method

    def __init__(self, tall: Structure, lengths: Floats) -> None:
        """`lengths` are those of the gradients of the excesses."""
        self._tall, self._lengths, self.count = tall, lengths + tolerances.TINY, len(lengths)
        self.is_above, self.in_band = np.zeros((2, self.count), bool)
        self.thinning = 1.0  # each scenario in the band stands for so many

    def distances(self, values: Floats) -> Floats:
        """From the kinks."""
        return np.asarray(np.abs(self.excess(values)) / self._lengths)

    def take_sides(self, values: Floats) -> None:
        self.is_above = self.excess(values) >= 0

    def centre(
        self, values: Floats, width: float, thinning: float, rng: np.random.Generator
    ) -> None:
        """Take the sides there. The band is drawn from those that are nearest to their kinks."""
        self.take_sides(values)
        count, self.in_band[:] = int(min(width, self.count)), False
        if self.has_band and count:
            nearest = np.argpartition(self.distances(values), count - 1)[:count]
            drawn = rng.choice(nearest, math.ceil(count / thinning), replace=False)
            self.in_band[drawn], self.thinning = True, count / len(drawn)

    def take_in(self, misplaced: Flags, values: Floats) -> None:
        if self.has_band:
            self.in_band |= misplaced
        else:
            self.take_sides(values)

    def crossed(self, values: Floats, noise: float) -> Flags:
        """Those that are no longer on the side that they took."""
        excess = self.excess(values)
        return np.asarray(np.where(self.is_above, -excess, excess) > noise * self._lengths)

    def excess(self, values: Floats) -> Floats:
        """It is zero at the kink."""
        raise NotImplementedError

    def summarise(self, summary: Summary) -> None:
        raise NotImplementedError

    def fill(self, values: Floats, x: Floats) -> None:
        """The scenarios' own variables, if they have any."""

    def price(self, summary: Summary, values: Floats, y: Floats) -> None:
        """The multipliers of those lines that the summary lacks. y has those of the sums."""


def families_of(tall: Structure) -> list[Family]:
    found, is_squared = list[Family](), tall.squared.line[tall.kinks.column] != NONE
    for kind, at in ((Summed, ~is_squared), (Squares, is_squared)):
        if at.any():
            found.append(kind(tall, tall.kinks if at.all() else tall.kinks.taken(at)))
    if len(tall.hubers.line):
        found.append(Hubers(tall))
    return [*found, Limits(tall, tall.lengths[tall.rows])] if len(tall.rows) else found


class _Pieces(Family):
    def __init__(self, tall: Structure, kinks: Kinks) -> None:
        super().__init__(tall, kinks.lengths(tall.lengths))
        self._kinks = kinks

    def _pieces(self, values: Floats) -> Floats:
        return np.asarray(self._kinks.slope * values[self._kinks.line] + self._kinks.constant)

    def excess(self, values: Floats) -> Floats:
        return np.asarray(np.subtract(*self._pieces(values)))

    def fill(self, values: Floats, x: Floats) -> None:
        x[self._kinks.column] = self._pieces(values).max(axis=0)

    def distinct(self) -> tuple[Ints, Ints]:
        """One of each set that agrees at two random points, and the set of each scenario."""
        each, rng = np.arange(self.count), np.random.default_rng(0)
        some = self._lengths[rng.permutation(self.count)[:_PROBED]]
        if len(np.unique(some.astype(np.float32))) > _MOSTLY_DISTINCT * len(some):
            return each, each
        points = rng.normal(size=(2, len(self._tall.core)))
        marks = np.array(
            [[1, np.pi] @ self._pieces(np.append(self._tall.lines.at(x), 0)) for x in points]
        )
        order = marks[0].argsort()
        sizes = tolerances.ROUNDING * (self._lengths + np.abs(marks))[:, order[1:]]
        is_new = np.append(True, (np.abs(np.diff(marks[:, order])) > sizes).any(axis=0))
        if is_new.all():
            return each, each
        each[order] = np.cumsum(is_new) - 1
        return order[is_new], each

    def share_out(self, prices: Floats, of_first: Floats, y: Floats) -> None:
        column, line, slope, _ = self._kinks
        np.add.at(y, line[0], slope[0] * of_first)
        # A plus and a minus share one equation, and each one's bound answers for both.
        of_first = np.where(self._tall.program.is_term[column], of_first, y[line[0]] / slope[0])
        np.add.at(y, line[1], slope[1] * (prices - of_first))


class Summed(_Pieces):
    """t = second + max(first - second, 0),  in sums.

    Those on one side share one kink, of their weighted mean. By convexity that is a relaxation,
    which is exact while none of them has crossed.
    """

    def __init__(self, tall: Structure, kinks: Kinks) -> None:
        weights = tall.weights[:, kinks.column]
        is_used, self._each = np.diff(weights.indptr) > 0, _Pieces(tall, kinks)
        self._sums, self._weights_of_each = tall.sums[is_used], weights[is_used]
        # Scenarios that were drawn more than once, as in a bootstrap, count as one.
        first, self._distinct = self._each.distinct()
        own = self._weights_of_each
        parts = own.data, self._distinct[own.indices], own.indptr
        self._weights = sp.csr_array(parts, (own.shape[0], len(first)))
        is_all = len(first) == len(self._distinct)
        super().__init__(tall, kinks if is_all else kinks.taken(first))

    def fill(self, values: Floats, x: Floats) -> None:
        self._each.fill(values, x)

    def _arguments(self, at: Ints) -> Affine:
        (first, second), slope = self._kinks.line[:, at], self._kinks.slope[:, at]
        is_one_line, lines = first == second, self._tall.lines
        parts = [lines.taken(first).scaled(slope[0] - is_one_line * slope[1])]
        parts.append(lines.taken(np.where(is_one_line, NONE, second)).scaled(-slope[1]))
        return total([*parts, Affine.constant(np.subtract(*self._kinks.constant[:, at]))])

    def _combined(self, weights: Floats, means: Floats) -> Affine:
        """The sum of the second pieces at these weights, and these means of the arguments."""
        (line, slope, constant), size = self._kinks[1:], self._tall.lines.size
        mixes = np.zeros((1 + len(means), size + 1))
        for mix, mean in zip(mixes[1:], means, strict=True):
            np.add.at(mix, line[0], mean * slope[0])
        for mix, own in zip(mixes, [weights, *-means] * bool(slope[1].any()), strict=False):
            np.add.at(mix, line[1], own * slope[1])
        constants = np.append(weights @ constant[1], means @ (constant[0] - constant[1]))
        rows = self._tall.lines.combined(mixes[:, :-1], len(self._tall.core))
        return total([rows, Affine.constant(constants)])

    def summarise(self, summary: Summary) -> None:
        self._band = np.flatnonzero(self.in_band)
        self._columns, self._globs = summary.add_kinks(self._arguments(self._band)), []
        sides = np.array([self.is_above, ~self.is_above]) & ~self.in_band
        for k, line in enumerate(self._sums.tolist()):
            weights = self._weights[[k]].toarray()[0]
            means = sides * weights
            masses = means.sum(axis=1)
            means, masses = means[masses > 0] / masses[masses > 0, None], masses[masses > 0]
            if self.thinning > 1:  # the slope at the centre, less what the band's kinks have of it
                slopes = weights * self.is_above * (1 - self.thinning * self.in_band)
                rows, globs = self._combined(weights, slopes[None]), self._columns[:0]
                summary.add(line, rows.taken(np.ones(1, np.int64)))
                masses = masses[:0]
            else:
                rows = self._combined(weights, means)
                globs = summary.add_kinks(rows.taken(1 + np.arange(len(means))))
            kinks = Affine.of_columns(np.append(self._columns, globs))
            kinks = kinks.scaled(np.append(self.thinning * weights[self._band], masses))
            summary.add(line, kinks.merged(np.zeros(kinks.size, np.int64), 1))
            summary.add(line, rows.taken(np.zeros(1, np.int64)))
            self._globs.append((globs, means))

    def price(self, summary: Summary, values: Floats, y: Floats) -> None:
        of_first = np.zeros(self.count)
        of_first[self._band] = summary.of_kinks(self._columns)
        for globs, means in self._globs:
            of_first += summary.of_kinks(globs) @ means
        prices = y[self._sums] @ self._weights
        # Where one piece is plainly the larger, the other's multiplier is exactly zero.
        is_whole = np.abs(prices - of_first) <= tolerances.ROUNDING * prices
        shares = np.where(is_whole, 1.0, of_first / (prices + tolerances.TINY))[self._distinct]
        prices = y[self._sums] @ self._weights_of_each
        self._each.share_out(prices, shares * prices, y)


class Squares(_Pieces):
    """The square of the larger piece, as in a semivariance."""

    has_band = False

    def summarise(self, summary: Summary) -> None:
        kinks, squared = self._kinks, self._tall.squared
        line = np.where(self.is_above, kinks.line[0], kinks.line[1])
        slope = np.where(self.is_above, kinks.slope[0], kinks.slope[1])
        # A variable's second piece is zero, even where it is written as a row.
        counts = self.is_above | self._tall.program.is_term[kinks.column]
        weights = squared.weight[kinks.column] * slope**2 * counts
        summary.add_squares(squared.sink[kinks.column], line, weights)

    def price(self, summary: Summary, values: Floats, y: Floats) -> None:
        squared, at = self._tall.squared, self._kinks.column
        prices = summary.of_squares(squared.sink[at]) * squared.weight[at]
        prices *= self._pieces(values).max(axis=0)
        y[squared.line[at]] = prices / squared.coefficient[at]
        self.share_out(prices, prices * (self.excess(values) > 0), y)


class Hubers(Family):
    """Of its line r, it is  A r^2  up to the knee B / 2A,  and then  B |r| - B^2 / 4A."""

    has_band = False

    def __init__(self, tall: Structure) -> None:
        self._own = own = tall.hubers
        self._sink, self._square = (
            tall.squared.sink[own.inside],
            tall.squared.weight[own.inside] / own.a**2,
        )
        self._knee = own.steepness / (2 * self._square)
        super().__init__(tall, tall.lengths[own.line])

    def excess(self, values: Floats) -> Floats:
        return np.asarray(np.abs(values[self._own.line]) - self._knee)

    def take_sides(self, values: Floats) -> None:
        super().take_sides(values)
        self._sign = np.sign(values[self._own.line]) * self.is_above

    def crossed(self, values: Floats, noise: float) -> Flags:
        return np.asarray(
            super().crossed(values, noise) | (self._sign * values[self._own.line] < 0)
        )

    def summarise(self, summary: Summary) -> None:
        own, lines = self._own, self._tall.lines
        summary.add_squares(self._sink, own.line, self._square * ~self.is_above)
        for line in np.unique(self._sink).tolist():
            slopes = own.steepness * (self._sink == line) * self.is_above
            mix = sums(own.line, slopes * self._sign, lines.size)
            row = lines.combined(mix[None], len(self._tall.core))
            summary.add(line, total([row, Affine.constant(-slopes @ self._knee[:, None] / 2)]))

    def fill(self, values: Floats, x: Floats) -> None:
        own = self._own
        inside = np.clip(-values[own.line], -self._knee, self._knee)
        x[own.inside], x[own.beyond] = inside / own.a, (-values[own.line] - inside) / own.b

    def price(self, summary: Summary, values: Floats, y: Floats) -> None:
        own, squared = self._own, self._tall.squared
        most = y[self._sink] * own.steepness
        inside = self._square * summary.of_squared_lines(self._sink, own.line)
        slopes = -np.where(self.is_above, most * self._sign, np.clip(inside, -most, most))
        y[own.line], y[own.kink_line] = -slopes, slopes * own.b / own.kink_coefficient
        y[squared.line[own.inside]] = slopes * own.a / squared.coefficient[own.inside]


class Limits(Family):
    """Rows, as under a worst case. Those outside the band are left out."""

    def excess(self, values: Floats) -> Floats:
        return values[self._tall.rows]

    def take_sides(self, values: Floats) -> None:
        """A row is never left out as violated."""

    def centre(
        self, values: Floats, width: float, thinning: float, rng: np.random.Generator
    ) -> None:
        """No row stands for another, so the nearest join those that were active."""
        count = int(min(width / thinning, self.count))
        if count:
            self.in_band[
                np.argpartition(self.excess(values) / -self._lengths, count - 1)[:count]
            ] = True

    def summarise(self, summary: Summary) -> None:
        summary.keep_rows(self._tall.rows[self.in_band])
