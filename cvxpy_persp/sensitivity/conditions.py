"""A flat program's optimality conditions, as the kernels see them.

Bounds and kinks become rows, so a face is a set of active rows and of norms at their apex. K has a
node for each column, line and curved term. With B for a term's body and p for its price:

    column   sum of a dv over the lines  +  sum of f'B dp  -  its own term's dp
    row      a dx
    body     B dx - dv / (p f'')            and for a norm, less (r / |r|) dt
    term     f'B dx - dt

dv is the change of a line's multiplier, less the part f' dp that follows its price. In the
equation of a perspective's r, B is that of  r - (r / s) s,  and its s has none.
"""

from typing import Any

import numpy as np

from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import smooth
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.flat import Flat
from cvxpy_persp.core.program import KINK, NORM, PERSPECTIVE
from cvxpy_persp.core.symbolic import ONE, Lines
from cvxpy_persp.linalg.compressed import Compressed
from cvxpy_persp.linalg.ldl.factor import Factor
from cvxpy_persp.linalg.ldl.structure import Structure

RIDGE = 1e-9  # on the scaled diagonal, for a factor with no pivoting. Refinement undoes it
DENOMINATOR, FIRST_ROW = 1, 2  # lines. Line 0 is the objective, or a ratio's numerator
ZERO = 1e-9  # scaled: a slack, a multiplier or a rate
VAST = 1e100  # stands for an infinite side


class Conditions(Record):
    """The lines end with the program's rows, two rows for each kink, the bounds, and the bodies."""

    n: int  # column n is the number 1
    first_kink: int
    kinks: int
    first_body: int
    lines: int
    terms: int
    size: int  # of K
    is_ratio: bool
    # The numbers: entry by entry,  base * monomial.
    inputs: int
    products: int
    factors: Ints
    monomials: Floats
    changes: Floats  # of the monomials, or else the gradient in them
    matrix: Compressed
    base: Floats
    monomial: Ints
    moving: Compressed  # by line, the entries that depend on an input
    is_equality: Ints
    source: Ints  # the flat program's line that has the multiplier of this one, or 0
    source_weight: Floats
    # The curved terms.
    term_column: Ints
    kind: Ints
    function: Ints
    exponent: Floats
    up: Floats
    down: Floats
    body_start: Ints
    kink_column: Ints
    # The point and its face.
    x: Floats
    y: Floats
    price: Floats
    is_active: Ints  # by line
    is_at_apex: Ints  # by term
    irregular: Ints
    # By line: a body is expanded `lag` short of its value, with this slope and this bend.
    value: Floats
    lag: Floats
    slope: Floats
    bend: Floats
    mix: Floats  # for a perspective's s, its multiple in the equation of the line before
    drift: Floats  # along the changes, while x stands still
    peak: Floats  # its largest entry, in the columns' units
    # By column.
    is_term: Ints  # a curved one
    gradient: Floats
    force: Floats  # the magnitude of the gradient's terms
    least_unit: Floats
    most_unit: Floats
    # K, scaled.
    objective_size: float
    worth: float  # the objective's unit
    unit: Floats  # by node
    edges: int
    edge: Floats
    edge_of_entry: Ints
    slope_edge_of_entry: Ints
    edge_of_term: Ints
    head_edge: Ints  # by line, for the body of a norm
    diagonal: Floats
    right: Floats
    solution: Floats
    factor: Factor

    def __init__(self, flat: Flat) -> None:
        super().__init__()
        self.n, self.is_ratio, symbolic = flat.n, flat.ratio is not None, flat.symbolic
        self.inputs, self.factors = symbolic.inputs, symbolic.factors
        self.products = symbolic.factors.shape[1]
        self.monomials, self.changes = np.ones((2, 1 + self.inputs + self.products))
        self._set_numbers(lines := self._set_lines(flat))
        self._set_edges(lines)
        self.x, self.gradient, self.force = np.ones((3, self.n + 1))
        self.least_unit, self.most_unit = np.zeros((2, self.n + 1))
        self.y, self.value, self.lag, self.slope, self.bend = np.zeros((5, self.lines))
        self.drift, self.peak, self.mix = np.zeros((3, self.lines))
        self.is_active, self.price = np.zeros(self.lines, np.int64), np.zeros(self.terms)
        self.is_term = np.bincount(self.term_column, minlength=self.n + 1)
        self.is_at_apex, self.irregular = np.zeros((2, self.terms), np.int64)
        self.unit, self.diagonal, self.right, self.solution = np.zeros((4, self.size))

    def _set_lines(self, flat: Flat) -> Lines:
        """Each is  weight * a line of the program's,  plus a multiple of one column or of 1."""
        rows, is_kink = np.arange(1, 1 + flat.rows - self.is_ratio), flat.kind == KINK
        tops = [([0, flat.rows], [1.0, 1.0 * self.is_ratio])]
        if flat.ratio and flat.ratio.is_inverted:
            tops = [([flat.rows, 0], [1.0, -1.0])]
        has_end = (smooth.ROOT <= flat.function) & (flat.function <= smooth.ENTROPY)
        own = flat.lines.size + np.arange(flat.n + 1)  # the lines that are a column alone, or 1
        lo, hi = flat.box
        lower, upper = np.isfinite(lo).nonzero()[0], (np.isfinite(hi) & (lo < hi)).nonzero()[0]
        members = np.flatnonzero(~is_kink[flat.owner])
        members = members[flat.owner[members].argsort(kind="stable")]
        kinks, columns = flat.argument[is_kink], own[flat.column[is_kink]]
        parts: list[Any] = [
            (*tops[0], own[-1], 0.0),
            (rows, 1.0, own[-1], 0.0),
            (kinks, flat.up[is_kink], columns, -1.0),
            (kinks, -flat.down[is_kink], columns, -1.0),
            (own[lower], -1.0, own[-1], lo[lower]),
            (own[upper], 1.0, own[-1], -hi[upper]),
            (flat.argument[has_end], -1.0, own[-1], 0.0),
            (flat.divisor[flat.kind == PERSPECTIVE], -1.0, own[-1], 0.0),
            (flat.body[members], 1.0, own[-1], 0.0),
        ]
        first, weight, second, multiple = np.hstack([np.broadcast_arrays(*p) for p in parts])
        self.first_kink, self.kinks, self.lines = FIRST_ROW + len(rows), len(kinks), len(first)
        self.first_body, first_bound = len(first) - len(members), self.first_kink + 2 * len(kinks)
        is_equality, self.source = np.zeros(len(first), bool), first.astype(np.int64)
        is_equality[FIRST_ROW : self.first_kink] = flat.is_equality[: len(rows)]
        is_equality[first_bound : first_bound + len(lower)] = (lo == hi)[lower]
        self.is_equality, self.source[first_bound : self.first_body] = is_equality, 0
        self.source_weight, self.kink_column = weight, flat.column[is_kink]

        terms = np.flatnonzero(~is_kink)
        self.terms, self.term_column, self.kind = len(terms), flat.column[terms], flat.kind[terms]
        self.function, self.exponent = flat.function[terms], flat.exponent[terms]
        self.up, self.down = flat.up[terms], flat.down[terms]
        ends = flat.owner[members].searchsorted(np.append(terms, len(is_kink)))
        self.body_start = self.first_body + ends

        sources = np.column_stack([first, second]).ravel().astype(np.int64)
        weights, targets = np.column_stack([weight, multiple]).ravel(), np.arange(len(sources)) // 2
        at, lines = weights != 0, flat.lines.extended(np.append(np.arange(flat.n), ONE))
        return lines.combined(self.lines, targets[at], sources[at], weights[at])

    def _set_numbers(self, lines: Lines) -> None:
        self.base, self.monomial = lines.value.clip(-VAST, VAST), lines.monomial
        self.matrix = Compressed(lines.starts, lines.column % (self.n + 1), self.base.copy())
        moving = lines.monomial.nonzero()[0]
        self.moving = Compressed(moving.searchsorted(lines.starts), moving, self.base[moving])

    def _set_edges(self, lines: Lines) -> None:
        """What has no place in K goes to a spare edge after the last."""
        first_line, terms = self.n + 1, np.arange(self.terms)
        first_term = first_line + self.lines
        self.size = size = first_term + self.terms
        owner = np.append(np.full(self.first_body, -1), terms.repeat(np.diff(self.body_start)))
        is_entry = (lines.line >= FIRST_ROW) & (lines.column != ONE)
        is_norm, heads = np.append(self.kind == NORM, False)[owner], np.append(self.term_column, 0)
        is_sloped, spare = is_entry & (owner[lines.line] >= 0), size * size
        node = first_line + np.arange(self.lines)
        node[self.body_start[1:][self.kind == PERSPECTIVE] - 1] -= 1
        keys = [
            np.where(is_entry, node[lines.line] * size + lines.column, spare),
            np.where(is_sloped, (first_term + owner[lines.line]) * size + lines.column, spare),
            (first_term + terms) * size + self.term_column,
            np.where(is_norm, (first_line + np.arange(self.lines)) * size + heads[owner], spare),
            np.array([spare]),
        ]
        known, place = np.unique(np.concatenate(keys), return_inverse=True)
        places = np.split(place, np.cumsum([len(own) for own in keys[:-1]]))
        self.edge_of_entry, self.slope_edge_of_entry, self.edge_of_term, self.head_edge, _ = places
        self.edges, self.edge = len(known) - 1, np.zeros(len(known))
        structure = Structure.of(size, known[:-1] % size, known[:-1] // size)
        self.factor = Factor(structure, self.edge[:-1], RIDGE)
