"""Turns nearly whole values into an exact solution: round them, and solve for the rest."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core import kkt, tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix
from cvxpy_persp.core.solution import Status
from cvxpy_persp.integer import subproblems


@dataclass(frozen=True, eq=False)
class Incumbent:
    x: Floats
    value: float
    is_accurate: bool = True


class FixAndSolve:
    """The integers' terms move to the right-hand sides, so that no big M magnifies a tolerance."""

    def __init__(self, model: Model, engine_name: str) -> None:
        self._model, self._engine_name = model, engine_name
        self._solver: subproblems.Solver | None = None
        continuous = np.ones(model.n)
        continuous[model.integer] = 0.0
        rest = sp.csr_array(model.polyhedron.matrix.csr @ sp.diags_array(continuous))
        rest.eliminate_zeros()
        self._mixed = np.diff(rest.indptr) > 0
        self._matrix = RowMatrix(rest[self._mixed])

    def complete(self, guess: Floats, monitor: Monitor) -> Incumbent | None:
        """None if these integers admit no solution. Raises LimitReached if the time runs out."""
        model, p, whole = self._model, self._model.polyhedron, self._model.integer
        x = np.zeros(model.n)
        x[whole] = np.round(guess[whole]) + 0.0  # never -0.0
        taken = p.matrix.csr @ x
        margin = tolerances.PRIMAL * (p.matrix.magnitudes @ np.abs(x))
        violated = (taken < p.row_lo - margin) | (taken > p.row_hi + margin)
        if (violated & ~self._mixed).any() or ((x < p.lo) | (x > p.hi))[whole].any():
            return None
        if len(whole) + np.count_nonzero(model.risks.head >= 0) == model.n:
            x = model.risks.with_least_heads(x)
            error = kkt.primal_residual(model, x, model.risks.values(x), 0.0)
            return Incumbent(x, model.objective(x)) if error <= tolerances.PRIMAL else None

        lo, hi = p.lo.copy(), p.hi.copy()
        lo[whole] = hi[whole] = x[whole]
        sides = [(side - taken)[self._mixed] for side in (p.row_lo, p.row_hi)]
        for side in sides:
            side[np.abs(side) <= 1e-5 * margin[self._mixed]] = 0.0
        fixed = replace(
            model,
            polyhedron=Polyhedron(self._matrix, sides[0], sides[1], lo, hi),
            integer=whole[:0],
        )
        if self._solver is None:
            self._solver = subproblems.solver_for(fixed, self._engine_name)
        result = self._solver.solve(fixed, monitor)
        if result.status == Status.LIMIT:
            monitor.check()
        if result.x is None:
            return None
        result.x[whole] = x[whole]
        return Incumbent(result.x, model.objective(result.x), result.status == Status.OPTIMAL)
