"""Products with the matrix, and solves with its factor, refined against the matrix."""

import math

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.linalg.ldl.factor import Factor
from cvxpy_persp.linalg.vectors import add_multiple, clear, dot, largest

_MAX_REFINEMENTS = 8
_WORTHWHILE = 0.3  # refinement goes on while it shrinks the residual to this share


@kernel
def _multiply_edges(f: Factor, vector: Floats, out: Floats) -> None:
    """out = (K - its diagonal) vector, in elimination order."""
    s, matrix = f.structure, f.matrix
    clear(out, s.size)
    for j in range(s.lead):
        own, total = vector[j], 0.0
        for at in range(s.matrix_start[j], s.matrix_start[j + 1]):
            total += matrix[at] * vector[s.matrix_row[at]]
            out[s.matrix_row[at]] += matrix[at] * own
        if s.heavy[j] >= 0:
            total += dot(matrix, s.heavy_at + s.heavy[j] * s.tail, vector, s.lead, s.tail)
            add_multiple(out, s.lead, own, matrix, s.heavy_at + s.heavy[j] * s.tail, s.tail)
        out[j] += total
    for j in range(s.lead, s.size):
        at = s.tail_at + (j - s.lead) * (s.tail + 1)
        add_multiple(out, j, vector[j], matrix, at, s.size - j)
        out[j] += dot(matrix, at, vector, j, s.size - j)


@kernel
def multiply_edges(f: Factor, vector: Floats, out: Floats) -> None:
    """The same, by node."""
    s = f.structure
    for j in range(s.size):
        f.iterate[j] = vector[s.order[j]]
    _multiply_edges(f, f.iterate, f.residual)
    for j in range(s.size):
        out[s.order[j]] = f.residual[j]


@kernel
def _solve_tail(f: Factor, vector: Floats) -> None:
    s = f.structure
    for j in range(s.lead, s.size):
        if abs(f.diagonal[s.order[j]]) == math.inf:
            vector[j] = 0.0
    for j in range(s.lead, s.size):
        other = s.lead + f.swap[j - s.lead]
        vector[j], vector[other] = vector[other], vector[j]
    for j in range(s.tail):
        at = j * s.tail + j + 1
        add_multiple(vector, s.lead + j + 1, -vector[s.lead + j], f.schur, at, s.tail - j - 1)
    for j in range(s.tail - 1, -1, -1):
        vector[s.lead + j] /= f.schur[j * s.tail + j]
        add_multiple(vector, s.lead, -vector[s.lead + j], f.schur, j * s.tail, j)


@kernel
def _solve_once(f: Factor, vector: Floats) -> None:
    """vector <- inv(L D L') vector. The tail of a heavy column of L is its panel row, rescaled."""
    s = f.structure
    for j in range(s.lead):
        own = vector[j]
        if own != 0.0 and f.inverse_pivot[j] != 0.0:
            for at in range(s.start[j], s.start[j + 1]):
                vector[s.row[at]] -= f.value[at] * own
            if f.slot[j] >= 0:
                multiple = -own * f.root[j] * f.inverse_pivot[j]
                add_multiple(vector, s.lead, multiple, f.panel, f.slot[j] * s.tail, s.tail)
    _solve_tail(f, vector)
    for j in range(s.lead - 1, -1, -1):
        own = vector[j]
        if f.slot[j] >= 0:
            own -= f.root[j] * dot(f.panel, f.slot[j] * s.tail, vector, s.lead, s.tail)
        own *= f.inverse_pivot[j]
        at, end = s.start[j], s.start[j + 1] if f.inverse_pivot[j] != 0.0 else 0
        while at < end:
            own -= f.value[at] * vector[s.row[at]]
            at += 1
        vector[j] = own


@entry
def solve(f: Factor, tolerance: float) -> float:
    """solution = inv(K) right, refined towards this residual. Returns the residual, if measured."""
    s, error = f.structure, math.inf
    for j in range(s.size):
        f.iterate[j], f.residual[j] = 0.0, f.right[s.order[j]]
    for _ in range(1 + _MAX_REFINEMENTS):
        for j in range(s.size):
            f.correction[j] = f.residual[j]
        _solve_once(f, f.correction)
        add_multiple(f.iterate, 0, 1.0, f.correction, 0, s.size)
        if tolerance == math.inf:
            break
        _multiply_edges(f, f.iterate, f.residual)
        for j in range(s.size):
            diagonal = f.diagonal[s.order[j]]
            missing = f.right[s.order[j]] - f.residual[j] - diagonal * f.iterate[j]
            f.residual[j] = missing if abs(diagonal) < math.inf else 0.0
        before, error = error, largest(f.residual, s.size)
        if error > before:
            add_multiple(f.iterate, 0, -1.0, f.correction, 0, s.size)
            error = before
        if not tolerance < error < _WORTHWHILE * before:
            break
    for j in range(s.size):
        f.solution[s.order[j]] = f.iterate[j]
    return error
