"""A model in separable form: a few dense rows, and a cost of its own for each column."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.integer import tightening
from cvxpy_persp.integer.perspective.diagonal import Split
from cvxpy_persp.integer.perspective.on_off import NONE, OnOff, find_on_off

CONTINUOUS, ON_OFF, WHOLE = range(3)

MAX_ROWS = 250  # each may add a column to a dense factor
MAX_COUNTS = 40  # the longest are priced, and the others left to propagation and branching
_MAX_ENTRIES = 2e7  # of the dense matrix
# A row's penalty against the risk's curvature. One update of its multiplier gains this factor in
# accuracy, and the factorisation loses as much.
PENALTY = 1e5


@dataclass(frozen=True, eq=False)
class Structure:
    """The part that a model's variables and rows play."""

    model: Model
    lo: Floats  # implied
    hi: Floats
    on_off: OnOff
    rows: Ints  # with columns in them
    counts: Ints  # with only the binaries of on-off columns, the longest first

    @classmethod
    def of(cls, model: Model) -> "Structure | None":
        """None unless the model has one risk, and few rows beside those of its binaries."""
        if model.risks.count > 1 or model.risks.has_heads or model.is_linear or model.costs.count:
            return None
        p, (lo, hi) = model.polyhedron, tightening.implied_bounds(model)
        if (lo > hi).any():
            return None
        on_off = find_on_off(model, lo, hi)
        lengths, is_binary = np.diff(p.matrix.csr.indptr), np.zeros(model.n)
        is_binary[on_off.binaries] = 1.0
        binaries = np.bincount(p.matrix.entry_rows, is_binary[p.matrix.csr.indices], len(lengths))
        matters = ~on_off.is_link_row & (lengths > 0) & np.isfinite([p.row_lo, p.row_hi]).any(0)
        rows = np.flatnonzero(matters & (binaries < lengths))
        counts = np.flatnonzero(matters & (binaries == lengths))
        entries = (model.risk.coupling_rows + len(rows)) * (model.n - is_binary.sum())
        if len(rows) > MAX_ROWS or entries > _MAX_ENTRIES:
            return None
        return cls(model, lo, hi, on_off, rows, counts[np.argsort(-lengths[counts], kind="stable")])

    @property
    def whole(self) -> Ints:
        """The integer variables that turn nothing on."""
        return np.setdiff1d(self.model.integer, self.on_off.binaries)


@dataclass(frozen=True, eq=False)
class Form:
    """Minimise  constant + cost'x + fee'z + penalty(s),  where

        s^2 = |first rows of (matrix x + offset)|^2 + sum diagonal (x - centre)^2 + fixed_square
        the other rows of (matrix x + offset) + the first rows of (usage z) = 0
        count_lo <= the other rows of (usage z) <= count_hi

    Each x is measured from its off point, and each z is on at 1. The last columns are slacks.
    """

    structure: Structure
    source: Ints  # the model's column for each one that is not a slack
    shift: Floats
    kind: Ints
    lo: Floats
    hi: Floats
    constant: float
    cost: Floats
    matrix: Floats
    offset: Floats
    risk_rows: int
    diagonal: Floats
    centre: Floats
    fixed_square: float
    unit: Floats  # the risk that a unit of each column brings, or a stand-in for it
    # By column and side, as in OnOff, with binaries by their place in `binary`.
    opener: Ints
    near: Floats
    far: Floats
    binary: Ints
    is_reversed: Flags
    fee: Floats
    usage: Any  # CSC
    count_lo: Floats
    count_hi: Floats
    # Minimum positions tie the number of holdings to a budget, and then it is worth branching on.
    has_total: bool  # the first count is that number

    @property
    def rows(self) -> int:
        return len(self.offset) - self.risk_rows


def separable_form(structure: Structure, split: Split) -> Form:
    model, on_off, p = structure.model, structure.on_off, structure.model.polyhedron
    binary, m = on_off.binaries, len(structure.rows)
    source = np.setdiff1d(np.arange(model.n), binary)
    origin, kind = np.zeros(model.n), np.full(model.n, CONTINUOUS)
    origin[on_off.column], kind[on_off.column], kind[structure.whole] = on_off.off, ON_OFF, WHOLE
    origin[on_off.binary.max(axis=1, initial=NONE)[on_off.is_reversed]] = 1.0
    sign = 1 - 2 * origin[binary]

    rows = np.concatenate([structure.rows, structure.counts])
    csr = p.matrix.csr[rows]
    row_lo, row_hi = p.row_lo[rows] - csr @ origin, p.row_hi[rows] - csr @ origin
    unit, dense = _units(model)[source], csr[:m][:, source].toarray()
    weight = np.ones(len(rows))
    weight[:m] = [PENALTY**0.5 / np.median(np.abs(row / unit)[row != 0]) for row in dense]
    # An inequality becomes an equation with a slack, which is bounded as far as the box allows.
    loose = np.flatnonzero(row_lo[:m] < row_hi[:m])
    lo, hi = structure.lo - origin, structure.hi - origin
    slack_lo = np.maximum(row_lo[loose], least_values(csr[loose], lo, hi))
    slack_hi = np.minimum(row_hi[loose], -least_values(-csr[loose], lo, hi))
    slacks = np.zeros((len(split.offset) + m, len(loose)))
    slacks[len(split.offset) + loose, np.arange(len(loose))] = -weight[loose]
    target = np.where(row_lo[:m] < row_hi[:m], 0.0, row_lo[:m])

    def by_column(values: Any, of_slacks: Any = 0) -> Any:
        return np.concatenate([values, np.broadcast_to(of_slacks, len(loose))])

    def by_side(values: Any, elsewhere: float) -> Any:
        table = np.full((len(source) + len(loose), 2), elsewhere)
        table[np.searchsorted(source, on_off.column)] = values
        return table

    usage = sp.csr_array(sp.diags_array(weight) @ csr[:, binary] @ sp.diags_array(sign))
    counts, has_total = (usage[m:], row_lo[m:], row_hi[m:]), bool(on_off.near.any())
    if has_total:
        counts = _with_total_first(*counts)
    opener = np.where(on_off.binary == NONE, NONE, np.searchsorted(binary, on_off.binary))
    return Form(
        structure=structure,
        source=source,
        shift=origin[source],
        kind=by_column(kind[source], CONTINUOUS),
        lo=by_column(lo[source], np.minimum(slack_lo, slack_hi)),
        hi=by_column(hi[source], slack_hi),
        constant=float(model.c @ origin),
        cost=by_column(model.c[source]),
        matrix=np.hstack([np.vstack([split.factor[:, source], weight[:m, None] * dense]), slacks]),
        offset=np.concatenate([split.offset + split.factor @ origin, -weight[:m] * target]),
        risk_rows=len(split.offset),
        diagonal=by_column(split.diagonal[source]),
        centre=by_column((split.centre - origin)[source]),
        fixed_square=split.constant,
        unit=by_column(unit, weight[loose] / PENALTY**0.5),
        opener=by_side(opener, NONE),
        near=by_side(on_off.near, 0.0),
        far=by_side(on_off.far, 0.0),
        binary=binary,
        is_reversed=sign < 0,
        fee=sign * model.c[binary],
        usage=sp.csc_array(sp.vstack([usage[:m], counts[0]])),
        count_lo=counts[1],
        count_hi=counts[2],
        has_total=has_total,
    )


def _with_total_first(usage: Any, lo: Floats, hi: Floats) -> tuple[Any, Floats, Floats]:
    """The counts, led by the sum of all the binaries. That takes in the rows that limit it."""
    n, dense = usage.shape[1], usage[:MAX_COUNTS].toarray()
    same = np.flatnonzero((dense == dense[:, :1]).all(axis=1))
    ends = np.sort(np.array([lo[same], hi[same]]) / dense[same, 0], axis=0)
    others = np.setdiff1d(np.arange(len(lo)), same)
    return (
        sp.vstack([sp.csr_array(np.ones((1, n))), usage[others]]),
        np.append(ends[0].max(initial=-np.inf), lo[others]),
        np.append(ends[1].min(initial=np.inf), hi[others]),
    )


def least_values(csr: Any, lo: Floats, hi: Floats) -> Floats:
    """Of each row, over a box."""
    csr = sp.csr_array(csr)
    terms = csr.data * np.where(csr.data > 0, lo[csr.indices], hi[csr.indices])
    rows = np.repeat(np.arange(csr.shape[0]), np.diff(csr.indptr))
    return np.bincount(rows, terms, csr.shape[0]).astype(float)


def _units(model: Model) -> Floats:
    """A column outside the risk counts as one of the usual risk, in natural units."""
    norms = model.risk.column_norms
    is_continuous = np.bincount(model.integer, minlength=model.n) == 0
    if norms[is_continuous].all() and norms.any():
        return np.where(norms > 0, norms, np.median(norms[norms > 0]))
    natural = model.natural_units
    usual = np.median((norms * natural)[norms > 0]) if norms.any() else 1.0
    return np.where(norms > 0, norms, usual / natural)
