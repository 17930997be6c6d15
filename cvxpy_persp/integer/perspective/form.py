"""A model in separable form: a few dense rows, and a cost of its own for each column."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.integer.perspective.diagonal import Split
from cvxpy_persp.integer.perspective.on_off import NONE
from cvxpy_persp.integer.perspective.structure import MAX_COUNTS, Structure

# A row's penalty against the risk's curvature. One update of its multiplier gains this factor in
# accuracy, and the factorisation loses as much.
PENALTY = 1e5


@dataclass(frozen=True, eq=False)
class Items:
    """What has a price: the binaries, each on at 1, and then the hinges max(x, kink).

    A column's own entries in the counts belong to a hinge with its kink at minus infinity.
    """

    binary: Ints
    is_reversed: Flags
    column: Ints  # of each hinge, ascending
    kink: Floats  # ascending within a column
    fee: Floats
    usage: Any  # CSC: the rows, then the counts
    count_lo: Floats
    count_hi: Floats
    # Minimum positions tie the number of holdings to a budget, and then it is worth branching on.
    has_total: bool  # the first count is that number


@dataclass(frozen=True, eq=False)
class Form:
    """With z the levels of the items, minimise  constant + cost'x + fee'z + penalty(s),  where

        s^2 = |first rows of (matrix x + offset)|^2 + sum diagonal (x - centre)^2 + fixed_square
        the other rows of (matrix x + offset) + the first rows of (usage z) = 0
        count_lo <= the other rows of (usage z) <= count_hi

    Each x is measured from its off point. The last columns are slacks.
    """

    structure: Structure
    items: Items
    source: Ints  # the model's column for each one that is not a slack
    shift: Floats
    is_on_off: Flags
    is_whole: Flags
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
    # By column and side, as in OnOff, with binaries by their place among the items.
    opener: Ints
    near: Floats
    far: Floats

    @property
    def rows(self) -> int:
        return len(self.offset) - self.risk_rows


def separable_form(structure: Structure, split: Split) -> Form:
    model, on_off, source, rows = (
        structure.model,
        structure.on_off,
        structure.columns,
        structure.rows,
    )
    origin = np.zeros(model.n)
    origin[on_off.column] = on_off.off
    origin[on_off.binary.max(axis=1, initial=NONE)[on_off.is_reversed]] = 1.0
    extended = np.append(origin, origin[structure.hinges.column])

    csr = structure.matrix[rows]
    row_lo, row_hi = (side[rows] - csr @ extended for side in (structure.row_lo, structure.row_hi))
    unit, dense = _units(structure)[source], csr[:, source].toarray()
    weight = PENALTY**0.5 / np.array([np.median(np.abs(row / unit)[row != 0]) for row in dense])
    # An inequality becomes an equation with a slack, which is bounded as far as the box allows.
    loose = np.flatnonzero(row_lo < row_hi)
    lo, hi = structure.lo - origin, structure.hi - origin
    slack_lo = np.maximum(row_lo[loose], least_values(csr[loose], lo, hi))
    slack_hi = np.minimum(row_hi[loose], -least_values(-csr[loose], lo, hi))
    slacks = np.zeros((len(split.offset) + len(rows), len(loose)))
    slacks[len(split.offset) + loose, np.arange(len(loose))] = -weight[loose]
    target = np.where(row_lo < row_hi, 0.0, row_lo)

    def by_column(values: Any, of_slacks: Any = 0) -> Any:
        return np.concatenate([values, np.broadcast_to(of_slacks, len(loose))])

    def by_side(values: Any, elsewhere: float) -> Any:
        table = np.full((len(source) + len(loose), 2), elsewhere)
        table[np.searchsorted(source, on_off.column)] = values
        return table

    opener = np.where(on_off.binary == NONE, NONE, np.searchsorted(on_off.binaries, on_off.binary))
    return Form(
        structure=structure,
        items=_items(structure, extended, weight),
        source=source,
        shift=origin[source],
        is_on_off=by_column(np.isin(source, on_off.column), False),
        is_whole=by_column(np.isin(source, model.integer), False),
        lo=by_column(lo[source], np.minimum(slack_lo, slack_hi)),
        hi=by_column(hi[source], slack_hi),
        constant=structure.constant + float(structure.cost @ extended),
        cost=by_column(structure.cost[source]),
        matrix=np.hstack([np.vstack([split.factor[:, source], weight[:, None] * dense]), slacks]),
        offset=np.concatenate([split.offset + split.factor @ origin, -weight * target]),
        risk_rows=len(split.offset),
        diagonal=by_column(split.diagonal[source]),
        centre=by_column((split.centre - origin)[source]),
        fixed_square=split.constant,
        unit=by_column(unit, weight[loose] / PENALTY**0.5),
        opener=by_side(opener, NONE),
        near=by_side(on_off.near, 0.0),
        far=by_side(on_off.far, 0.0),
    )


def _items(structure: Structure, origin: Floats, weight: Floats) -> Items:
    """`origin` goes on to the hinges, and `weight` scales the rows."""
    binary, hinges, source = structure.on_off.binaries, structure.hinges, structure.columns
    counts = structure.matrix[structure.counts]
    counted = np.intersect1d(counts.indices, source)
    column = np.append(counted, hinges.column)
    kink = np.append(np.full(len(counted), -np.inf), hinges.kink) - origin[column]
    order = np.lexsort((kink, column))
    place = np.append(counted, structure.model.n + np.arange(len(hinges.column)))[order]
    place, sign = np.append(binary, place), np.append(1 - 2 * origin[binary], np.ones(len(place)))
    signs = sp.diags_array(sign, shape=(len(sign), len(sign)))
    in_rows = structure.matrix[structure.rows][:, place] * weight[:, None]
    in_rows = in_rows * (np.arange(len(place)) < len(binary))
    lo, hi = (
        side[structure.counts] - counts @ origin for side in (structure.row_lo, structure.row_hi)
    )
    usage, has_total = sp.csr_array(counts[:, place] @ signs), bool(structure.on_off.near.any())
    if has_total:
        usage, lo, hi = _with_total_first(usage, lo, hi, len(binary))
    usage = sp.csc_array(sp.vstack([in_rows @ signs, usage]))
    usage.eliminate_zeros()
    fee = sign * structure.cost[place] * ~np.isin(place, counted)
    column = np.searchsorted(source, column[order])
    return Items(binary, origin[binary] == 1, column, kink[order], fee, usage, lo, hi, has_total)


def _with_total_first(
    usage: Any, lo: Floats, hi: Floats, binaries: int
) -> tuple[Any, Floats, Floats]:
    """The counts, led by the sum of all the binaries. That takes in the rows that limit it."""
    total, dense = 1.0 * (np.arange(usage.shape[1]) < binaries), usage[:MAX_COUNTS].toarray()
    same = np.flatnonzero((dense == dense[:, :1] * total).all(axis=1))
    ends = np.sort(np.array([lo[same], hi[same]]) / dense[same, 0], axis=0)
    others = np.setdiff1d(np.arange(len(lo)), same)
    return (
        sp.vstack([sp.csr_array(total[None]), usage[others]]),
        np.append(ends[0].max(initial=-np.inf), lo[others]),
        np.append(ends[1].min(initial=np.inf), hi[others]),
    )


def least_values(csr: Any, lo: Floats, hi: Floats) -> Floats:
    """Of each row, over a box."""
    csr = sp.csr_array(csr)
    terms = csr.data * np.where(csr.data > 0, lo[csr.indices], hi[csr.indices])
    rows = np.repeat(np.arange(csr.shape[0]), np.diff(csr.indptr))
    return np.bincount(rows, terms, csr.shape[0]).astype(float)


def _units(structure: Structure) -> Floats:
    """A column outside the risk counts as one of the usual risk, in natural units."""
    norms = structure.model.risk.column_norms
    if norms[structure.columns].all():
        return norms
    natural = structure.model.natural_units
    usual = np.median((norms * natural)[norms > 0]) if norms.any() else 1.0
    return np.where(norms > 0, norms, usual / natural)
