"""A Hessian  Q = sum_k w_k L_k'L_k  whose weights can change between solves."""

import math

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.engines.simplex.hessian import Hessian
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.linalg.vectors import add_multiple, clear, dot

_MAX_GRAM_ENTRIES = 16_000_000  # over all groups
_PRODUCTS_PER_SOLVE = 10  # with Q, each of which a Gram matrix makes cheap


class Weighting(Record):
    """What each group of rows adds to the Hessian's arrays, one group after another."""

    groups: int
    owner: Ints  # the group of each row
    weight: Floats  # those in force
    diagonal: Floats
    diagonal_pull: Floats
    pull: Floats
    column_squares: Floats
    constant: Floats
    gram: Floats

    def __init__(self, h: Hessian, rows: RiskMap, owner: Ints, groups: int) -> None:
        """With several groups it takes charge of the Gram matrix of `h`."""
        super().__init__()
        self.groups, self.owner = groups, owner
        self.weight = np.full(groups, 1.0 if groups == 1 else 0.0)
        masks = owner == np.arange(groups)[:, None]
        is_diagonal = np.arange(len(owner)) >= rows.coupling_rows

        def adjoints(matrix: RiskMap, vectors: Floats) -> Floats:
            return np.array([matrix.adjoint(vector) for vector in vectors])

        self.diagonal = adjoints(rows.squared, 1.0 * masks * is_diagonal) * h.scale**2
        self.column_squares = adjoints(rows.squared, 1.0 * masks) * h.scale**2
        self.diagonal_pull = adjoints(rows, masks * is_diagonal * rows.offset) * h.scale
        self.pull = adjoints(rows, masks * rows.offset) * h.scale
        self.constant, self.gram = masks @ rows.offset**2, np.empty(0)
        if groups > 1:
            h.is_weighted, entries = True, groups * h.width**2
            h.has_gram = entries <= min(_PRODUCTS_PER_SOLVE * rows.dense.size, _MAX_GRAM_ENTRIES)
            if h.has_gram:
                dense = rows.dense * h.scale[h.first : h.first + h.width]
                self.gram = np.array([dense[mask].T @ dense[mask] for mask in masks[:, : h.depth]])
                h.gram = np.empty(h.width**2)


@kernel
def _mix(w: Weighting, parts: Floats, count: int, out: Floats) -> None:
    clear(out, count)
    for k in range(w.groups):
        add_multiple(out, 0, w.weight[k], parts, k * count, count)


@entry
def reweigh(w: Weighting, s: State, weights: Floats, total: float) -> None:
    """Put weights / total in force. The face stays, but its factor must be formed again."""
    h, has_changed = s.hessian, False
    for k in range(w.groups):
        has_changed = has_changed or w.weight[k] != weights[k] / total
        w.weight[k] = weights[k] / total
    if w.groups == 1 or not has_changed:
        return
    for i in range(h.depth + h.sparse_depth):
        h.row_weight[i] = w.weight[w.owner[i]]
    _mix(w, w.diagonal, h.n, h.diagonal)
    _mix(w, w.diagonal_pull, h.n, h.diagonal_pull)
    _mix(w, w.pull, h.n, h.pull)
    _mix(w, w.column_squares, h.n, h.column_norm)
    for j in range(h.n):
        h.column_norm[j] = math.sqrt(h.column_norm[j])
    h.constant = dot(w.constant, 0, w.weight, 0, w.groups)
    if h.has_gram:
        _mix(w, w.gram, h.width * h.width, h.gram)
        h.work += w.groups * h.width * h.width >> 1
    h.work += 2 * w.groups * h.n
    s.stale_factors = True
