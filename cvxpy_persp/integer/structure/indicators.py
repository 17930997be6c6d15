"""Binaries that only switch a continuous variable between two ranges, as in x <= u z.

Such a binary and its rows can be left out of the relaxation, which is then many times smaller.
Branching on it moves the bounds of its variable, and propagation enforces the rows that count
indicators, such as a limit on the number of holdings.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix
from cvxpy_persp.integer.structure import tightening
from cvxpy_persp.integer.structure.blocks import binary_columns, find_blocks


@dataclass(frozen=True, eq=False)
class Indicators:
    binary: Ints
    linked: Ints
    lo: Floats  # [k, 0] and [k, 1] bound linked[k] when binary[k] is 0 and 1
    hi: Floats
    is_link_row: Flags
    is_count_row: Flags  # it has indicators and nothing else

    @property
    def is_left_out(self) -> Flags:
        """Of each row."""
        return self.is_link_row | self.is_count_row

    @classmethod
    def none(cls, model: Model) -> "Indicators":
        empty, rows = np.zeros(0, np.int64), np.zeros(len(model.polyhedron.row_lo), bool)
        return cls(empty, empty, np.zeros((0, 2)), np.zeros((0, 2)), rows, rows)


def find_indicators(model: Model) -> Indicators:
    p, n = model.polyhedron, model.n
    csr, rows = p.matrix.csr, p.matrix.entry_rows
    m, columns = csr.shape[0], csr.indices
    is_integer = np.zeros(n, bool)
    is_integer[model.integer] = True
    eligible = is_integer & (p.lo >= 0) & (p.hi <= 1) & (model.c == 0)
    eligible &= model.risk.column_norms + model.body_norms == 0
    lengths, (least, most) = np.diff(csr.indptr), tightening.implied_bounds(model)
    is_link = (lengths == 2) & (np.bincount(rows, is_integer[columns], m) == 1)
    is_link &= p.matrix.magnitudes @ model.is_term == 0
    is_binary = binary_columns(p.lo, p.hi, model.integer)
    blocks = find_blocks(is_binary, model.integer, csr[:0], is_link[:0], csr, is_link)
    is_couple = np.append(np.bincount(blocks.of_column) == 2, False)
    eligible &= is_couple[blocks.of_column]
    pairs = np.flatnonzero(is_couple[blocks.of_row])
    first = csr.indptr[pairs]
    on_binary = first + ~is_integer[columns[first]]
    on_linked = 2 * first + 1 - on_binary
    z, partner = columns[on_binary], np.full(n, -1)
    partner[z] = columns[on_linked]
    is_pair = np.zeros(m, bool)
    is_pair[pairs] = True
    while True:
        is_count_row = (np.bincount(rows, eligible[columns], m) == lengths) & (lengths > 0)
        elsewhere = columns[~is_pair[rows] & ~is_count_row[rows] & eligible[columns]]
        if not len(elsewhere):
            break
        eligible[elsewhere] = False

    binary, used = np.flatnonzero(eligible), eligible[z]
    linked = partner[binary]
    lo, hi = np.tile(least[linked, None], 2), np.tile(most[linked, None], 2)
    at, slope = np.searchsorted(binary, z[used]), csr.data[on_linked[used], None]
    taken = np.outer(csr.data[on_binary[used]], [0.0, 1.0])
    ends = [(side[pairs[used], None] - taken) / slope for side in (p.row_lo, p.row_hi)]
    np.maximum.at(lo, at, np.minimum(*ends))
    np.minimum.at(hi, at, np.maximum(*ends))
    if (lo > hi).any():  # presolve has fixed that binary, so its rows must stay
        hopeless = (lo > hi).any(axis=1)
        c = model.c.copy()
        c[binary[hopeless]] = 1.0
        return find_indicators(replace(model, c=c))
    is_pair[pairs[~used]] = False
    return Indicators(binary, linked, lo, hi, is_pair, is_count_row)


def relaxation(model: Model, indicators: Indicators, unused: Any = ()) -> tuple[Model, Ints]:
    """The continuous model without the indicators, and the source of each of its columns."""
    kept = np.setdiff1d(np.arange(model.n), np.append(indicators.binary, unused))
    place = np.searchsorted(kept, np.arange(model.n))
    if len(kept) == model.n:
        return model, kept
    p, rows = model.polyhedron, ~indicators.is_left_out
    lo, hi = p.lo.copy(), p.hi.copy()
    states = np.stack([p.lo[indicators.binary], p.hi[indicators.binary]], axis=1).astype(int)
    lo[indicators.linked] = np.take_along_axis(indicators.lo, states, axis=1).min(axis=1)
    hi[indicators.linked] = np.take_along_axis(indicators.hi, states, axis=1).max(axis=1)
    matrix = RowMatrix(p.matrix.csr[rows][:, kept])
    epigraphs = np.where(model.risks.epigraph >= 0, place[model.risks.epigraph], -1)
    smaller = replace(
        model,
        c=model.c[kept],
        risks=replace(model.risks, map=model.risk.on_columns(kept), epigraph=epigraphs),
        polyhedron=Polyhedron(matrix, p.row_lo[rows], p.row_hi[rows], lo[kept], hi[kept]),
        integer=place[np.setdiff1d(model.integer, indicators.binary)],
        smooth=tuple(
            replace(terms, columns=place[terms.columns], body=terms.body.on_columns(place))
            for terms in model.smooth
        ),
    )
    return smaller, kept
