"""The QP as dense arrays, and the orthogonal factors of one of its faces."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from cvxpy_persp.core import compensated, tolerances
from cvxpy_persp.core.arrays import Flags, Floats, Ints, length

NOISE = 4 * tolerances.EPSILON  # of a sum, as a share of its terms
TINY = 1e-300  # keeps a zero from being a divisor
REFINEMENTS = 4  # each gains the digits that the condition number leaves
_MOSTLY = 0.9  # of a point's length: a smaller flat part is not worth leaving the point for
# Below this share of the largest, a singular value beside a dropped one shows that the dropped one
# is the next of a falling series, and not an exact dependence.
_RANK_GAP = 1e-12


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cost'x + |factor x + offset|^2 / 2 subject to lo <= [rows x; x] <= hi."""

    cost: Floats
    factor: Floats
    offset: Floats
    rows: Floats
    lo: Floats
    hi: Floats


class Face:
    """The factors of a working set: M' = [Y Z] R for its rows M, and LZ = U diag(sigma) V'."""

    def __init__(self, program: Program, working: Flags) -> None:
        m = len(program.rows)
        self.program, self.working, self.free = program, working, np.flatnonzero(~working[m:])
        active = np.flatnonzero(working[:m])
        held = program.rows[np.ix_(active, self.free)]
        norms = np.maximum(np.linalg.norm(held, axis=1), TINY)
        q, r, order = np.eye(len(self.free)), np.zeros((0, 0)), active[:0]
        if held.size:
            q, r, order = scipy.linalg.qr((held / norms[:, None]).T, pivoting=True)
        rank = int(np.count_nonzero(np.abs(r.diagonal()) > 2 * NOISE * math.sqrt(len(q))))
        self.active: Ints = active[order[:rank]]
        # inverse = Y inv(R'), a right inverse of M
        self.inverse = np.zeros((len(q), 0))
        if rank:
            self.inverse = scipy.linalg.solve_triangular(r[:rank, :rank], q[:, :rank].T).T
        self.error = NOISE * (1 + length(self.inverse.ravel()))  # of Z's entries
        self.factor, null = program.factor[:, self.free], q[:, rank:]
        noise = NOISE * (length(self.factor.ravel()) + length((self.factor @ self.inverse).ravel()))
        self.inverse = self.inverse / norms[order[:rank]]
        image = self.factor @ null
        u, sigma, vt = np.linalg.svd(image, full_matrices=len(image) < null.shape[1])
        kept = int(np.count_nonzero(sigma > noise))
        self.u, self.sigma = u[:, :kept], sigma[:kept]
        self.curved, self.flat = null @ vt[:kept].T, null @ vt[kept:].T
        self.has_clear_rank = kept in (0, len(sigma)) or sigma[kept - 1] > _RANK_GAP * sigma[0]
        self._gradients = np.vstack([self.factor, program.rows[np.ix_(self.active, self.free)]]).T

    def is_of(self, program: Program, working: Flags) -> bool:
        return program.factor is self.program.factor and bool((working == self.working).all())

    def minimise(self, cost: Floats, r: Floats) -> tuple[Floats, Floats, Floats]:
        """(p, u, y) with M p = 0, u = r + Lp and cost + L'u + M'y = 0, flat directions aside.

        u is built by projection, so it is accurate even where x + p cannot be stored.
        """
        p, u, y = np.zeros(len(self.free)), r, np.zeros(len(self.active))
        along = -(self.u.T @ u)
        for _ in range(REFINEMENTS):
            p, u = p + self.curved @ (along / self.sigma), u + self.u @ along
            y = y - self.gradient(cost, u, y) @ self.inverse
            along = -(self.gradient(cost, u, y) @ self.curved) / self.sigma
            if length(along) <= NOISE * length(u):
                break
        step, multipliers = np.zeros(len(cost)), np.zeros(len(self.program.rows))
        step[self.free], multipliers[self.active] = p, y
        return step, u, multipliers

    def idle_part(self, x: Floats) -> Floats:
        """The flat part of x, if that is most of it. Of equal optima the smallest cancels least."""
        idle = x @ self.flat
        return self.flat @ idle if length(idle) > _MOSTLY * length(x) else np.zeros(len(x))

    def gradient(self, cost: Floats, u: Floats, y: Floats) -> Floats:
        return compensated.affine(self._gradients, np.append(u, y), cost[self.free])
