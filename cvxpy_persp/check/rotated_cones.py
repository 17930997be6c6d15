"""The cones of a program that are products of two sides, and the boosts that balance them.

    |(p, r)| <= q   is   |r|^2 <= e z,   with the sides  e = q + p  and  z = q - p

CVXPY writes quad_over_lin and geo_mean so. If e is 1e8 times z, then q and p agree to eight digits,
and any tolerance on the cone is 1e8 times too wide. The sides e / a and a z give the same cone for
any a > 0, which is a Lorentz boost. A power of two rounds nothing.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxpy_persp.core.affine import CANCELLED, Affine, stack, total
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.box import box_of
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.program import NORM, Program

_TIP = 1e-4  # of its unit: a smaller r may be mere noise
_LARGEST = 40  # exponent of a boost


@dataclass(frozen=True, eq=False)
class RotatedCones:
    """Each has a row  scale (norm - q) <= 0,  and a line p among those of all the bodies."""

    program: Program
    rows: Ints
    scales: Floats
    norms: Ints  # columns
    lines: Ints

    @classmethod
    def of(cls, program: Program) -> "RotatedCones | None":
        rows, norms, scales = _lone_norms(program)
        if not len(rows):
            return None
        # A line is p if its coefficients are as large as those of q. A false match does no harm.
        probe = np.random.default_rng(0).uniform(1, 2, len(program.c)) * ~program.is_term
        cone_of = np.full(len(probe), -1)
        cone_of[norms] = np.arange(len(norms))
        cone = cone_of[_owners(program)]
        q = (program.rows.map.magnitudes(probe)[rows] / scales)[cone]
        p = np.concatenate([terms.body.magnitudes(probe) for terms in program.terms])
        lines = np.flatnonzero((cone >= 0) & (np.abs(p - q) < 100 * CANCELLED * q))
        at, first = np.unique(cone[lines], return_index=True)
        return cls(program, rows[at], scales[at], norms[at], lines[first]) if len(at) else None

    @cached_property
    def _sides(self) -> tuple[Affine, Affine]:
        own = self.program.rows.map.taken(self.rows).scaled(-1 / self.scales)
        q, p = total([own, Affine.of_columns(self.norms)]), _bodies(self.program).taken(self.lines)
        e, z = (total([q, p.scaled(k)]).with_blocks_if(lambda _: False).tidied() for k in (1, -1))
        return e, z

    def exponents(self, x: Floats, units: Floats, y: Floats | None) -> Floats:
        """Of the boosts that make the sides equal at x. The less of them may be lost in rounding.

        A cone at its tip goes by its multipliers. One that integers may have switched off follows
        the cones that are on, since a tree needs the balance of its other nodes.
        """
        e, z = (np.maximum(side.at(x), 0.0) for side in self._sides)
        bodies = _bodies(self.program)
        r = self._lengths_of_r(bodies.at(x))
        with np.errstate(all="ignore"):
            more, less = np.maximum(e, z), np.minimum(e, z)
            ratio = more / np.maximum(r, np.sqrt(e * z))
            # Far outside the cone, it is the larger side that has been held too low.
            ratio = np.where(ratio < 1, r / np.where(less > 0, less, more), ratio)
            exponents = np.sign(e - z) * np.log2(ratio)
        exponents = np.rint(exponents).clip(-_LARGEST, _LARGEST)
        is_on = (r > self._lengths_of_r(bodies.magnitudes(_TIP * units))) & ~np.isnan(exponents)
        if not (len(self.program.rows.integer) and (is_on := is_on & (e * z > 0)).any()):
            return np.where(is_on, exponents, 0.0 if y is None else self._dual_exponents(y))
        return np.where(is_on, exponents, np.rint(np.median(exponents[is_on])))

    def _dual_exponents(self, y: Floats) -> Floats:
        u = y[self.program.rows.map.size :]
        p, r = u[self.lines], self._lengths_of_r(u)
        exponents = np.sign(p) * np.log2((np.abs(p) + np.hypot(p, r)) / r)
        return np.where(r > 0, np.rint(exponents).clip(-_LARGEST, _LARGEST), 0.0)

    def closed(self, x: Floats | None = None) -> Program:
        """With the rows r <= 0 and -r <= 0, for each cone that bounds or integers switch off.

        With a side of zero it has no interior, and its r could keep the root of any tolerance.
        """
        is_off, (lo, hi) = np.zeros(len(self.rows), bool), box_of(self.program, x)
        for side in self._sides:
            row, column, a = side.entries
            most = sums(row, a * np.where(a > 0, hi[column], lo[column]), side.size)
            is_off |= side.offset + most == 0
        is_r = np.isin(_owners(self.program), self.norms[is_off])
        is_r[self.lines] = False
        r = _bodies(self.program).taken(np.flatnonzero(is_r))
        return self.program.with_rows(stack([r, r.scaled(-1.0)]))

    def _lengths_of_r(self, lines: Floats) -> Floats:
        squares = lines * lines
        squares[self.lines] = 0.0
        return np.sqrt(sums(_owners(self.program), squares, len(self.program.c))[self.norms])

    def boosted(self, exponents: Floats) -> Program:
        """The same variables, feasible set and objective."""
        program, (e, z), a = self.program, self._sides, 2.0**exponents
        q, p = (total([e.scaled(0.5 / a), z.scaled(0.5 * k * a)]) for k in (1, -1))
        cones = total([Affine.of_columns(self.norms), q.scaled(-1.0)]).scaled(self.scales)
        rows = replace(program.rows, map=_with_lines(program.rows.map, self.rows, cones))
        terms, first = [], 0
        for own in program.terms:
            at = np.flatnonzero((first <= self.lines) & (self.lines < first + own.body.size))
            body = _with_lines(own.body, self.lines[at] - first, p.taken(at))
            terms.append(replace(own, body=body) if len(at) else own)
            first += own.body.size
        return replace(program, rows=rows, terms=tuple(terms))

    def boosted_multipliers(self, multipliers: Floats, exponents: Floats) -> Floats:
        """With m of the cone and u of p:   m q - u p = (m - u) e / 2 + (m + u) z / 2."""
        y, lines, a = multipliers.copy(), self.program.rows.map.size + self.lines, 2.0**exponents
        m, u = y[self.rows] * self.scales, y[lines]
        of_e, of_z = a * (m - u) / 2, (m + u) / (2 * a)
        y[self.rows], y[lines] = (of_z + of_e) / self.scales, of_z - of_e
        return y


def _lone_norms(program: Program) -> tuple[Ints, Ints, Floats]:
    """Rows, columns and coefficients of the norms that count only as the one term of one limit."""
    lines, is_norm = program.rows.map, np.zeros(len(program.c), bool)
    for terms in program.terms:
        is_norm[terms.columns] = terms.kind == NORM
    is_norm &= program.c == 0
    if not is_norm.any():
        return lines.rows[:0], lines.columns[:0], lines.values[:0]
    used = np.concatenate([lines.used_columns(), *(t.body.used_columns() for t in program.terms)])
    is_norm &= np.bincount(used, minlength=len(is_norm)) == 1
    at = np.flatnonzero(is_norm[lines.columns] & (lines.values > 0))
    rows, norms, scales = lines.rows[at], lines.columns[at], lines.values[at]
    is_term = program.is_term.astype(float)
    fits = (lines.magnitudes(is_term)[rows] == scales) & (lines.magnitudes(1 - is_term)[rows] > 0)
    fits &= ~program.rows.is_equality[rows] & np.isfinite(lines.offset[rows])
    return rows[fits], norms[fits], scales[fits]


def _bodies(program: Program) -> Affine:
    return stack([terms.body for terms in program.terms])


def _owners(program: Program) -> Ints:
    """The column of each line of the bodies."""
    return np.concatenate([terms.columns[terms.owner] for terms in program.terms])


def _with_lines(old: Affine, places: Ints, new: Affine) -> Affine:
    sources = np.arange(old.size)
    sources[places] = old.size + np.arange(new.size)
    return stack([old, new]).taken(sources)
