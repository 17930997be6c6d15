"""Binaries that only switch continuous variables between two ranges, as in x <= u z.

Such a binary and its rows can be left out of the relaxation, which is then many times smaller.
Branching on it moves the bounds of its variables, and propagation enforces the rows that count
indicators, such as a limit on the number of holdings. A binary that switches a whole row, as in a
disjunction, becomes one of these once that row's value has a column.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix
from cvxpy_persp.integer.structure import tightening


@dataclass(frozen=True, eq=False)
class Indicators:
    """A list of links, sorted by binary. No variable has two."""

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

    @property
    def is_couple(self) -> Flags:
        """Of each link: whether its binary has no other."""
        return np.asarray(np.bincount(self.binary)[self.binary] == 1)

    @classmethod
    def none(cls, model: Model) -> "Indicators":
        empty, rows = np.zeros(0, np.int64), np.zeros(len(model.polyhedron.row_lo), bool)
        return cls(empty, empty, np.zeros((0, 2)), np.zeros((0, 2)), rows, rows)


def _switches(model: Model, may_link: Flags) -> tuple[Ints, Flags]:
    """The binary of each row that is a link, or -1; and the rows that count such binaries.

    A link has one integer variable, and that has no cost and stands only in links and counts.
    """
    p, columns, rows = (
        model.polyhedron,
        model.polyhedron.matrix.csr.indices,
        model.polyhedron.matrix.entry_rows,
    )
    lengths, is_integer = (
        np.diff(p.matrix.csr.indptr),
        np.bincount(model.integer, minlength=model.n) > 0,
    )
    is_link = may_link & (lengths > 1) & (np.bincount(rows, is_integer[columns], len(lengths)) == 1)
    is_link &= p.matrix.magnitudes @ model.is_term == 0
    eligible = is_integer & (p.lo >= 0) & (p.hi <= 1) & (model.c == 0)
    eligible &= model.risk.column_norms + model.body_norms == 0
    while True:
        is_count = (np.bincount(rows, eligible[columns], len(lengths)) == lengths) & (lengths > 0)
        elsewhere = columns[~is_link[rows] & ~is_count[rows] & eligible[columns]]
        if not len(elsewhere):
            break
        eligible[elsewhere] = False
    binary, at = np.full(len(lengths), -1), is_link[rows] & eligible[columns]
    binary[rows[at]] = columns[at]
    return binary, is_count


def _plain_links(model: Model) -> tuple[Ints, Flags]:
    """`_switches`, among the rows of two variables, of which the continuous one has one partner."""
    csr, is_integer = model.polyhedron.matrix.csr, np.bincount(model.integer, minlength=model.n)
    short = np.flatnonzero(np.diff(csr.indptr) == 2)
    ends = csr.indices[csr.indptr[short] + [[0], [1]]]
    short, ends = (own[..., is_integer[ends].sum(axis=0) == 1] for own in (short, ends))
    z, x = np.where(is_integer[ends[0]], ends, ends[::-1])
    partner, may_link = np.zeros(model.n, np.int64), np.zeros(csr.shape[0], bool)
    partner[x] = z
    may_link[short] = np.bincount(x, partner[x] != z, model.n)[x] == 0
    return _switches(model, may_link)


def with_switched_rows(model: Model) -> Model:
    """With a column s = a'x for each row a'x + Mz <= b whose z then becomes an indicator."""
    p, n, csr = model.polyhedron, model.n, model.polyhedron.matrix.csr
    binary = _switches(model, np.ones(csr.shape[0], bool))[0]
    rows = np.flatnonzero((binary >= 0) & (_plain_links(model)[0] < 0))
    if not len(rows):
        return model
    is_moved = np.isin(p.matrix.entry_rows, rows) & (csr.indices != binary[p.matrix.entry_rows])
    moved, kept = (
        sp.csr_array((csr.data * at, csr.indices.copy(), csr.indptr.copy()), shape=csr.shape)
        for at in (is_moved, ~is_moved)
    )
    moved.eliminate_zeros()
    moved = moved[rows].sorted_indices()
    # s is a distance, so that the violations of different rows compare. Its unit is exact.
    lead, powers = moved.data[moved.indptr[:-1]], np.log2(moved.power(2).sum(axis=1)) // 2
    unit = np.where(np.diff(moved.indptr) == 1, lead, np.copysign(2.0**powers, lead))
    moved.data /= np.repeat(unit, np.diff(moved.indptr))
    seen: dict[tuple[int, bytes, bytes], int] = {}  # both sides of |r| <= Mz share a column
    spans = map(slice, moved.indptr[:-1], moved.indptr[1:])
    keys = (
        (z, moved.indices[at].tobytes(), moved.data[at].tobytes())
        for z, at in zip(binary[rows].tolist(), spans, strict=True)
    )
    column = np.array([seen.setdefault(key, len(seen)) for key in keys])
    count, first = len(seen), np.unique(column, return_index=True)[1]
    links = sp.csr_array((unit, (rows, column)), shape=(csr.shape[0], count))
    matrix = sp.block_array([[kept, links], [moved[first], -sp.eye_array(count)]], format="csr")
    matrix.eliminate_zeros()
    ends = (p.row_lo, 0.0), (p.row_hi, 0.0), (p.lo, -np.inf), (p.hi, np.inf)
    sides = (np.append(side, np.full(count, end)) for side, end in ends)
    return replace(
        model,
        c=np.append(model.c, np.zeros(count)),
        risks=replace(model.risks, map=model.risk.widened(n + count)),
        polyhedron=Polyhedron(RowMatrix(matrix.sorted_indices()), *sides),
    )


def find_indicators(model: Model) -> Indicators:
    p, csr = model.polyhedron, model.polyhedron.matrix.csr
    (z, is_count_row), (least, most) = _plain_links(model), tightening.implied_bounds(model)
    if not len(pairs := np.flatnonzero(z >= 0)):  # so no row counts indicators
        return Indicators.none(model)
    on_binary = csr.indptr[pairs] + (csr.indices[csr.indptr[pairs]] != z[pairs])
    on_linked = 2 * csr.indptr[pairs] + 1 - on_binary
    links, at = np.unique(z[pairs] * model.n + csr.indices[on_linked], return_inverse=True)
    binary, linked = np.divmod(links, model.n)
    lo, hi = np.tile(least[linked, None], 2), np.tile(most[linked, None], 2)
    slope = csr.data[on_linked, None]
    taken = np.outer(csr.data[on_binary], [0.0, 1.0])
    ends = [(side[pairs, None] - taken) / slope for side in (p.row_lo, p.row_hi)]
    np.maximum.at(lo, at, np.minimum(*ends))
    np.minimum.at(hi, at, np.maximum(*ends))
    if (lo > hi).any():  # presolve has fixed that binary, so its rows must stay
        hopeless = (lo > hi).any(axis=1)
        c = model.c.copy()
        c[binary[hopeless]] = 1.0
        return find_indicators(replace(model, c=c))
    return Indicators(binary, linked, lo, hi, z >= 0, is_count_row)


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
