"""A program in Clarabel's cones: the last resort, and the first while kernels are compiled."""

import math
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core import smooth
from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Floats, Ints, peak
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.program import INFINITE, KINK, NORM, SQUARE, Program, Terms
from cvxpy_persp.engines import clarabel as engine

# An entry of a cone is a sum of multiples of a term t, its argument r, a new variable w, and 1.
_T, _R, _W, _ONE = np.eye(4)
_NONNEGATIVE = clarabel.NonnegativeConeT


def _cones(terms: Terms) -> list[tuple[Any, list[Floats]]]:
    """f(r) <= t.  Exp(a, b, c) is  b exp(a / b) <= c,  and Pow(a, b, c) is  a^p b^(1-p) >= |c|."""
    q, exp, power = terms.degree, clarabel.ExponentialConeT(), clarabel.PowerConeT
    if terms.function == smooth.POWER:
        above = _T if terms.kind == KINK else _W
        sides = [above - terms.up ** (1 / q) * _R, above + terms.down ** (1 / q) * _R]
        cones = [] if terms.kind == KINK else [(power(1 / q), [_T, _ONE, _W])]
        return [(_NONNEGATIVE(2), sides), *cones]
    if terms.function == smooth.ROOT:
        return [(power(q), [_R, _ONE, _T])]
    if terms.function == smooth.INVERSE:
        return [(power(1 / (1 - q)), [_T, _R, _ONE])]
    entries = {
        smooth.LOG: [[-_T, _ONE, _R]],
        smooth.ENTROPY: [[-_T, _R, _ONE]],
        smooth.EXP: [[_R, _ONE, _T]],
        smooth.LOGISTIC: [[-_T, _ONE, _W], [_R - _T, _ONE, _ONE - _W]],
    }
    return [(exp, own) for own in entries[terms.function]]


class _Builder:
    """Affine functions that must lie in cones, and the multiple of a program's line in each."""

    def __init__(self, program: Program) -> None:
        self.lines = stack([program.rows.map, *(terms.body for terms in program.terms)])
        self.n, self.cones = len(program.c), list[Any]()
        self.rest: list[Affine] = []
        self.line: list[Ints] = []
        self.weight: list[Floats] = []

    def add(self, cones: list[Any], rest: Affine, line: Any = -1, weight: Any = 0.0) -> None:
        self.cones += cones
        self.rest.append(rest)
        self.line.append(np.full(rest.size, line))
        self.weight.append(np.full(rest.size, weight, float))

    def add_scalar_terms(self, terms: Terms, lines: Ints) -> None:
        count, cones = len(lines), _cones(terms)
        new = np.arange(self.n, self.n + count)
        self.n += count * any(entry @ _W for _, own in cones for entry in own)
        for cone, entries in cones:
            t, r, w, one = np.tile(np.transpose(entries), count)
            each = np.repeat(np.arange(count), len(entries))
            parts = [Affine.of_columns(terms.columns[each]).scaled(t), Affine.constant(one)]
            parts += [Affine.of_columns(new[each]).scaled(w)] * bool(w.any())
            self.add([cone] * count, total(parts), lines[each], r)

    def add_norms(self, terms: Terms, lines: Ints) -> None:
        """(t, r) is in a cone, or for a square ((t + 1) / 2, (t - 1) / 2, r)."""
        count, t = len(terms.columns), Affine.of_columns(terms.columns)
        halves = [total([t, Affine.constant(np.full(count, s))]).scaled(0.5) for s in (1.0, -1.0)]
        heads = [t] if terms.kind == NORM else halves
        cone = np.append(np.tile(np.arange(count), len(heads)), terms.owner)
        order = cone.argsort(kind="stable")
        rest = stack([*heads, Affine.constant(np.zeros(len(lines)))]).taken(order)
        line = np.append(np.full(count * len(heads), -1), lines)[order]
        cones = map(clarabel.SecondOrderConeT, np.bincount(cone).tolist())
        self.add(list(cones), rest, line, line >= 0)


@np.errstate(all="ignore")
def solve(program: Program, monitor: Monitor) -> tuple[Floats, Floats]:
    """A point and multipliers, for the check to judge. NaN if Clarabel did not converge."""
    rows, builder = program.rows, _Builder(program)
    is_side = ~rows.is_equality & (rows.map.offset > -INFINITE)
    for cone, is_own in ((clarabel.ZeroConeT, rows.is_equality), (_NONNEGATIVE, is_side)):
        at = is_own.nonzero()[0]
        builder.add([cone(len(at))], Affine.constant(np.zeros(len(at))), at, -1.0)
    for sign, side in ((1.0, rows.lo), (-1.0, rows.hi)):
        at = (np.abs(side) < INFINITE).nonzero()[0]
        slack = total([Affine.of_columns(at), Affine.constant(-side[at])]).scaled(sign)
        builder.add([_NONNEGATIVE(len(at))], slack)
    first = rows.map.size
    for terms in program.terms:
        lines, first = first + np.arange(terms.body.size), first + terms.body.size
        if terms.kind <= SQUARE:
            builder.add_norms(terms, lines)
        else:
            builder.add_scalar_terms(terms, lines)

    line, weight, n = np.concatenate(builder.line), np.concatenate(builder.weight), builder.n
    slacks = total([stack(builder.rest), builder.lines.taken(line).scaled(weight)])
    worth = peak(program.c) or 1.0
    cost, matrix = np.append(program.c / worth, np.zeros(n - len(program.c))), slacks.matrix(n)

    def report(value: float) -> None:
        shown = program.sense * (value * worth + program.offset)
        monitor.record(math.nan, shown, -program.sense * math.inf)

    data = sp.csc_array((n, n)), cost, -matrix.tocsc(), slacks.offset, builder.cones
    found = engine.run(data, monitor, report)
    y = sums(line + 1, -worth * weight * np.array(found.z), builder.lines.size + 1)[1:]
    has_point = "Solved" in str(found.status) or monitor.must_stop
    return np.array(found.x)[: len(program.c)] * (1.0 if has_point else math.nan), y
