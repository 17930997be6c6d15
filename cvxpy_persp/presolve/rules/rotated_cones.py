"""A rotated cone with a constant side is a square.

If q - p or q + p is a constant k > 0, then  |(p, r)| <= q  means  |r|^2 / 2k + k / 2 <= q.
"""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.affine import Affine, matches, sums, total
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.presolve.postsolve import Evaluation, PrimalDual, Record
from cvxpy_persp.presolve.program import NORM, PLAIN, REMOVED, SQUARE
from cvxpy_persp.presolve.workspace import AT_MOST, Workspace, one_each

# A constant side below this share of the two offsets may be their rounding.
_LEAST_SIDE = 1e-9
_SAME = 1e-9  # a first sieve by one random point; the entries are then compared


@dataclass(frozen=True, eq=False)
class Rotation(Record):
    """With w for the square's row and u for r, the cone's multiplier is (w^2 + |u|^2) / 2w."""

    rows: Ints
    scales: Floats  # the coefficient of the norm in its row
    sides: Ints  # the lines p
    signs: Floats
    rest: tuple[Ints, Ints]  # (cone, line) for the lines r

    def restore_multipliers(self, point: PrimalDual) -> None:
        w, (cone, line) = point.y[self.rows] * self.scales, self.rest
        squares = sums(cone, point.y[line] ** 2, len(w))
        multiplier = np.divide(w * w + squares, 2 * w, out=np.sqrt(squares), where=w > 0)
        point.y[self.rows], point.y[self.sides] = (
            multiplier / self.scales,
            self.signs * (multiplier - w),
        )


def apply(work: Workspace) -> bool:
    row, column, value = work.triplets()
    is_norm = (work.kind[column] == NORM) & (work.role[row] == AT_MOST) & (work.counts[row] > 1)
    if not is_norm.any():
        return False
    is_norm &= np.bincount(column, minlength=work.n)[column] == 1
    at = np.flatnonzero(is_norm & (work.per_line(work.kind[column] > PLAIN)[row] == 1))
    rows, norms, scales = row[at], column[at], value[at]
    cone, lines = matches(work.owner, norms)
    point = np.random.default_rng(0).uniform(1, 2, work.n) * (work.kind == PLAIN)
    probe, offset = work.lines.linear(point), work.lines.offset
    p, q = probe[lines], (-probe[rows] / scales)[cone]
    signs = np.sign(p * q)
    sides = (-offset[rows] / scales)[cone] - signs * offset[lines]
    fits = (np.abs(signs * p - q) < _SAME * np.abs(q)) & (np.bincount(cone)[cone] > 1)
    fits &= (sides > _LEAST_SIDE * np.abs(offset[lines])) & (sides < np.inf)
    if not fits.any():
        return False
    found = one_each(cone, np.flatnonzero(fits))
    k = cone[found]
    parts = [(rows[k], 1 / scales[k]), (lines[found], signs[found])]
    left = total([work.lines.taken(own).scaled(weights) for own, weights in parts])
    left = left.with_blocks_if(lambda block: False).tidied()
    found = found[np.bincount(left.rows, minlength=len(k)) == 1]  # only the norm itself is left
    if len(found):
        k = cone[found]
        rest = matches(work.owner, norms[k])
        is_rest = rest[1] != lines[found][rest[0]]
        rest = rest[0][is_rest], rest[1][is_rest]
        _rotate(
            work,
            norms[k],
            sides[found],
            Rotation(rows[k], scales[k], lines[found], signs[found], rest),
        )
    return bool(len(found))


def _rotate(work: Workspace, norms: Ints, sides: Floats, rotation: Rotation) -> None:
    work.stack += [Evaluation(work.terms(norms)[0]), rotation]
    squares = work.add_columns(len(norms), SQUARE)
    work.atom[squares], work.kind[norms] = work.atom[norms], REMOVED
    work.owner[rotation.rest[1]] = squares[rotation.rest[0]]
    work.drop_lines(rotation.sides)
    work.keep_entries(work.kind[work.lines.columns] != REMOVED)
    shift = sums(rotation.rows, rotation.scales * sides / 2, work.lines.size)
    work.magnitude += shift
    work.set_lines(
        total([work.lines, Affine(shift, rotation.rows, squares, rotation.scales / (2 * sides))])
    )
