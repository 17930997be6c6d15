"""Tangents to smooth terms  t >= s f(r / s),  in which t, r and s are affine:

    t >= v r - f*(v) s   for any slope v,   and v = f'(r / s) is the most violated.

Where a binary z switches a term off, and leaves its argument at r0, the hull of the two cases is

    t - (1 - z) f(r0) >= z f((r - (1 - z) r0) / z)
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import smooth, tolerances
from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.program import PERSPECTIVE, SMOOTH, FlatTerms, Terms
from cvxpy_persp.integer.lp import pool
from cvxpy_persp.integer.lp.pool import CutPool
from cvxpy_persp.integer.structure import probing, tightening
from cvxpy_persp.linalg.compressed import Compressed, gather

# A tangent that is nearly vertical, or nearly flat, would spoil the LP's numbers. So one is steeper
# than is usual for its term only by as many of these steps as it takes to cut the point off.
_STEEPER, _STEEPEST, _FLATTEST = 8.0, 1e9, 1e-7
_INSIDE = 0.02  # of the argument's unit: the first tangents keep this far from an end of the domain
# The LP looks for a column within so many units of zero. So a term that hardly varies still needs a
# unit that is a fair share of its value.
_OF_VALUE = 1e-3


class Curves(NamedTuple):
    """Each form is a row of a matrix: its constant, and then the model's columns."""

    terms: FlatTerms
    t: Any
    r: Any
    s: Any
    first_slopes: Floats  # a row for each round of tangents
    usual_slope: Floats
    unit: Floats  # of each term

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, model: Model, x: Floats, units: Floats) -> "Curves":
        """x should be near the optimum. The units are those of the columns."""
        found, box, first = probing.probe(model), tightening.implied_bounds(model), 0
        forms, slopes, sizes = [], [], []
        for terms in model.smooth:
            own = slice(first, first := first + len(terms.columns))
            forms.append(_forms(terms, found.switch[own], found.off[own], found.argument[own]))
            ratios, unit = _first_ratios(terms, *forms[-1][1:], x, box, units)
            plain = replace(terms, kind=SMOOTH)
            slopes.append(np.array([plain.gradient(ratio) for ratio in ratios]))
            values = np.array([plain.of_body(ratio) for ratio in ratios])
            sizes.append(unit * np.maximum(np.ptp(values, axis=0), _OF_VALUE * np.abs(values[0])))
        t, r, s = (_matrix(stack(own), model.n) for own in zip(*forms, strict=True))
        first_slopes, unit = np.hstack(slopes), np.concatenate(sizes)
        usual = np.abs(first_slopes).max(axis=0)
        usual, unit = (np.where((0 < own) & (own < np.inf), own, 1.0) for own in (usual, unit))
        return cls(FlatTerms.of(model.smooth), t, r, s, first_slopes, usual, unit)

    def on_columns(self, kept: Ints) -> "Curves":
        return self._replace(t=self.t[:, kept], r=self.r[:, kept], s=self.s[:, kept])

    @np.errstate(all="ignore")
    def tangents(self, at: Ints, v: Floats, n: int) -> Any:
        """v r - f*(v) s - t,  as rows over n columns."""
        terms, conjugates = self.terms, np.zeros(len(at))
        for k, (term, slope) in enumerate(zip(at.tolist(), v, strict=True)):
            side = terms.up[term] if slope > 0 else terms.down[term]
            conjugates[k] = _conjugate(terms.function[term], terms.exponent[term], side, slope)
        rows = self.r[at].multiply(v[:, None]) - self.s[at].multiply(conjugates[:, None])
        rows = sp.csr_array(rows - self.t[at])
        return sp.csr_array((rows.data, rows.indices, rows.indptr), (len(at), n))


def _matrix(forms: Affine, n: int) -> Any:
    return sp.hstack([sp.csr_array(forms.offset[:, None]), forms.matrix(n)], format="csr")


def _forms(terms: Terms, switch: Ints, off: Floats, r0: Floats) -> tuple[Affine, Affine, Affine]:
    """t, r and s."""
    t, r = Affine.of_columns(terms.columns), terms.body.taken(np.arange(len(switch)))
    if not (is_switched := switch != probing.NO_SWITCH).any():
        return t, r, terms.divisors
    sign, r0 = np.where(off == 0, -1.0, 1.0), np.where(is_switched, r0, 1.0)
    is_off = total(
        [Affine.of_columns(switch).scaled(sign), Affine.constant(is_switched * (1 - off))]
    )
    t = total([t, is_off.scaled(-terms.of_body(r0))])
    return t, total([r, is_off.scaled(-r0)]), total([terms.divisors, is_off.scaled(-1.0)])


def _first_ratios(
    terms: Terms, r: Affine, s: Affine, x: Floats, box: tuple[Floats, Floats], units: Floats
) -> tuple[Floats, Floats]:
    """r / s at x, and a step to either side within its range. Also the unit of s."""
    unit = s.magnitudes(units) + np.abs(s.offset) if terms.kind == PERSPECTIVE else np.ones(r.size)
    least, most = (-np.inf, np.inf) if terms.kind == PERSPECTIVE else terms.body.ranges(*box)
    step = np.fmin(terms.body.magnitudes(units)[: r.size] / unit, np.subtract(most, least) / 2)
    step = np.minimum(step, 1.0) if terms.function >= smooth.EXP else np.where(step > 0, step, 1.0)
    is_on = s.at(x) > tolerances.ON_FACE * unit
    centre = np.clip(
        np.where(is_on, r.at(x) / s.at(x), np.clip(0.0, least, most) + step), least, most
    )
    below = centre - step
    if terms.needs_positive:
        is_inside = terms.has_open_domain & (centre > 0)
        centre = np.where(is_inside, centre, np.maximum(centre, _INSIDE * step))
        below = np.maximum(below, centre / _STEEPER)
    return np.array([centre, np.fmax(below, np.minimum(least, centre)), centre + step]), unit


class TangentSeparator(Record):
    cuts: int  # the most that a round adds
    entries: int
    t: Compressed
    r: Compressed
    s: Compressed
    function: Ints
    exponent: Floats
    up: Floats
    down: Floats
    usual_slope: Floats
    # At the last point.
    slope: Floats
    conjugate: Floats
    violation: Floats

    def __init__(self, curves: Curves | None) -> None:
        super().__init__()
        if curves is not None:
            self.cuts, terms, forms = len(curves.unit), curves.terms, (curves.t, curves.r, curves.s)
            self.t, self.r, self.s = map(Compressed.of, forms)
            self.entries, self.usual_slope = sum(form.nnz for form in forms), curves.usual_slope
            self.function, self.exponent = terms.function, terms.exponent
            self.up, self.down = terms.up, terms.down
            self.slope, self.conjugate, self.violation = np.zeros((3, self.cuts))


@kernel
def _conjugate(function: int, q: float, side: float, v: float) -> float:
    return float(side * smooth.conjugate(function, q, v / side)) if side > 0.0 else 0.0


@entry
def choose_slopes(c: TangentSeparator, x: Floats, is_feasible: bool) -> None:
    """At a feasible point, each is the term's own."""
    for k in range(c.cuts):
        function, q, usual = c.function[k], c.exponent[k], c.usual_slope[k]
        t, r, s = gather(c.t, k, x), gather(c.r, k, x), max(gather(c.s, k, x), 0.0)
        ratio = r / s if s > 0.0 else math.copysign(math.inf, r) if r != 0.0 else 1.0
        ratio = max(ratio, 0.0) if smooth.needs_positive(function) else ratio
        side = c.up[k] if ratio > 0.0 else c.down[k]
        best = side * smooth.slope(function, q, ratio) if side > 0.0 else 0.0
        if abs(best) < _FLATTEST * usual:  # a logarithm or a root has no flat tangent
            is_endless = function == smooth.LOG or function == smooth.ROOT
            best = -_FLATTEST * usual if is_endless else 0.0
        most = usual * (_STEEPER * _STEEPER if is_feasible else 1.0)
        while True:
            most *= _STEEPER
            v = min(max(best, -most), most)
            conjugate = _conjugate(function, q, c.up[k] if v > 0.0 else c.down[k], v)
            violation = v * r - conjugate * s - t
            if violation > 0.0 or is_feasible or not abs(best) > most or most > _STEEPEST * usual:
                break
        c.slope[k], c.conjugate[k] = v, conjugate
        c.violation[k] = violation if abs(conjugate) < math.inf else math.nan


@kernel
def separate(c: TangentSeparator, p: CutPool, x: Floats) -> None:
    choose_slopes(c, x, False)
    for k in range(c.cuts):
        if c.violation[k] > 0.0:
            _put(p, c.r, k, c.slope[k])
            _put(p, c.s, k, -c.conjugate[k])
            _put(p, c.t, k, -1.0)
            pool.commit(p, x)
    p.work += 3 * c.entries + 60 * c.cuts


@kernel
def _put(p: CutPool, forms: Compressed, k: int, multiple: float) -> None:
    for at in range(forms.start[k], forms.start[k + 1]):
        pool.put(p, forms.index[at], multiple * forms.value[at])
