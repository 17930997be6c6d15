"""A K that is singular or nearly so: its least-squares solution, and pivots along its null space.

A null vector moves x along a face of optima, or y among the multipliers of dependent rows. If the
right side has a part along one, the solution goes that way until a row stops it.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from cvxpy_persp.core.arrays import Flags, Floats, peak
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.tolerances import ON_FACE, ROUNDING
from cvxpy_persp.sensitivity import system
from cvxpy_persp.sensitivity.conditions import FIRST_ROW, ZERO, Conditions

_RIDGE = 1e-12
_ROUNDS = 12


def _matrix(s: Conditions) -> Any:
    """A node that is left out has a row of the identity."""
    graph, is_in = s.factor.structure.graph, np.isfinite(s.diagonal)
    at = is_in[graph.first] & is_in[graph.second] & (s.edge[:-1] != 0)
    half = sp.csc_array((s.edge[:-1][at], (graph.first[at], graph.second[at])), (s.size, s.size))
    return half + half.T + sp.diags_array(np.where(is_in, s.diagonal, 1.0))


def solve(s: Conditions, floor: float) -> Floats | None:
    """Write the solution of least norm. Returns the null vector that the right side pulls along.

    With the ridge E,  inv(K + E) E  keeps a null vector and all but removes any other.
    """
    matrix, ridge = _matrix(s), np.where(np.arange(s.size) <= s.n, _RIDGE, -_RIDGE)
    if not np.isfinite(matrix.data.sum() + s.right.sum()):
        raise NumericalError("a term is infinitely steep at this solution")
    inverse = splu(sp.csc_array(matrix + sp.diags_array(ridge))).solve

    def null_part(w: Floats) -> Floats:
        return np.asarray(inverse(ridge * inverse(ridge * w)))

    w = np.zeros(s.size)
    for _ in range(_ROUNDS):  # if these steps die out, K is only ill-conditioned
        w += (step := inverse(s.right - matrix @ w))
        if peak(step) <= ZERO * peak(w):
            s.solution[:] = w
            return None
    w, null = np.zeros((2, s.size))
    for _ in range(_ROUNDS):
        rest = s.right - matrix @ w - ridge * null
        null += (part := null_part(inverse(rest)))
        w += inverse(rest - ridge * part)
        w -= null_part(w)
        rounding = ROUNDING * system.size_of(s, w)
        if is_solved := (np.abs(rest) <= rounding + ROUNDING * np.abs(s.right) + floor).all():
            break
    s.solution[:], in_x = w, null * (ridge > 0)
    # A weak direction looks like a null one, but a change of x along it is all error.
    is_weak = _RIDGE * peak(in_x) > rounding + floor and not _is_null(matrix, in_x)
    is_consistent = _RIDGE * peak(null) <= 10 * ZERO * system.size_of(s, 0 * w) + floor
    if is_weak or not (is_solved and (is_consistent or _is_null(matrix, null))):
        raise NumericalError("its optimality conditions are too ill-conditioned")
    return None if is_consistent else null / peak(null) * (np.abs(null) > ZERO * peak(null))


def _is_null(matrix: Any, vector: Floats) -> bool:
    return bool(peak(matrix @ vector) <= _RIDGE * peak(vector) / 10)


def _inequalities(s: Conditions) -> Flags:
    lines = np.arange(s.lines)
    return np.asarray((lines >= FIRST_ROW) & (lines < s.first_body) & (s.is_equality == 0))


def drop_rows(s: Conditions, null: Floats) -> bool:
    """In each part of the null vector, the first multiplier to reach zero leaves the face."""
    first, rates = s.n + 1, null[s.n + 1 : s.n + 1 + s.lines]
    rows = np.flatnonzero(_inequalities(s) & (rates < -ON_FACE))
    if not len(rows):
        return False
    moving = first + np.flatnonzero(null[first:])
    links = abs(_matrix(s)[:, moving]).T.tocsr()
    graph = sp.block_array([[None, links], [links.T, None]])
    part = np.zeros(s.size, np.int64)
    part[moving] = 1 + connected_components(graph, directed=False)[1][: len(moving)]
    lengths = np.maximum(s.y[rows], 0.0) / (s.unit[first + rows] * -rates[rows])
    order = np.lexsort((lengths, part[first + rows]))
    parts, firsts = np.unique(part[first + rows][order], return_index=True)
    of_part, dropped = np.zeros(part.max() + 1), rows[order[firsts]]
    of_part[parts] = lengths[order[firsts]]
    s.solution[:] = of_part[part] * null
    system.step(s)
    s.is_active[dropped], s.y[dropped] = 0, 0.0
    return True


def add_row(s: Conditions, null: Floats) -> bool:
    """x moves until the first row becomes active."""
    move, own = (null * s.unit)[: s.n + 1], s.matrix
    lines = sp.csr_array((own.value, own.index, own.start), (s.lines, s.n + 1))
    rates = lines @ move
    is_moving = np.abs(rates) > ON_FACE * s.peak
    rows = np.flatnonzero(_inequalities(s) & (s.is_active == 0) & is_moving & (rates > 0))
    lengths = np.maximum(-s.value[rows], 0.0) / rates[rows]
    # A curved term that is just gaining a price would end the move somewhere else.
    gains = np.abs(s.solution[s.size - s.terms :]) > ZERO * peak(s.right)
    is_bent = (gains.repeat(np.diff(s.body_start)) & is_moving[s.first_body :]).any()
    if is_bent and not (lengths <= ZERO).any():
        raise NumericalError("a weight of zero leaves the solution undecided. Make it positive")
    if len(rows):
        s.x[:] += lengths.min() * move
        s.is_active[rows[lengths.argmin()]] = 1
    return len(rows) > 0
