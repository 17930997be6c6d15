"""How an optimum responds to a push, or to a change of tau, while it stays on its face."""

import math

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.engines.simplex import nullspace, ratio
from cvxpy_persp.engines.simplex.codes import BASIC, SUPER
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.linalg import cholesky, lu
from cvxpy_persp.linalg.compressed import gather
from cvxpy_persp.linalg.vectors import add_multiple, clear, dot


@kernel
def inverse_curvature(s: State, j: int) -> float:
    """How far a unit force moves j: its diagonal entry in Z inv(Z'QZ) Z'."""
    size, first = s.factor.size, 0
    clear(s.reduced, size)
    if s.status[j] == SUPER:
        first = s.position[j]
        s.reduced[first] = 1.0
    elif s.status[j] == BASIC and size > 0:
        clear(s.column, s.m)
        s.column[s.position[j]] = 1.0
        lu.solve_transposed(s.lu, s.column)
        for k in range(size):
            entry_k = gather(s.columns, s.supers[k], s.column)
            s.reduced[k] = entry_k if abs(entry_k) > tolerances.ROW_PIVOT else 0.0
        s.work += lu.entries(s.lu)
    cholesky.solve_lower(s.factor, s.reduced, first)
    s.work += (size - first) * (size - first + 40) // 4
    return dot(s.reduced, 0, s.reduced, 0, size)


@kernel
def inverse_curvatures(s: State, forces: Floats, count: int, out: Floats) -> None:
    """out = F' Z inv(Z'QZ) Z' F, for `count` forces of length `total`, which it overwrites.

    Only their entries at basic and superbasic variables are read.
    """
    size = s.factor.size
    for a in range(count):
        for at in range(s.m + size):
            j = s.basis[at] if at < s.m else s.supers[at - s.m]
            s.rate[j] = forces[a * s.total + j]
        nullspace.project(s, s.rate)
        cholesky.solve_lower(s.factor, s.reduced, 0)
        for k in range(size):
            forces[a * s.total + k] = s.reduced[k]
        for b in range(a + 1):
            product = dot(forces, a * s.total, forces, b * s.total, size)
            out[a * count + b] = out[b * count + a] = product
    s.work += count * size * (size + 40) // 4


@entry
def along_edge(s: State, j: int) -> None:
    nullspace.step_along_edge(s, j, 1.0)


@entry
def face_end(s: State, sign: float) -> float:
    """How far tau can move this way before the face changes. The step must hold the tangent."""
    for at in range(s.count):
        s.step[at] *= sign
    at = ratio.primal_blocker(s, math.inf)
    length = math.inf if at < 0 else max(ratio.room(s, at), 0.0) / abs(s.step[at])
    nullspace.multiply_step(s, s.everywhere)
    clear(s.rate, s.total)
    add_multiple(s.rate, 0, sign, s.cost, 0, s.n)
    add_multiple(s.rate, 0, 1.0, s.product, 0, s.n)
    nullspace.price_out(s, s.rate)
    for at in range(ratio.dual_candidates(s, s.dual_share * s.cost_peak, length)):
        length = min(length, ratio.dual_length(s, s.candidates[at]))
    return length
