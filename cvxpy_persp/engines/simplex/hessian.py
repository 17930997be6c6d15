"""Products with Q = L'L, where L is a dense block, sparse rows and a diagonal.

Q is never formed unless that pays: the Gram matrix of the dense block is computed only once the
products made without it have cost as much as it does.
"""

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.linalg.compressed import Compressed, scatter
from cvxpy_persp.linalg.vectors import add_multiple, clear, dot

MAX_GRAM_ORDER = 8000  # 512 MB
# One large matrix product runs about this much faster, for each multiplication, than many small.
_BLAS_ADVANTAGE = 3
_COST_OF_STORING = 20  # an entry of the Gram matrix, in multiplications
_TILE = 16  # columns: two cache lines of each row


class Hessian(Record):
    n: int
    scale: Floats  # of each variable; the dense block is the user's, and is scaled on the fly
    depth: int  # rows of the dense block
    first: int  # its first column
    width: int
    source: Floats  # row after row, if it came that way
    dense: Floats  # column after column
    top: Ints  # the nonzero stretch of each column, which halves the work on a triangle
    bottom: Ints
    has_gram: bool
    gram: Floats
    forgone: int  # multiplications that the Gram matrix would have saved
    sparse_depth: int
    sparse_columns: Compressed  # their row numbers follow those of the dense block
    sparse_rows: Compressed
    offset: Floats  # l, for the dense and the sparse rows
    diagonal: Floats
    diagonal_pull: Floats  # L'l of the diagonal rows
    pull: Floats  # L'l
    constant: float  # l'l
    column_norm: Floats
    is_weighted: bool  # Q = L'WL; see `weighting`
    row_weight: Floats
    image: Floats  # scratch for Lv
    work: int

    def __init__(self, risk: RiskMap, scale: Floats) -> None:
        super().__init__()
        self.n, self.scale, self.first = len(scale), scale, risk.first
        self.depth, self.width = risk.dense.shape
        self.source = risk.dense if risk.dense.flags.c_contiguous else np.empty(0)
        self.dense = np.empty(risk.dense.size) if len(self.source) else risk.dense.T
        self.top, self.bottom = np.zeros((2, self.width), np.int64)
        _lay_out_columns(self, len(self.source) > 0)
        self.gram = np.empty(0)
        rows = risk.sparse
        self.sparse_depth = rows.shape[0]
        self.sparse_rows = Compressed(rows.indptr, rows.indices, rows.data * scale[rows.indices])
        columns = risk.sparse_transposed
        values = columns.data * np.repeat(scale, np.diff(columns.indptr))
        self.sparse_columns = Compressed(columns.indptr, columns.indices + self.depth, values)
        self.diagonal = risk.diagonal_squares * scale**2
        self.column_norm = risk.column_norms * scale
        self.image, self.row_weight = np.ones((2, self.depth + self.sparse_depth))
        self.set_offset(risk)

    def set_offset(self, risk: RiskMap) -> None:
        """Take l from a map with the same L."""
        self.offset = risk.offset
        self.constant = float(risk.offset @ risk.offset)
        self.diagonal_pull = risk.diagonal_pull * self.scale
        self.pull = risk.adjoint(risk.offset) * self.scale if self.constant else np.zeros(self.n)

    def form_gram_if_it_pays(self, foreseen: float = 0) -> None:
        """`foreseen` counts multiplications that the caller expects it to save from now on."""
        price = self.width**2 * (self.depth / 2 / _BLAS_ADVANTAGE + _COST_OF_STORING)
        is_possible = not self.has_gram and not self.is_weighted and self.width <= MAX_GRAM_ORDER
        if is_possible and self.forgone + foreseen > price:
            columns = self.dense.reshape(self.width, self.depth)
            scale = self.scale[self.first : self.first + self.width]
            gram = columns @ columns.T
            gram *= scale
            gram *= scale[:, None]
            self.gram, self.has_gram = gram, True


@entry
def _lay_out_columns(h: Hessian, transpose: bool) -> None:
    # In strips, which is several times faster than NumPy's transposing copy.
    for strip in range(0, h.width if transpose else 0, _TILE):
        for i in range(h.depth):
            for column in range(strip, min(strip + _TILE, h.width)):
                h.dense[column * h.depth + i] = h.source[i * h.width + column]
    for column in range(h.width):
        top, bottom, at = 0, h.depth, column * h.depth
        while top < bottom and h.dense[at + top] == 0.0:
            top += 1
        while top < bottom and h.dense[at + bottom - 1] == 0.0:
            bottom -= 1
        h.top[column], h.bottom[column] = top, bottom


@kernel
def _add_image(h: Hessian, support: Ints, values: Floats, count: int, with_dense: bool) -> None:
    """image += Lv, for the dense and the sparse rows."""
    for at in range(count):
        j = support[at]
        if j >= h.n:
            continue
        column = j - h.first
        if with_dense and 0 <= column < h.width:
            top, extent = h.top[column], h.bottom[column] - h.top[column]
            factor = values[at] * h.scale[j]
            add_multiple(h.image, top, factor, h.dense, column * h.depth + top, extent)
            h.work += extent >> 2
        if h.sparse_depth > 0:
            scatter(h.sparse_columns, j, values[at], h.image)


@kernel
def _add_gram_columns(h: Hessian, support: Ints, values: Floats, count: int, out: Floats) -> None:
    """Four columns to each pass over `out`."""
    a = b = c = 0.0
    at_a = at_b = at_c = held = 0
    for at in range(count):
        column = support[at] - h.first
        if not 0 <= column < h.width:
            continue
        d, at_d, held = values[at], column * h.width, (held + 1) & 3
        if held == 0:
            for i in range(h.width):
                out[h.first + i] += (a * h.gram[at_a + i] + b * h.gram[at_b + i]) + (
                    c * h.gram[at_c + i] + d * h.gram[at_d + i]
                )
            b = c = d = 0.0
        a, b, c, at_a, at_b, at_c = b, c, d, at_b, at_c, at_d
    if held > 0:
        for i in range(h.width):
            out[h.first + i] += a * h.gram[at_a + i] + b * h.gram[at_b + i] + c * h.gram[at_c + i]


@kernel
def multiply(
    h: Hessian,
    support: Ints,
    values: Floats,
    count: int,
    out: Floats,
    wanted: Floats,
    from_residual: bool,
) -> None:
    """out = Qv for a packed v, correct wherever `wanted` is nonzero.

    With `from_residual` it is L'(Lv + l) instead, which stays accurate when Lv + l is small.
    """
    touched = 0
    for at in range(count):
        touched += 0 <= support[at] - h.first < h.width
    gram_is_cheaper = touched < 2 * h.depth and not from_residual
    through_factor = (touched > 0 or from_residual) and not (h.has_gram and gram_is_cheaper)
    if from_residual:
        for i in range(h.depth + h.sparse_depth):
            h.image[i] = h.offset[i]
        for j in range(h.n):
            out[j] = h.diagonal_pull[j]
    else:
        clear(h.image, h.depth + h.sparse_depth)
        clear(out, h.n)
    _add_image(h, support, values, count, through_factor)
    for i in range(h.depth + h.sparse_depth if h.is_weighted else 0):
        h.image[i] *= h.row_weight[i]

    if through_factor:
        spent = 0
        for column in range(h.width):
            j = h.first + column
            if wanted[j] != 0.0:
                top, extent = h.top[column], h.bottom[column] - h.top[column]
                out[j] += h.scale[j] * dot(h.dense, column * h.depth + top, h.image, top, extent)
                spent += extent
        h.work += spent >> 2
        if gram_is_cheaper:
            h.forgone += max(0, spent + touched * (h.depth - h.width))
    else:
        _add_gram_columns(h, support, values, count, out)
        h.work += touched * h.width >> 2
    for i in range(h.sparse_depth):
        if h.image[h.depth + i] != 0.0:
            scatter(h.sparse_rows, i, h.image[h.depth + i], out)
    for at in range(count):
        if support[at] < h.n:
            out[support[at]] += h.diagonal[support[at]] * values[at]


@kernel
def curvature(h: Hessian, support: Ints, values: Floats, count: int) -> float:
    """|Lv|^2 as a sum of squares, which is accurate even when it is nearly zero."""
    clear(h.image, h.depth + h.sparse_depth)
    _add_image(h, support, values, count, True)
    total = 0.0
    for i in range(h.depth + h.sparse_depth):
        total += h.row_weight[i] * h.image[i] ** 2
    for at in range(count):
        if support[at] < h.n:
            total += h.diagonal[support[at]] * values[at] ** 2
    return total
