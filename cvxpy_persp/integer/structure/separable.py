"""A model in the form whose Lagrangian separates: long rows, factors, blocks and loose columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.integer.structure import tightening
from cvxpy_persp.integer.structure.blocks import (
    MOST_COLUMNS,
    NO_BLOCK,
    Blocks,
    binary_columns,
    find_blocks,
)
from cvxpy_persp.integer.structure.local import NONE
from cvxpy_persp.integer.structure.pieces import Pieces, Source, list_pieces
from cvxpy_persp.integer.structure.split_risks import SplitRisks
from cvxpy_persp.integer.structure.usage import OBJECTIVE, UNUSED, Usage
from cvxpy_persp.linalg.compressed import Compressed

FAR = 1e4  # times a variable's typical size: a bound this far away is as good as none
_FEW_ROWS = 2  # a column in more long rows gets a price of its own
_MOST_ROWS = 40  # short ones, of a column. With more it ties blocks together, and is in none
_FINGERPRINTS = 2
_ATTEMPTS = 4  # after each, a tangled block gives up its longest rows; at last all of them


@dataclass(frozen=True, eq=False)
class Separable:
    """Features are numbered as in `usage`. A loose column is in no block, and is linear."""

    model: Model
    lo: Floats  # implied
    hi: Floats
    rows: Ints  # the long ones
    factors: SplitRisks
    has_squares: Flags  # of each risk
    is_priced: Flags  # of each column: it is a feature
    loose: Ints
    blocks: Blocks
    pieces: Pieces

    @property
    def first_weight(self) -> int:
        return OBJECTIVE + 1 + len(self.rows)

    @property
    def first_column(self) -> int:
        return self.first_weight + self.model.risks.count

    @cached_property
    def priced_rows(self) -> Any:
        """The long rows' entries in priced columns, as a CSR matrix."""
        csr = self.model.polyhedron.matrix.csr
        if len(self.rows) < csr.shape[0]:
            csr = csr[self.rows]
        if self.is_priced.all():
            return csr
        kept = self.is_priced[csr.indices]
        starts = np.append(0, kept.cumsum())[csr.indptr]
        return sp.csr_array((csr.data[kept], csr.indices[kept], starts), shape=csr.shape)

    @cached_property
    def units(self) -> Floats:
        """A typical size for each column: its range, unless that is far beyond the model's."""
        model, ranges = self.model, self.hi - self.lo
        is_far = ranges > FAR * (tightening.plain_size(model) or 1.0)
        return (
            np.minimum(ranges, np.where(is_far, model.natural_units, np.inf))
            if is_far.any()
            else ranges
        )

    @cached_property
    def avoided_values(self) -> Floats:
        """For each binary, the value that can only cost more and use more; or NaN."""
        model, p = self.model, self.model.polyhedron
        has_upper, has_lower = np.zeros((2, len(p.row_lo)))
        has_upper[self.rows], has_lower[self.rows] = np.isfinite([p.row_hi, p.row_lo])[:, self.rows]
        signed, sizes = (
            p.matrix.transposed @ (has_upper - has_lower),
            p.matrix.transposed_magnitudes,
        )
        total, is_binary = (
            sizes @ (has_upper + has_lower),
            binary_columns(self.lo, self.hi, model.integer),
        )
        avoids_one = (signed >= total * (1 - 1e-9)) & (model.c >= 0)
        avoids_zero = (-signed >= total * (1 - 1e-9)) & (model.c <= 0)
        return np.select([is_binary & avoids_one, is_binary & avoids_zero], [1.0, 0.0], np.nan)

    @cached_property
    def largest_risks(self) -> Floats:
        return tightening.largest_risks(self.model, self.lo, self.hi)

    @cached_property
    def typical_risks(self) -> Floats:
        model = self.model
        return model.risks.magnitudes(np.full(model.n, tightening.plain_size(model) or 1.0))

    @cached_property
    @np.errstate(all="ignore")
    def useful_risks(self) -> tuple[Floats, float]:
        """The largest risks, cut to where a norm's cost is absurd; and a bound past the cuts."""
        c, omega = self.model.c, self.model.risks.omega
        least = float(c[c != 0] @ np.where(c > 0, self.lo, self.hi)[c != 0])
        cuts = FAR * (self.typical_risks + abs(least) / omega)
        is_cut = (omega > 0) & (0 < cuts) & (cuts < self.largest_risks)
        beyond = float((least + omega * cuts).min(initial=np.inf, where=is_cut))
        return np.where(is_cut, cuts, self.largest_risks), beyond


def plain(model: Model) -> Separable:
    """No blocks at all: the Lagrangian of the continuous relaxation. It takes no column costs."""
    m, risks, every = (
        len(model.polyhedron.row_lo),
        SplitRisks.of(model.risks),
        np.ones(model.n, bool),
    )
    none = (
        np.full(model.n, NO_BLOCK),
        np.full(m, NO_BLOCK),
        np.full(risks.sparse.shape[0], NO_BLOCK),
    )
    return Separable(
        model,
        *tightening.implied_bounds(model),
        rows=np.arange(m),
        factors=risks,
        has_squares=np.zeros(model.risks.count, bool),
        is_priced=every,
        loose=np.flatnonzero(~_is_epigraph(model)),
        blocks=Blocks(0, *none),
        pieces=Pieces.none(),
    )


def separated(model: Model, risks: SplitRisks, only: Flags | None = None) -> Separable | None:
    """Every column in a block; or `only` these, each alone. None if a lone column is tangled."""
    p, (lo, hi), is_epigraph = (
        model.polyhedron,
        tightening.implied_bounds(model),
        model.is_term,
    )
    csr, squares = p.matrix.csr, risks.sparse
    stays_out = is_epigraph if only is None else is_epigraph | ~only
    is_short = np.diff(csr.indptr) <= MOST_COLUMNS
    is_hub = np.bincount(csr.indices[is_short[p.matrix.entry_rows]], minlength=model.n) > _MOST_ROWS
    may_keep_row = (p.matrix.magnitudes @ (stays_out | is_hub) == 0) & (only is None)
    may_keep_row[model.costs.shares[0]] = False
    may_keep_square = abs(squares) @ stays_out == 0
    if only is not None:
        may_keep_square &= np.diff(squares.indptr) == 1
    is_binary = binary_columns(lo, hi, model.integer)
    for attempt in range(1, _ATTEMPTS + 1):
        blocks = find_blocks(is_binary, model.integer, squares, may_keep_square, csr, may_keep_row)
        found, is_tangled = _with_pieces(
            model, lo, hi, risks, _without(blocks, stays_out), is_epigraph
        )
        if not is_tangled.any():
            return found
        blocks, is_last = found.blocks, attempt == _ATTEMPTS - 1
        may_keep_row &= ~_longest(csr, blocks.of_row, is_tangled, is_last)
        if is_last:
            is_sum = np.diff(squares.indptr) > 1
            may_keep_square &= ~(is_sum & _longest(squares, blocks.of_square, is_tangled, True))
    return None


def _is_epigraph(model: Model) -> Flags:
    return np.bincount(model.risks.epigraph + 1, minlength=model.n + 1)[1:] > 0


def _without(blocks: Blocks, is_out: Flags) -> Blocks:
    """These columns are each alone in a block, which goes."""
    stays = np.bincount(blocks.of_column[is_out], minlength=blocks.count) == 0
    number = np.append(np.where(stays, stays.cumsum() - 1, NO_BLOCK), NO_BLOCK)
    members = blocks.of_column, blocks.of_row, blocks.of_square
    return Blocks(int(stays.sum()), *(number[block] for block in members))


def _longest(csr: Any, block: Ints, is_tangled: Flags, takes_all: bool) -> Flags:
    """The longest lines of the tangled blocks."""
    lengths, longest = np.diff(csr.indptr), np.zeros(len(is_tangled) + 1, np.int64)
    np.maximum.at(longest, block, lengths)
    return np.asarray(
        np.append(is_tangled, False)[block] & (takes_all | (lengths == longest[block]))
    )


def _with_pieces(
    model: Model, lo: Floats, hi: Floats, risks: SplitRisks, blocks: Blocks, is_epigraph: Flags
) -> tuple[Separable, Flags]:
    p, n, is_square = model.polyhedron, model.n, blocks.of_square != NO_BLOCK
    is_idle = (np.diff(p.matrix.csr.indptr) == 0) & (p.row_lo <= 0) & (p.row_hi >= 0)
    is_idle[model.costs.shares[0]] = False
    rows = np.flatnonzero((blocks.of_row == NO_BLOCK) & ~is_idle)
    factors, columns = risks.with_sparse_rows(~is_square), p.matrix.csr[rows].tocsc()
    is_priced = (blocks.of_column == NO_BLOCK) | (np.diff(columns.indptr) > _FEW_ROWS)
    is_priced[factors.columns] = is_priced[factors.sparse.indices] = True
    first_weight, owner = OBJECTIVE + 1 + len(rows), risks.owner[risks.depth :]

    s, is_integer = Source(), np.bincount(model.integer, minlength=n)
    # Binaries come first, so that they are split first, and then a whole number.
    rank = 2 - is_integer - binary_columns(lo, hi, model.integer)
    s.block_columns = _members(blocks.of_column, blocks.count, rank)
    s.block_rows = _members(blocks.of_row, blocks.count)
    s.block_squares = _members(blocks.of_square, blocks.count)
    s.lo, s.hi, s.is_integer, s.place = lo, hi, is_integer, np.zeros(n, np.int64)
    s.column_feature = np.where(is_priced, first_weight + model.risks.count + np.arange(n), NONE)
    s.rows, s.row_lo, s.row_hi = Compressed.of(p.matrix.csr), p.row_lo, p.row_hi
    s.squares, s.square_offset = Compressed.of(risks.sparse), risks.offset[risks.depth :]
    s.square_feature = first_weight + owner
    costs = model.smooth_costs
    assert costs is not None
    s.smooth_of, s.smooth_feature = costs.by_column(n), s.column_feature[costs.holder]
    s.smooth_scale, s.smooth_shift = costs.scale, costs.shift
    pieces, is_tangled = list_pieces(s, _usage(model, rows, columns, factors), costs)

    has_squares = np.bincount(owner[is_square], minlength=model.risks.count) > 0
    loose = np.flatnonzero((blocks.of_column == NO_BLOCK) & ~is_epigraph)
    found = Separable(model, lo, hi, rows, factors, has_squares, is_priced, loose, blocks, pieces)
    return found, is_tangled


def _members(block: Ints, count: int, rank: Any = 0) -> Compressed:
    order = np.argsort(3 * block + rank, kind="stable")
    return Compressed(block[order].searchsorted(np.arange(count + 1)), order, np.zeros(0))


def _with_objective(csc: Any, costs: Floats) -> Compressed:
    """Each column's cost, and then its entries in the long rows."""
    starts = csc.indptr[:-1]
    features = np.insert(csc.indices.astype(np.int64) + OBJECTIVE + 1, starts, OBJECTIVE)
    values = np.insert(csc.data, starts, costs)
    return Compressed(csc.indptr + np.arange(len(csc.indptr)), features, values)


def _usage(model: Model, rows: Ints, columns: Any, factors: SplitRisks) -> Usage:
    """`columns` holds the long rows, as a CSC matrix."""
    p, costs, u, n = model.polyhedron, model.costs, Usage(), model.n
    u.n, u.of_column = n, _with_objective(columns, model.c)
    u.first_term = costs.column.searchsorted(np.arange(n + 1))
    u.point, u.up, u.down, u.power = costs.point, costs.up, costs.down, costs.power
    u.has_smooth_term = np.bincount(model.bodies.columns, minlength=n)
    u.has_power = np.sign(
        np.bincount(costs.column[~costs.is_kink], minlength=n) + u.has_smooth_term
    )
    row, term, share = costs.shares
    counts = np.isin(row, rows)
    places = rows.searchsorted(row[counts]), term[counts]
    shares = sp.csc_array((share[counts], places), shape=(len(rows), costs.count))
    u.of_term = _with_objective(shares, costs.weight)

    harm = 1.0 * np.isinf(p.row_lo[rows]) - np.isinf(p.row_hi[rows])
    u.harm, features = np.append(1.0, harm), 1 + len(rows) + model.risks.count + n
    rng, depth = np.random.default_rng(0), factors.depth
    weights = rng.uniform(1, 2, (_FINGERPRINTS, len(factors.offset) + len(rows)))
    of_factors, of_rows = np.split(weights, [len(factors.offset)], axis=1)
    # Each line is scaled to a common size, so that none hides another.
    of_rows = of_rows * (harm == 0) / np.maximum(p.matrix.row_peaks[rows], 1e-300)
    sizes = np.append(np.abs(factors.dense).sum(axis=0), abs(factors.sparse).sum(axis=1))
    of_factors = of_factors / np.maximum(sizes, 1e-300)
    fingerprint = (columns.T @ of_rows.T + factors.sparse.T @ of_factors[:, depth:].T).T
    fingerprint[:, factors.columns] += of_factors[:, :depth] @ factors.dense.T
    u.fingerprints, u.fingerprint = _FINGERPRINTS, fingerprint
    u.feature, u.slot = np.zeros(features, np.int64), np.full(features, UNUSED)
    u.sum = np.zeros(4 * features)
    return u
