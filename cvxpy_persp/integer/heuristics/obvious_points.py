"""Tries the points that need no search: the root's, rounded, and the one nearest to zero."""

import numpy as np

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.integer.heuristics.protocol import Call, Occasion
from cvxpy_persp.integer.plan import Plan

_WORK_PER_ENTRY = 200  # of the rows, to test a point
_PROPAGATION_ROUNDS = 2


class ObviousPoints:
    def __init__(self, plan: Plan) -> None:
        self._root = plan.root

    def run(self, call: Call) -> int:
        if call.occasion != Occasion.ROOT or call.start:
            return 0
        p = self._root.model.polyhedron
        for guess in (self._root.x, np.zeros(len(p.lo))):
            x = np.clip(np.round(guess), p.lo, p.hi)
            if self._may_hold(x) and call.submit(x):
                break
        return int(_WORK_PER_ENTRY * p.matrix.csr.nnz)

    def _may_hold(self, x: Floats) -> bool:
        """Propagation refutes most such points, for much less than a solve."""
        p, whole = self._root.model.polyhedron, self._root.model.integer
        lo, hi = p.lo.copy(), p.hi.copy()
        lo[whole] = hi[whole] = x[whole]
        for _ in range(_PROPAGATION_ROUNDS):
            lo, hi = p.tightened(lo, hi)
            if (lo > hi + tolerances.PRIMAL * np.abs(lo)).any():
                return False
        return True
