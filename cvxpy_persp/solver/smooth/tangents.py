"""A relaxation in which each smooth term is a variable above some of its tangents."""

import numpy as np

from cvxpy_persp.core import smooth
from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.program import Program, Terms
from cvxpy_persp.solver.smooth import domain

_NEW = 1e-9  # of a term's size: by this much it must rise above its tangents to get another
_SHRINK = 0.01  # a tangent is this much nearer to the end of the domain than any before, at most
_NEAREST = 1e-9  # and than the first
_LONGEST_RISE = 5.0  # of an exponential's argument, past those of its earlier tangents
_SPREAD = (0.25, 0.5, 1.0, 2.0)  # of the first tangents, as multiples of the first argument


class Tangents:
    def __init__(self, program: Program, x: Floats) -> None:
        """x should be near the optimum."""
        self._program, self._terms = program, program.smooth_terms
        self._cuts = [domain.whole_arguments(program)]
        # For each term, the arguments of its tangents so far, one round to a row.
        self._arguments = [np.zeros((0, len(terms.columns))) for terms in self._terms]
        # For each cut, the multiple of one line of the terms' bodies that it holds.
        self._first_lines = np.cumsum([0, *(len(terms.columns) for terms in self._terms)])
        self._lines: list[Ints] = [np.zeros(self._cuts[0].size, np.int64)]
        self._slopes: list[Floats] = [np.zeros(self._cuts[0].size)]
        for k, terms in enumerate(self._terms):
            r, unit = terms.body.at(x), terms.body.magnitudes(x) + np.abs(terms.body.offset)
            if terms.needs_positive:
                r = np.maximum(r, _NEW * (unit.max() or 1.0))
            moving = r - terms.body.offset if terms.function == smooth.LOG else r
            for multiple in _SPREAD:
                other = r + (multiple - 1) * moving
                self._add(k, np.maximum(other, r / 4) if terms.needs_positive else other)

    @property
    def relaxation(self) -> Program:
        return domain.without_terms(self._program).with_rows(stack(self._cuts))

    def multipliers(self, y: Floats) -> Floats:
        """The program's, from the relaxation's. A body's is the sum of its tangents' slopes."""
        rows, of_bodies = self._program.rows.map.size, list[Floats]()
        slopes, domains = np.concatenate(self._slopes), domain.closed_domains(self._program).size
        of_rows, of_domains, of_cuts, rest = np.split(y, np.cumsum([rows, domains, len(slopes)]))
        of_smooth = sums(np.concatenate(self._lines), of_cuts * slopes, self._first_lines[-1])
        for terms in self._program.terms:
            if terms in self._terms:
                u, of_smooth = np.split(of_smooth, [terms.body.size])
            else:
                u, rest = np.split(rest, [terms.body.size])
            if terms in self._terms and terms.needs_positive:
                at_zero, of_domains = np.split(of_domains, [terms.body.size])
                u = u - at_zero
            of_bodies.append(u)
        return np.concatenate([of_rows, *of_bodies])

    def add_far(self, x: Floats, factor: float) -> None:
        """At this many times the size of each argument at x, on both sides of it."""
        for k, terms in enumerate(self._terms):
            r, is_exponential = terms.body.at(x), terms.function in (smooth.EXP, smooth.LOGISTIC)
            size = np.maximum(np.abs(r), 1.0)
            step = np.log(factor) if is_exponential else factor * size
            self._add(k, r + step)
            self._add(k, size / factor if terms.needs_positive else r - step)

    def add_at(self, x: Floats) -> bool:
        """Whether any term was above its tangents at these values of the variables."""
        count, x = len(self._cuts), self._program.completed(x)
        for k, terms in enumerate(self._terms):
            r = terms.body.at(x)
            # A tangent that is nearly vertical would spoil the relaxation's numbers.
            if terms.needs_positive:
                earlier = self._arguments[k]
                r = np.fmax(r, np.maximum(_SHRINK * earlier.min(axis=0), _NEAREST * earlier[0]))
            elif terms.function == smooth.EXP:
                r = np.fmin(r, self._arguments[k].max(axis=0) + _LONGEST_RISE)
            self._add(k, r)
        return len(self._cuts) > count

    def _add(self, k: int, s: Floats) -> None:
        """f(s) + f'(s) (r - s) <= t,  where that is higher at s than the tangents so far."""
        terms, earlier = self._terms[k], self._arguments[k]
        value, slope = terms.of_body(s), _slope(terms, s)
        tangents = terms.of_body(earlier) + _slope(terms, earlier) * (s - earlier)
        excess = value - tangents.max(axis=0, initial=-np.inf)
        is_new = np.isfinite(slope) & (excess > _NEW * (np.abs(value) + np.abs(slope * s)))
        if is_new.any():
            at, t = is_new.nonzero()[0], Affine.of_columns(terms.columns).scaled(-1.0)
            tangent = [terms.body.scaled(slope), Affine.constant(value - slope * s), t]
            self._cuts.append(total(tangent).taken(at))
            self._lines.append(self._first_lines[k] + at)
            self._slopes.append(slope[at])
            row = np.where(is_new, s, earlier[-1]) if len(earlier) else s
            self._arguments[k] = np.vstack([earlier, row])


def _slope(terms: Terms, r: Floats) -> Floats:
    return np.asarray(terms.slopes(r) * smooth.slope(terms.function, terms.exponent, r))
