"""A model's arrays written back as CVXPY problems."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solution import Solution

from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.errors import PerspectiveError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.polyhedron import Polyhedron
from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.engines.scaling import Scaling


def _sides(p: Polyhedron) -> tuple[Floats, Floats]:
    """The limits on [Ax; x]."""
    return np.concatenate([p.row_lo, p.lo]), np.concatenate([p.row_hi, p.hi])


def _kinds(p: Polyhedron) -> tuple[Any, Any, Any]:
    """Which entries of [Ax; x] have an equality, a lower limit and an upper limit."""
    lo, hi = _sides(p)
    equal = lo == hi
    equal[len(p.row_lo) :] = False  # branching fixes and frees variables all the time
    return equal, np.isfinite(lo) & ~equal, np.isfinite(hi) & ~equal


def constrain(x: Any, p: Polyhedron, matrix: Any, side: Any) -> list[tuple[Any, Any, float]]:
    """(constraint, its entries of [Ax; x], its dual's sign) for each kind of limit.

    `side(entries, is_upper)` gives a right-hand side.
    """
    stacked = sp.vstack([matrix, sp.eye_array(len(p.lo))], format="csr")
    equal, lower, upper = (np.flatnonzero(kind) for kind in _kinds(p))
    constraints = []
    if len(equal):
        constraints.append((stacked[equal] @ x == side(equal, True), equal, 1.0))
    if len(lower):
        constraints.append((stacked[lower] @ x >= side(lower, False), lower, -1.0))
    if len(upper):
        constraints.append((stacked[upper] @ x <= side(upper, True), upper, 1.0))
    return constraints


def fixed_constraints(x: Any, p: Polyhedron) -> list[Any]:
    sides = _sides(p)
    made = constrain(x, p, p.matrix.csr, lambda entries, is_upper: sides[is_upper][entries])
    return [constraint for constraint, _, _ in made]


class Program:
    """The scaled QP, or the LP, with the linear term and all right-hand sides as Parameters."""

    @staticmethod
    def signature(p: Polyhedron) -> bytes:
        return np.packbits(np.concatenate(_kinds(p))).tobytes()

    def __init__(self, model: Model, scaling: Scaling, curved: bool) -> None:
        p = model.polyhedron
        self._scaling = scaling
        self._x, self._linear = cp.Variable(model.n), cp.Parameter(model.n)
        self._sides: list[tuple[Any, Any, bool]] = []

        def side(entries: Any, is_upper: bool) -> Any:
            self._sides.append((cp.Parameter(len(entries)), entries, is_upper))
            return self._sides[-1][0]

        matrix = sp.diags_array(scaling.row) @ p.matrix.csr @ sp.diags_array(scaling.column)
        self._constraints = constrain(self._x, p, matrix, side)
        objective = self._linear @ self._x
        self._pull = np.zeros(model.n)
        # The objective is divided by this, so that a typical column of L has length one.
        norms = model.risk.column_norms * scaling.column
        self.unit = float(np.mean(norms[norms > 0] ** 2)) if norms.any() else 1.0
        if curved and norms.any():
            objective += self._half_square(model.risk)
        # OSQP prints a remark whenever no constraint is active, so one always is.
        constraints = [cp.Variable() == 0, *(constraint for constraint, _, _ in self._constraints)]
        self.problem = cp.Problem(cp.Minimize(objective), constraints)

    def _half_square(self, risk: RiskMap) -> Any:
        scale = self._scaling.column / math.sqrt(self.unit)
        coupling = risk.coupling_matrix() @ sp.diags_array(scale)
        offset = risk.offset[: risk.coupling_rows] / math.sqrt(self.unit)
        hessian = sp.diags_array(risk.diagonal_squares * scale**2)
        self._pull = risk.diagonal_pull * self._scaling.column
        factors: Any = 0
        # A few factors stay as rows of their own. Many are better multiplied out.
        if np.count_nonzero(risk.column_norms) ** 2 <= 4 * coupling.nnz:
            used = np.flatnonzero(risk.column_norms)
            dense, select = coupling[:, used].toarray(), sp.eye_array(risk.n, format="csr")[used]
            hessian = hessian + select.T @ sp.csr_array(dense.T @ dense) @ select
            self._pull = risk.adjoint(risk.offset) * self._scaling.column
        elif coupling.nnz:
            factors = cp.sum_squares(coupling @ self._x + offset)
        if hessian.count_nonzero():
            factors += cp.quad_form(self._x, sp.csc_array(hessian), assume_PSD=True)
        return factors / 2

    def set_values(self, model: Model, tau: float) -> None:
        cost = model.c * self._scaling.column
        if tau == math.inf:
            self.unit = peak(cost) or 1.0
        self._linear.value = (cost if tau == math.inf else tau * cost + self._pull) / self.unit
        scale = np.concatenate([self._scaling.row, 1 / self._scaling.column])
        sides = _sides(model.polyhedron)
        for parameter, entries, is_upper in self._sides:
            parameter.value = sides[is_upper][entries] * scale[entries]

    def read(self, solution: Solution, model: Model) -> tuple[Floats, Floats]:
        """x and the multipliers of the rows, unscaled."""
        p = model.polyhedron
        x = np.reshape(solution.primal_vars[self._x.id], -1) * self._scaling.column
        multipliers = np.zeros(len(p.row_lo) + model.n)
        for constraint, entries, sign in self._constraints:
            dual = (solution.dual_vars or {}).get(constraint.id)
            if dual is None or np.size(dual) != len(entries):
                raise PerspectiveError(
                    "this qp_solver returns no dual values, and optimality cannot be checked "
                    'without them; use "auto", or a solver that has them, such as "CLARABEL"'
                )
            multipliers[entries] += sign * np.reshape(dual, -1)
        y = multipliers[: len(p.row_lo)] * self._scaling.row * self.unit
        return np.clip(x, p.lo, p.hi), y
