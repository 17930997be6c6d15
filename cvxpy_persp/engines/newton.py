"""A semismooth Newton method on the dual, for factor models with few rows.

With Q = G'G + diag(d), B = [G; A] and multipliers v, each variable has the closed form
x(v) = clip(-(q + B'v) / d). The dual is concave and piecewise quadratic in v, which has one entry
for each factor and row, however many variables there are. Variables without a diagonal term, the
rows' slacks among them, get a small proximal one.
"""

import math

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from cvxpy_persp.core.arrays import Flags, Floats, peak
from cvxpy_persp.core.errors import NumericalError, TooLargeError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Status
from cvxpy_persp.engines.protocol import EXACT, Abilities, QPSolution
from cvxpy_persp.engines.scaling import choose_scaling

MAX_ENTRIES = 400_000_000  # of B, which is stored dense: 3.2 GB
_MAX_STEPS = 400
_PROXIMAL = 1e-4  # beside the true curvature: smaller converges faster, but rounds worse
_RESIDUAL = 1e-12


class NewtonEngine:
    """Works in units where every variable's diagonal term is one."""

    name = "newton"
    accuracy = EXACT
    abilities = Abilities(proves_bounds=True)

    def __init__(self, model: Model) -> None:
        self.model = model
        self._v = np.zeros(model.risk.coupling_rows + len(model.polyhedron.row_lo))
        self._solution: Floats | None = None
        self._build()

    def _build(self) -> None:
        risk, matrix = self.model.risk, self.model.polyhedron.matrix
        (m, n), k = matrix.csr.shape, risk.coupling_rows
        if (n + m + k) * (k + m) > MAX_ENTRIES:
            raise TooLargeError(f"{k:,} factors and {m:,} rows are too many for the newton engine")
        diagonal = risk.diagonal_squares
        self._proximal: Flags = np.append(diagonal == 0, np.ones(m, bool))
        if not diagonal.all():
            units = choose_scaling(self.model).column
            terms = (diagonal if diagonal.any() else risk.column_norms**2) * units**2
            typical = np.median(terms[terms > 0]) if terms.any() else 1.0
            diagonal = np.where(diagonal > 0, diagonal, _PROXIMAL * typical / units**2)
        root = np.sqrt(diagonal)
        transposed = np.zeros((n + m, k + m))  # B', so that a variable's entries are together
        depth, width = risk.dense.shape
        transposed[risk.first : risk.first + width, :depth] = risk.dense.T
        transposed[:n, depth:k] = risk.sparse_transposed.toarray()
        transposed[:n, k:] = matrix.transposed.toarray()
        transposed[:n] /= root[:, None]
        lengths = np.sqrt(np.einsum("ij,ij->j", transposed[:, k:], transposed[:, k:]))
        self._row_scale = 1 / np.where(lengths > 0, lengths, 1.0)
        transposed[:n, k:] *= self._row_scale
        transposed[n + np.arange(m), k + np.arange(m)] = -(_PROXIMAL**-0.5)
        self._transposed, self._factors = transposed, k
        self._root = np.append(root, self._row_scale * _PROXIMAL**0.5)
        self._offset = np.append(risk.offset[:k], np.zeros(m))
        self._curved = np.append(np.ones(k), np.zeros(m))
        self._lengths = np.sqrt(np.einsum("ij,ij->j", transposed[:n], transposed[:n]))
        self._free, self._gram = np.zeros(n + m, bool), np.zeros((k + m, k + m))
        self._centre = np.zeros(n + m)
        if len(self._v) != k + m:
            self._v = np.zeros(k + m)

    def load(self, model: Model) -> None:
        before, self.model = self.model, model
        if not model.has_matrices_of(before):
            self._build()

    def rough_point(self, monitor: Monitor) -> Floats | None:
        """A point a typical distance from where the diagonal risk is least."""
        model, p = self.model, self.model.polyhedron
        if self._solution is not None:
            return self._solution
        diagonal = model.risk.diagonal_squares
        safest = -model.risk.diagonal_pull / np.where(diagonal > 0, diagonal, 1.0)
        reach = np.minimum(p.hi - p.lo, model.typical_size / math.sqrt(model.n))
        return np.clip(safest + 0.25 * reach * (-1.0) ** np.arange(model.n), p.lo, p.hi)

    def recover(self, attempt: int) -> bool:
        return False

    def solve(self, tau: float, monitor: Monitor) -> QPSolution:
        model, p, n = self.model, self.model.polyhedron, self.model.n
        if tau == math.inf:
            return _solve_lp(model, monitor)
        lo, hi = np.append(p.lo, p.row_lo) * self._root, np.append(p.hi, p.row_hi) * self._root
        linear = self._extended(tau * model.c + model.risk.diagonal_pull)
        movable = lo < hi
        proximal = self._proximal & movable
        pulled = self._transposed @ self._v
        previous = math.inf
        for _ in range(_MAX_STEPS):
            if monitor.must_stop:
                return QPSolution(Status.LIMIT, self._solution)
            wish = self._centre - linear - pulled
            x = np.minimum(np.maximum(wish, lo), hi)
            gradient = x @ self._transposed + self._offset - self._curved * self._v
            size = math.sqrt(x[:n] @ x[:n]) + 1e-3 * peak(linear) + 1e-300
            error = peak(gradient / (self._lengths * size + np.abs(self._offset) + 1e-300))
            stagnates = previous / 2 < error < 1e3 * _RESIDUAL
            previous = error
            self._update_gram((x == wish) & movable)
            if error <= _RESIDUAL or stagnates:
                if peak((x - self._centre)[proximal]) <= _RESIDUAL * size:
                    self._solution = np.clip(x[:n] / self._root[:n], p.lo, p.hi)
                    y = self._v[self._factors :] * self._row_scale
                    return QPSolution(Status.OPTIMAL, self._solution, y)
                self._centre, previous = np.where(proximal, x, 0.0), math.inf
                continue
            step = self._newton_solve(gradient)
            change = self._transposed @ step
            curvature = float(step @ (self._curved * step))
            length = _line_search(wish, change, lo, hi, float(gradient @ step), curvature)
            self._v = self._v + length * step
            pulled += length * change
            monitor.pivots += 1
        raise NumericalError("the newton engine did not converge")

    def tangent(self) -> Floats:
        cost = np.where(self._free, self._extended(self.model.c), 0.0)
        step = self._newton_solve(-(cost @ self._transposed))
        moving = np.where(self._free, -(cost + self._transposed @ step) / self._root, 0.0)
        return moving[: self.model.n]

    def refine(self, gradient: Floats, y: Floats) -> None:
        return None

    def _extended(self, linear: Floats) -> Floats:
        return np.append(linear, np.zeros(len(self._root) - len(linear))) / self._root

    def _update_gram(self, free: Flags) -> None:
        """B B' over the free variables, from those that changed if they are the fewer."""
        if np.count_nonzero(free != self._free) >= np.count_nonzero(free):
            self._gram[:], self._free = 0.0, np.zeros_like(free)
        joined, left = self._transposed[free & ~self._free], self._transposed[self._free & ~free]
        self._gram += joined.T @ joined - left.T @ left
        self._free = free

    def _newton_solve(self, right: Floats) -> Floats:
        # A row with no free variable has no curvature; the line search then sets its step.
        ridge = self._curved + 1e-11 * (1 + self._gram.diagonal())
        try:
            factor = cho_factor(self._gram + np.diag(ridge), check_finite=False)
        except np.linalg.LinAlgError:
            raise NumericalError("the newton engine's matrix is singular") from None
        return np.asarray(cho_solve(factor, right, check_finite=False))


def _line_search(
    wish: Floats, change: Floats, lo: Floats, hi: Floats, slope: float, curvature: float
) -> float:
    """Where the dual's slope along the step, which is piecewise linear, nearly vanishes."""
    start = np.minimum(np.maximum(wish, lo), hi)
    low, high, length = 0.0, math.inf, 1.0
    for _ in range(60):
        moved = wish - length * change
        x = np.minimum(np.maximum(moved, lo), hi)
        now = slope + float(change @ (x - start)) - length * curvature
        if abs(now) <= 0.05 * slope:
            return length
        low, high = (length, high) if now > 0 else (low, length)
        bend = curvature + float(change @ (change * (x == moved)))
        length += now / bend if bend > 0 else math.inf
        if not low < length < high:
            length = 10 * low if high == math.inf else math.sqrt(low * high) or high / 100
    if high == math.inf:
        raise NumericalError("the newton engine found no feasible point")
    return length


def _solve_lp(model: Model, monitor: Monitor) -> QPSolution:
    """The LP start has no diagonal to divide by."""
    from cvxpy_persp.engines.simplex.engine import SimplexEngine

    return SimplexEngine(model.without_risks()).solve(math.inf, monitor)
