"""From a rough solution of a QP to the exact one on its face, and that face's tangent.

With the columns F off their bounds and the rows R on a side, the QP is the linear system

    [ D_F   G_F'  A_RF' ] [x]        D, G: the diagonal and the other rows of L
    [ G_F   -I          ] [r]
    [ A_RF              ] [y]

It is refined from the rough solution, so multipliers that are not unique stay near the solver's.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, lu_solve

from cvxpy_persp.core.arrays import Flags, Floats, peak
from cvxpy_persp.core.errors import TooLargeError
from cvxpy_persp.core.model import Model
from cvxpy_persp.engines.scaling import Scaling

_MOST_CORRECTIONS = 8  # of the face. The solver has to find it nearly
_REFINEMENTS, _MOST_ORDER = 4, 1500
_RIDGE = 1e-8  # which keeps a degenerate face solvable
_NOISE = 1e-11  # relative: a bound or a sign that is missed by less still holds
_SOLVED = 1e-9  # relative


class Polished(NamedTuple):
    x: Floats
    y: Floats
    tangent: Floats | None


class Polisher:
    """In scaled units, and with the objective divided by `unit`."""

    def __init__(self, model: Model, scaling: Scaling, unit: float) -> None:
        self._scaling, self._unit, risk = scaling, unit, model.risk
        columns = sp.diags_array(scaling.column)
        self.rows = sp.csc_array(
            sp.diags_array(scaling.row) @ model.polyhedron.matrix.csr @ columns
        )
        self.factors = sp.csc_array(risk.coupling_matrix() @ columns / np.sqrt(unit))
        self.diagonal = risk.diagonal_squares * scaling.column**2 / unit

    def polish(self, model: Model, tau: float, x: Floats, y: Floats) -> Polished | None:
        """None unless a few corrections of the face leave every bound and sign satisfied."""
        p, scaling, n = model.polyhedron, self._scaling, model.n
        scale, cost = np.append(1 / scaling.column, scaling.row), scaling.column / self._unit
        lo, hi = np.append(p.lo, p.row_lo) * scale, np.append(p.hi, p.row_hi) * scale
        pull, cost = model.risk.adjoint(model.risk.offset) * cost, model.c * cost
        linear, x, y = tau * cost + pull, x / scaling.column, y / scaling.row / self._unit
        sides, least_changes = self._sides(x, y, linear, lo, hi), np.inf
        for _ in range(_MOST_CORRECTIONS):
            is_held = np.isfinite(sides)
            face = _Face(self, ~is_held[:n], is_held[n:])
            x, y, _ = face.solve(linear, sides[n:], np.where(is_held[:n], sides[:n], x), y)
            before, sides = sides, self._sides(x, y, linear, lo, hi, sides)
            changes = int(np.count_nonzero((before != sides) & (is_held | np.isfinite(sides))))
            if not changes:
                tangent, _, is_solved = face.solve(cost, 0 * sides[n:], 0 * x, 0 * y)
                x = np.clip(x * scaling.column, p.lo, p.hi)
                y = y * scaling.row * self._unit
                return Polished(x, y, tangent * scaling.column if is_solved else None)
            if changes > 2 * (least_changes := min(least_changes, changes)):
                break
        return None

    def gradient(self, x: Floats, y: Floats, linear: Floats) -> Floats:
        curved = self.diagonal * x + (self.factors @ x) @ self.factors
        return np.asarray(linear + curved + y @ self.rows)

    def _sides(
        self,
        x: Floats,
        y: Floats,
        linear: Floats,
        lo: Floats,
        hi: Floats,
        kept: Floats | None = None,
    ) -> Floats:
        """The side that holds each column and row, or NaN. Only a clear error changes one kept."""
        values, forces = np.append(x, self.rows @ x), np.append(-self.gradient(x, y, linear), y)
        pushed = values + forces
        sides = np.where((pushed <= lo) | (lo == hi), lo, np.where(pushed >= hi, hi, np.nan))
        if kept is None:
            return sides
        noise = _NOISE * (peak(values) + peak(linear))
        is_right = np.abs(np.clip(pushed, lo, hi) - values) <= noise
        return np.where(is_right, kept, sides)


class _Face:
    """The columns with a diagonal risk are eliminated, and the rest is one dense system."""

    def __init__(self, of: Polisher, is_free: Flags, is_active: Flags) -> None:
        self._of, self._is_active, self._depth = of, is_active, of.factors.shape[0]
        is_curved = of.diagonal > _RIDGE**0.5
        self._curved = np.flatnonzero(is_free & is_curved)
        self._bare = np.flatnonzero(is_free & ~is_curved)
        order = self._depth + np.count_nonzero(is_active)
        if order + len(self._bare) > _MOST_ORDER or order * len(self._curved) > _MOST_ORDER**2 * 10:
            raise TooLargeError("the face is too large to polish")
        self._below, bare = (
            np.vstack([of.factors[:, at].toarray(), of.rows[:, at].tocsr()[is_active].toarray()])
            for at in (self._curved, self._bare)
        )
        ridge = np.where(np.arange(order) < self._depth, 1.0, _RIDGE)
        schur = (self._below / of.diagonal[self._curved]) @ self._below.T + np.diag(ridge)
        corner = np.diag(of.diagonal[self._bare] + _RIDGE)
        matrix = np.block([[-schur, bare], [bare.T, corner]])
        self._lu = lapack.dgetrf(matrix)[:2] if matrix.size else None  # it may be singular

    def solve(
        self, cost: Floats, sides: Floats, x: Floats, y: Floats
    ) -> tuple[Floats, Floats, bool]:
        """From x and y. Also whether the system has a solution."""
        of, active, curved, order = self._of, self._is_active, self._curved, len(self._below)
        x, y = x.copy(), y * active
        for _ in range(_REFINEMENTS):
            gradient = of.gradient(x, y, cost)
            alone = -gradient[curved] / of.diagonal[curved]
            missing = np.append(np.zeros(self._depth), (sides - of.rows @ x)[active])
            right = np.append(missing - self._below @ alone, -gradient[self._bare])
            step = lu_solve(self._lu, right, check_finite=False) if self._lu else right
            x[curved] += alone - step[:order] @ self._below / of.diagonal[curved]
            x[self._bare] += step[order:]
            y[active] += step[self._depth : order]
        error = peak(of.gradient(x, y, cost)[np.append(curved, self._bare)])
        return x, y, error <= _SOLVED * peak(cost)
