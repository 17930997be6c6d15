"""A cone  |(p, r)| <= q  is  |r|^2 <= (q - p)(q + p), which is simpler if p moves with q.

    q - k p = d > 0, k = 1 or -1   a constant side makes a square:  |r|^2 / 2d + d / 2 <= q
    p = k q, |k| < 1               the sides are proportional:  |r| <= sqrt(1 - k^2) q
    q - k p = d z, z binary        a perspective, written out:  |r|^2 / 2d + d z / 2 <= q

The last holds where other rows make r zero when z is. It is used if the other side is only a cost,
since the tree then finds the perspective again, in a far smaller form. Any other rotated cone stays
as it is.
"""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.affine import Affine, total
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.program import NORM, PLAIN, REMOVED, SQUARE
from cvxpy_persp.presolve.postsolve import Evaluation, PrimalDual, Record
from cvxpy_persp.presolve.workspace import AT_MOST, OBJECTIVE, Workspace, one_each

# Linear functions that agree this well at two random points are compared entry by entry.
_SIEVE = 1e-9
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Rotation(Record):
    """With w for the new row and u for r, the cone's multiplier m has m^2 = |u|^2 + (p's)^2."""

    rows: Ints
    scales: Floats  # the coefficient of the norm in its row
    sides: Ints  # the lines p
    k: Floats
    rest: tuple[Ints, Ints]  # (cone, line) for the lines r

    def restore_multipliers(self, point: PrimalDual) -> None:
        y, k, (cone, line) = point.y, self.k, self.rest
        w, is_square = y[self.rows] * self.scales, np.abs(k) == 1
        squares = sums(cone, y[line] ** 2, len(w))
        m = np.divide(w * w + squares, 2 * w, out=np.sqrt(squares), where=w > 0)
        np.divide(w, 1 - k * k, out=m, where=~is_square)
        y[self.rows], y[self.sides] = m / self.scales, k * (m - w * is_square)


def apply(work: Workspace) -> bool:
    row, column, _ = work.triplets()
    is_norm = (work.kind[column] == NORM) & (work.role[row] == AT_MOST) & (work.counts[row] > 1)
    if not is_norm.any():
        return False
    is_norm &= np.bincount(column, minlength=work.n)[column] == 1
    at = np.flatnonzero(is_norm & (work.per_line(work.kind[column] > PLAIN)[row] == 1))
    # Each line of each cone is a candidate for p, if it is as long as q.
    cone, lines = work.bodies(column[at])
    fits = (work.counts[lines] == work.counts[row[at]][cone] - 1) & (np.bincount(cone)[cone] > 1)
    if not fits.any():
        return False
    at, lines = at[cone[fits]], lines[fits]
    return _with_constant_sides(work, at, lines) or _with_binary_sides(work, at, lines)


def _with_constant_sides(work: Workspace, at: Ints, lines: Ints) -> bool:
    """For each candidate p, `at` has the norm's entry in its row."""
    row, _, value = work.triplets()
    k, d = _compare(work, lines, row[at], value[at])
    found = one_each(at, np.flatnonzero(np.isfinite(k)))
    at, lines, k, d = at[found], lines[found], k[found], d[found]
    left = _p_less_kq(work, at, lines, k)
    same = np.bincount(left.rows, minlength=len(at)) == 1  # only the norm itself is left
    if same.any():
        _rotate(work, at[same], lines[same], k[same], d[same])
    return bool(same.any())


def _with_binary_sides(work: Workspace, at: Ints, lines: Ints) -> bool:
    if not (is_binary := work.is_integer & (work.lo == 0) & (work.hi == 1)).any():
        return False
    at, lines, k = np.tile(at, 2), np.tile(lines, 2), np.repeat([1.0, -1.0], len(at))
    left, z, d = _p_less_kq(work, at, lines, k), 0 * at, 0 * k
    own = is_binary[left.columns]
    z[left.rows[own]], d[left.rows[own]] = left.columns[own], -(k[left.rows] * left.values)[own]
    fits = (np.bincount(left.rows, minlength=len(at)) == 2) & (left.offset == 0) & (d > 0)
    is_shared = work.is_in_block | (work.per_column(work.role[work.lines.rows] != OBJECTIVE) > 2)
    fits &= work.per_line((is_shared & ~is_binary)[work.lines.columns])[lines] == 0
    found = one_each(at, np.flatnonzero(fits))
    cone, body = work.bodies(work.lines.columns[at[found]])
    is_off = (body == lines[found][cone]) | _is_switched(work, body, z[found][cone])
    if len(found := found[np.bincount(cone, ~is_off, len(found)) == 0]):
        _rotate(work, at[found], lines[found], k[found], d[found], z[found])
    return bool(len(found))


def _p_less_kq(work: Workspace, at: Ints, lines: Ints, k: Floats) -> Affine:
    """The norm's own column is left in it."""
    rows, _, scales = work.entries_at(at)
    both = total([work.lines.taken(lines), work.lines.taken(rows).scaled(k / scales)])
    return both.with_blocks_if(lambda block: False).tidied()


def _is_switched(work: Workspace, lines: Ints, z: Ints) -> Flags:
    """Whether each line is a multiple of an x that z = 0 holds at zero, by bounds and links."""
    row, column, value = work.triplets()
    is_homogeneous = (work.lines.offset == 0) & (work.counts == work.per_line(value != 0))
    x = column[np.minimum(row.searchsorted(lines), len(row) - 1)]
    is_off = is_homogeneous[lines] & (work.counts[lines] == 1) & (work.kind[x] == PLAIN)
    at = np.flatnonzero((is_homogeneous & (work.counts == 2) & (work.role == AT_MOST))[row])
    links = column[at] * work.n + column[at.reshape(-1, 2)[:, ::-1].ravel()]
    for sign, bound in ((1, work.hi), (-1, work.lo)):
        is_off &= (sign * bound[x] <= 0) | np.isin(x * work.n + z, links[sign * value[at] > 0])
    return np.asarray(is_off)


def _compare(work: Workspace, lines: Ints, rows: Ints, scales: Floats) -> tuple[Floats, Floats]:
    """k and d for each pair of a line p and a row's q. k is NaN where neither case holds."""
    points = np.random.default_rng(0).uniform(1, 2, (2, work.n)) * (work.kind == PLAIN)
    probes = np.array([*map(work.lines.linear, points), work.lines.offset])
    p, q = probes[:, lines], -probes[:, rows] / scales
    k = p[0] / q[0]
    is_square = np.abs(np.abs(k) - 1) <= _ROUNDING
    k = np.where(is_square, np.sign(k), k)
    d = q[2] - k * p[2]
    is_square &= (d > _SIEVE * np.abs(p[2])) & (d < np.inf)
    is_multiple = (np.abs(k) < 1 - _SIEVE) & (np.abs(p[2] - k * q[2]) <= _ROUNDING * np.abs(p[2]))
    is_parallel = np.abs(p[1] - k * q[1]) < _SIEVE * np.abs(p[1])
    return np.where(is_parallel & (is_square | is_multiple), k, np.nan), d * is_square


def _rotate(
    work: Workspace, entries: Ints, sides: Ints, k: Floats, d: Floats, z: Ints | None = None
) -> None:
    rows, norms, scales = work.entries_at(entries)
    old, lines = work.terms(norms)
    is_rest = lines != sides[old.owner]
    cone, rest = old.owner[is_rest], lines[is_rest]
    work.stack += [Evaluation(old), Rotation(rows, scales, sides, k, (cone, rest))]
    new = work.add_columns(len(norms))
    work.kind[new], work.kind[norms] = np.where(d > 0, SQUARE, NORM), REMOVED
    work.atom[new], work.owner[rest] = work.atom[norms], new[cone]
    work.drop_lines(sides)
    work.keep_entries(work.kind[work.lines.columns] != REMOVED)
    shift = sums(rows, scales * d / 2 * (z is None), work.lines.size)
    weights = scales / np.where(d > 0, 2 * d, np.sqrt(1 - k * k))
    work.magnitude += shift
    added = [Affine(shift, rows, new, weights)]
    if z is not None:
        added.append(Affine(0 * shift, rows, z, scales * d / 2))
    work.set_lines(total([work.lines, *added]))
