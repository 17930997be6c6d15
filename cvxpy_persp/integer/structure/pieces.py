"""The pieces of each block: segments, what they use of each feature, and their integers."""

import math
from typing import NamedTuple

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import smooth, tolerances
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.smooth_costs import SmoothCosts
from cvxpy_persp.integer.structure import faces, usage
from cvxpy_persp.integer.structure.faces import MOST_SEGMENTS, Faces
from cvxpy_persp.integer.structure.local import MOST_LINES, NONE, WIDTH
from cvxpy_persp.integer.structure.usage import Usage
from cvxpy_persp.linalg.compressed import Compressed

_SAME_POINT = 1e-9  # relative, for the pivots of two powers


class Pieces(NamedTuple):
    """On a piece the lead column takes a value t from lo to hi. A point has no lead, and t = 0."""

    first: Ints  # of each block, and one more
    lead: Ints
    lo: Floats
    hi: Floats
    pivot: Floats  # see `piece_cost`
    term: Ints  # among the smooth terms, or NONE
    scale: Floats
    first_use: Ints
    feature: Ints
    coefficients: Floats  # four for each use
    # The values of the block's other integer columns.
    first_condition: Ints
    column: Ints
    value: Floats

    @classmethod
    def none(cls) -> "Pieces":
        start, indices, values = np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0)
        return cls._make(
            [start, indices, *[values] * 3, indices, values, *[start, indices, values] * 2]
        )


class Table(Record):
    """Pieces, as kernels see them."""

    blocks: int
    first: Ints
    lead: Ints
    lo: Floats
    hi: Floats
    pivot: Floats
    term: Ints
    scale: Floats
    first_use: Ints
    feature: Ints
    coefficients: Floats
    first_condition: Ints
    column: Ints
    value: Floats
    # By smooth term.
    function: Ints
    exponent: Floats
    up: Floats
    down: Floats

    def __init__(self, pieces: Pieces, costs: SmoothCosts | None) -> None:
        super().__init__()
        if costs is not None:
            self.function, self.exponent = costs.function, costs.exponent
            self.up, self.down = costs.up, costs.down
        self.blocks = len(pieces.first) - 1
        for name, values in pieces._asdict().items():
            setattr(self, name, values)


class Source(Record):
    """The model, by blocks. The first three list the members of one block after another."""

    block_columns: Compressed
    block_rows: Compressed
    block_squares: Compressed
    lo: Floats
    hi: Floats
    is_integer: Ints
    column_feature: Ints  # or NONE, if its rows are priced one by one
    place: Ints  # of a column in its block
    rows: Compressed
    row_lo: Floats
    row_hi: Floats
    squares: Compressed
    square_offset: Floats
    square_feature: Ints
    smooth_of: Ints  # by column, or NONE
    smooth_feature: Ints
    smooth_scale: Floats
    smooth_shift: Floats


def list_pieces(source: Source, used: Usage, costs: SmoothCosts) -> tuple[Pieces, Flags]:
    """The pieces, and the blocks that are too tangled to have any."""
    count, found = len(source.block_columns.start) - 1, Faces(used)
    room, done, is_tangled = 3 * count + MOST_SEGMENTS, 0, np.zeros(count, np.int64)
    table, uses = Pieces.none(), len(used.slot) * 2
    while done < count:
        room, uses = 2 * room, 2 * uses + 8 * room
        sizes = count + 1, *[room] * 6, room + 1, uses, 4 * uses, room + 1, uses, uses
        grown = Pieces._make(np.zeros(n, old.dtype) for n, old in zip(sizes, table, strict=True))
        for new, old in zip(grown, table, strict=True):
            new[: len(old)] = old
        table = grown
        done = _list_blocks(source, found, Table(table, costs), done, room, uses, is_tangled)
    pieces = table.first[-1]
    uses, conditions = table.first_use[pieces], table.first_condition[pieces]
    ends = count + 1, *[pieces] * 6, pieces + 1, uses, 4 * uses, pieces + 1, conditions, conditions
    return Pieces._make(part[:end] for part, end in zip(table, ends, strict=True)), is_tangled > 0


@entry
def _list_blocks(
    s: Source, f: Faces, t: Table, start: int, room: int, uses: int, is_tangled: Ints
) -> int:
    """Returns the first block for which there was no room."""
    for block in range(start, t.blocks):
        piece = t.first[block]
        is_plain = _load(s, f, block) and faces.list_segments(f)
        for k in range(f.count if is_plain else 0):
            if faces.is_repeated(f, k):
                continue
            is_plain = _add_up_usage(s, f, t, block, k, piece) and is_plain
            is_finite, has_one_curve = _add_smooth_terms(s, f, t, k, piece)
            is_plain = is_plain and has_one_curve
            if not is_finite:
                usage.forget(f.usage)
                continue
            needed = max(t.first_use[piece] + f.usage.count, t.first_condition[piece] + WIDTH)
            if piece + 1 >= room or needed > uses:
                usage.forget(f.usage)
                return block
            _write(f, t, k, piece)
            piece += 1
        is_tangled[block], t.first[block + 1] = not is_plain, piece if is_plain else t.first[block]
    return t.blocks


@kernel
def _load(s: Source, f: Faces, block: int) -> bool:
    b, first = f.local, s.block_columns.start[block]
    b.columns = s.block_columns.start[block + 1] - first
    b.constraints = b.columns + s.block_rows.start[block + 1] - s.block_rows.start[block]
    b.squares = s.block_squares.start[block + 1] - s.block_squares.start[block]
    if b.constraints + b.squares > MOST_LINES:
        return False
    for line in range(b.constraints + b.squares):
        for j in range(b.columns):
            b.matrix[line * WIDTH + j] = 1.0 if line == j else 0.0
    for j in range(b.columns):
        column = b.column[j] = s.block_columns.index[first + j]
        s.place[column], b.is_integer[j] = j, s.is_integer[column]
        b.lo[j], b.hi[j] = s.lo[column], s.hi[column]
        b.is_curved[j] = b.is_integer[j] or f.usage.has_power[column]
    for line in range(b.columns, b.constraints):
        i = s.block_rows.index[s.block_rows.start[block] + line - b.columns]
        b.lo[line], b.hi[line] = s.row_lo[i], s.row_hi[i]
        for at in range(s.rows.start[i], s.rows.start[i + 1]):
            b.matrix[line * WIDTH + s.place[s.rows.index[at]]] += s.rows.value[at]
    for k in range(b.squares):
        i = s.block_squares.index[s.block_squares.start[block] + k]
        for at in range(s.squares.start[i], s.squares.start[i + 1]):
            j = s.place[s.squares.index[at]]
            b.matrix[(b.constraints + k) * WIDTH + j] += s.squares.value[at]
            b.is_curved[j] = 1
    return True


@kernel
def _add_up_usage(s: Source, f: Faces, t: Table, block: int, k: int, piece: int) -> bool:
    """Of segment k. False if it has powers about different points."""
    b, u, pivot, is_plain = f.local, f.usage, math.nan, True
    for j in range(b.columns):
        column, value, slope = b.column[j], f.origin[k * WIDTH + j], f.direction[k * WIDTH + j]
        if s.column_feature[column] == NONE:
            usage.add_column(u, column, value, slope)
        else:
            usage.add(u, s.column_feature[column], value, slope, 0.0, 0.0)
        one, other = (value + slope * f.lo[k], value + slope * f.hi[k]) if slope else (value, value)
        for h in range(u.first_term[column], u.first_term[column + 1]):
            side = usage.term_side(u, h, min(one, other), max(one, other))
            distance = value - u.point[h]
            if u.power[h] == 1.0:
                usage.add_term(u, h, side * distance, side * slope, 0.0)
            elif slope == 0.0:
                usage.add_term(u, h, abs(side) * abs(distance) ** 1.5, 0.0, 0.0)
            elif side != 0.0:
                own = -distance / slope
                is_plain = is_plain and not abs(own - pivot) > _SAME_POINT * abs(own)
                pivot = own
                usage.add_term(u, h, 0.0, 0.0, abs(side) * abs(slope) ** 1.5)
    for square in range(b.squares):
        i = s.block_squares.index[s.block_squares.start[block] + square]
        value, slope = s.square_offset[i], 0.0
        for j in range(b.columns):
            a = b.matrix[(b.constraints + square) * WIDTH + j]
            value, slope = (
                value + a * f.origin[k * WIDTH + j],
                slope + a * f.direction[k * WIDTH + j],
            )
        usage.add(u, s.square_feature[i], 0.5 * value**2, value * slope, 0.5 * slope**2, 0.0)
    for end in (f.lo[k], f.hi[k]):  # rounding must not leave the pivot inside the piece
        if abs(pivot - end) <= tolerances.PRIMAL * abs(pivot):
            pivot = end
    t.pivot[piece] = pivot
    return is_plain


@kernel
def _add_smooth_terms(s: Source, f: Faces, t: Table, k: int, piece: int) -> tuple[bool, bool]:
    """Whether all are finite somewhere on segment k, and whether it then has at most one curve."""
    b, curves = f.local, 1 - math.isnan(t.pivot[piece])
    t.term[piece], t.pivot[piece] = NONE, t.pivot[piece] if curves else 0.0
    for j in range(b.columns):
        h = s.smooth_of[b.column[j]]
        if h == NONE:
            continue
        r = s.smooth_scale[h] * f.origin[k * WIDTH + j] + s.smooth_shift[h]
        slope = s.smooth_scale[h] * f.direction[k * WIDTH + j]
        if slope != 0.0:
            t.term[piece], t.pivot[piece], t.scale[piece], curves = h, -r / slope, slope, curves + 1
            usage.add(f.usage, s.smooth_feature[h], 0.0, 0.0, 0.0, 1.0)
            continue
        r = max(r, 0.0) if smooth.needs_positive(t.function[h]) else r
        value = (t.up[h] if r > 0.0 else t.down[h]) * smooth.value(t.function[h], t.exponent[h], r)
        if not value < math.inf:
            return False, True
        usage.add(f.usage, s.smooth_feature[h], value, 0.0, 0.0, 0.0)
    return True, curves <= 1


@kernel
def _write(f: Faces, t: Table, k: int, piece: int) -> None:
    b, u, first, end = f.local, f.usage, t.first_use[piece], t.first_condition[piece]
    t.lead[piece] = NONE if f.lead[k] == NONE else b.column[f.lead[k]]
    t.lo[piece], t.hi[piece], t.first_use[piece + 1] = f.lo[k], f.hi[k], first + u.count
    for at in range(u.count):
        t.feature[first + at] = u.feature[at]
    for at in range(4 * u.count):
        t.coefficients[4 * first + at] = u.sum[at]
    usage.forget(u)
    for j in range(b.columns):
        if b.is_integer[j] and j != f.lead[k]:
            t.column[end], t.value[end], end = b.column[j], f.origin[k * WIDTH + j], end + 1
    t.first_condition[piece + 1] = end
