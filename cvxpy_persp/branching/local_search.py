"""Improves a solution of a pure integer model by moving one unit from one variable to another."""

import numpy as np

from cvxpy_persp import tolerances
from cvxpy_persp.arrays import Floats
from cvxpy_persp.model import Model

_MAX_VARIABLES = 1000
_MAX_ROWS = 10  # with more, hardly any such move is feasible


class LocalSearch:
    @staticmethod
    def suits(model: Model) -> bool:
        is_small = model.n <= _MAX_VARIABLES and len(model.polyhedron.row_lo) <= _MAX_ROWS
        return is_small and len(model.integer) == model.n

    def __init__(self, model: Model) -> None:
        # One more variable, with no terms, lets a move raise or lower a single variable.
        self._model, risk = model, model.risk
        coupling = risk.coupling_matrix().toarray()
        self._q = np.pad(coupling.T @ coupling + np.diag(risk.diagonal_squares), (0, 1))
        self._c = np.append(model.c, 0.0)
        self._rows = np.pad(model.polyhedron.matrix.csr.toarray(), ((0, 0), (0, 1)))

    def improve(self, x: Floats) -> Floats:
        model, p, q = self._model, self._model.polyhedron, self._q
        x = x.copy()
        for _ in range(model.n):
            down = np.flatnonzero(np.append(x > p.lo, True))[:, None]
            up = np.flatnonzero(np.append(x < p.hi, True))
            residual = model.risk.residual(x)
            slope, square = (
                np.append(2 * model.risk.adjoint(residual), 0.0),
                float(residual @ residual),
            )
            squares = square + (q[up, up] + slope[up]) + (q[down, down] - slope[down])
            risks = np.sqrt(np.maximum(squares - 2 * q[down, up], 0.0))
            now = model.penalty(square**0.5)
            change = self._c[up] - self._c[down] + (model.omega + model.gamma * risks) * risks - now
            allowed = risks <= model.sigma
            for row, activity, lo, hi in zip(
                self._rows, p.matrix.csr @ x, p.row_lo, p.row_hi, strict=True
            ):
                moved = activity + (row[up] - row[down])
                allowed &= (lo <= moved) & (moved <= hi)
            change[~allowed] = 0.0
            i, j = np.unravel_index(change.argmin(), change.shape)
            if change[i, j] >= -tolerances.INTEGRALITY * (now + abs(model.c @ x)):
                break
            x += (np.arange(model.n) == up[j]).astype(float) - (np.arange(model.n) == down[i, 0])
        return x
