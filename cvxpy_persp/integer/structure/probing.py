"""What follows from each value of a binary, by propagation over all the variables.

A value that makes the argument of a smooth term constant switches that term off, and the term then
gets its perspective. A row that has room to spare at that value is tightened by as much:

    a'x <= b,  and at z = 0 it is at most b - d,    becomes    a'x + d (1 - z) <= b
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import smooth, tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix
from cvxpy_persp.core.program import SMOOTH, FlatTerms
from cvxpy_persp.integer.structure import tightening
from cvxpy_persp.linalg.compressed import Compressed

NO_SWITCH = -1
_MOST_VISITS = 60  # of rows, in one probe
_LONGEST = 64  # entries of a row that propagates, and of an argument that can be switched
_PROGRESS = 0.3  # the share of its range that a variable must lose for the change to travel on


class Probed(NamedTuple):
    """By smooth term: the binary that switches it off, that value, and its argument there."""

    model: Model
    switch: Ints
    off: Floats
    argument: Floats


class _Probe(Record):
    m: int
    rows: Compressed
    columns: Compressed  # only its pattern stays true
    row_lo: Floats
    row_hi: Floats
    noise: Floats  # by entry: the least that is worth leaving of it
    may_tighten: Ints
    is_integer: Ints
    root_lo: Floats
    root_hi: Floats
    lo: Floats
    hi: Floats
    changed: int
    trail: Ints
    is_changed: Ints
    queue: Ints
    queued: int
    # The smooth terms whose arguments are short.
    arguments: Compressed
    terms_of: Compressed
    offset: Floats
    holder: Ints
    function: Ints
    exponent: Floats
    up: Floats
    down: Floats
    switch: Ints
    off: Floats
    argument: Floats


def probe(model: Model) -> Probed:
    p, terms, s = model.polyhedron, FlatTerms.of(model.smooth), _Probe()
    first = np.unique(terms.owner, return_index=True)[1]
    bodies = model.bodies.with_blocks_if(lambda block: len(block.columns) > _LONGEST).taken(first)
    is_short = (np.bincount(bodies.rows, minlength=len(first)) <= _LONGEST) & (terms.kind == SMOOTH)
    for block in bodies.blocks:
        is_short[block.rows] = False
    arguments = bodies.taken(np.where(is_short, np.arange(len(first)), -1)).matrix(model.n)
    s.arguments, s.terms_of = Compressed.of(arguments), Compressed.of(arguments.tocsc())
    s.offset, s.holder, s.function = bodies.offset, terms.column, terms.function
    s.exponent, s.up, s.down = terms.exponent, terms.up, terms.down
    s.switch, (s.off, s.argument) = np.full(len(first), NO_SWITCH), np.zeros((2, len(first)))

    csr = p.matrix.csr.copy()
    s.m, s.rows, s.columns = len(p.row_lo), Compressed.of(csr), Compressed.of(p.matrix.transposed)
    s.row_lo, s.row_hi, s.may_tighten = p.row_lo, p.row_hi.copy(), np.isinf(p.row_lo)
    s.noise = tightening.noise_of_term(np.abs(csr.data))
    s.noise += tightening.least_coefficients(model)[p.matrix.entry_rows]
    s.may_tighten[model.costs.shares[0]] = 0
    lo, hi = tightening.implied_bounds(model)
    s.root_lo, s.root_hi, s.lo, s.hi = lo.copy(), hi.copy(), lo.copy(), hi.copy()
    s.is_integer = np.bincount(model.integer, minlength=model.n)
    s.trail, s.is_changed = np.zeros((2, model.n), np.int64)
    s.queue = np.zeros(_MOST_VISITS, np.int64)
    _probe_all(s, model.integer[((lo == 0) & (hi == 1))[model.integer]])

    matrix = sp.csr_array((s.rows.value, csr.indices, csr.indptr), shape=csr.shape)
    matrix.eliminate_zeros()
    box = np.where(s.is_integer, [s.root_lo, s.root_hi], [p.lo, p.hi])
    tight = Polyhedron(RowMatrix(matrix), p.row_lo, s.row_hi, *box)
    return Probed(replace(model, polyhedron=tight), s.switch, s.off, s.argument)


@entry
def _probe_all(s: _Probe, binaries: Ints) -> None:
    for z in binaries:
        for value in (0.0, 1.0):
            s.queued = 0
            _restrict(s, z, value, value)
            is_possible = _propagate(s, z, value)
            for at in range(s.columns.start[z], s.columns.start[z + 1] if is_possible else 0):
                _tighten(s, s.columns.index[at], z, value)
            if not is_possible:
                s.root_lo[z] = s.root_hi[z] = 1.0 - value
            for at in range(s.changed):
                j = s.trail[at]
                s.lo[j], s.hi[j], s.is_changed[j] = s.root_lo[j], s.root_hi[j], 0
            s.changed = 0
            if not is_possible:
                break


@kernel
def _restrict(s: _Probe, j: int, lo: float, hi: float) -> None:
    if not s.is_changed[j]:
        s.trail[s.changed], s.is_changed[j], s.changed = j, 1, s.changed + 1
    s.lo[j], s.hi[j] = lo, hi
    for at in range(s.columns.start[j], s.columns.start[j + 1]):
        i = s.columns.index[at]
        if s.queued < _MOST_VISITS and s.rows.start[i + 1] - s.rows.start[i] <= _LONGEST:
            s.queue[s.queued], s.queued = i, s.queued + 1


@kernel
def _propagate(s: _Probe, z: int, value: float) -> bool:
    """False if it holds some smooth term where that is infinite."""
    visits = 0
    while visits < s.queued:
        _propagate_side(s, s.queue[visits], 1.0, s.row_hi[s.queue[visits]])
        _propagate_side(s, s.queue[visits], -1.0, -s.row_lo[s.queue[visits]])
        visits += 1
    for at in range(s.changed):
        j = s.trail[at]
        for use in range(s.terms_of.start[j], s.terms_of.start[j + (s.lo[j] == s.hi[j])]):
            if not _switch_off(s, s.terms_of.index[use], z, value):
                return False
    return True


@kernel
def _propagate_side(s: _Probe, i: int, sign: float, side: float) -> None:
    """For sign * row <= side. The integers join the side first, so that a big M cancels exactly."""
    rows, least, terms, endless = s.rows, 0.0, 0.0, 0
    for at in range(rows.start[i], rows.start[i + 1] if side < math.inf else 0):
        j, a = rows.index[at], sign * rows.value[at]
        term = a * (s.lo[j] if a > 0.0 else s.hi[j]) if a != 0.0 else 0.0
        if term == -math.inf:
            endless += 1
        elif s.is_integer[j]:
            side -= term
        else:
            least, terms = least + term, terms + abs(term)
    room = max(side - least, 0.0) + tolerances.ROUNDING * (terms + abs(side))
    for at in range(rows.start[i], rows.start[i + 1] if endless == 0 and room < math.inf else 0):
        j, a = rows.index[at], sign * rows.value[at]
        reach = room / abs(a) if a != 0.0 else math.inf
        reach = np.floor(reach + tolerances.INTEGRALITY) if s.is_integer[j] else reach
        if reach < (1.0 - _PROGRESS) * (s.hi[j] - s.lo[j]):
            if a > 0.0:
                _restrict(s, j, s.lo[j], s.lo[j] + reach)
            else:
                _restrict(s, j, s.hi[j] - reach, s.hi[j])


@kernel
def _switch_off(s: _Probe, k: int, z: int, value: float) -> bool:
    """If all the term's variables are fixed. False if it is infinite there."""
    r = s.offset[k]
    for at in range(s.arguments.start[k], s.arguments.start[k + 1]):
        j = s.arguments.index[at]
        if s.lo[j] != s.hi[j]:
            return True
        r += s.arguments.value[at] * s.lo[j]
    if r == 0.0 and (s.function[k] == smooth.LOG or s.function[k] == smooth.INVERSE):
        return False
    term = (s.up[k] if r > 0.0 else s.down[k]) * smooth.value(s.function[k], s.exponent[k], r)
    if abs(term) < math.inf:
        s.queued = _MOST_VISITS
        _restrict(s, s.holder[k], term, term)
        if s.switch[k] == NO_SWITCH:
            s.switch[k], s.off[k], s.argument[k] = z, value, r
    return True


@kernel
def _tighten(s: _Probe, i: int, z: int, value: float) -> None:
    rows, most, terms, span, own = s.rows, 0.0, 0.0, 0.0, 0
    for at in range(rows.start[i], rows.start[i + s.may_tighten[i]]):
        j, a = rows.index[at], rows.value[at]
        if j == z:
            own = at
        elif a != 0.0:
            term = a * (s.hi[j] if a > 0.0 else s.lo[j])
            most, terms = most + term, terms + abs(term)
            span += abs(a) * (s.root_hi[j] - s.root_lo[j])
    most += tolerances.ROUNDING * terms
    a, side = rows.value[own], s.row_hi[i]
    spare = side - a * value - most
    # A sliver of room would only leave a coefficient of rounding errors.
    if s.may_tighten[i] and _PROGRESS * abs(a) < spare < math.inf:
        rows.value[own] = (side - most) if value else most - (side - a)
        s.row_hi[i] = side if value else most
        if abs(rows.value[own]) < tolerances.PRIMAL * (terms + min(span, abs(a))) + s.noise[own]:
            rows.value[own], s.row_hi[i] = a, side
