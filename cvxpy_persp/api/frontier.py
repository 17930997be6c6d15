"""`frontier`: the optimum for every value of a risk weight or a risk limit."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api.user_errors import InputError, as_solver_errors
from cvxpy_persp.continuous import path
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import BadDataError, OutsideClassError
from cvxpy_persp.core.model import Model
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction import recovery
from cvxpy_persp.reduction.assembly import Assembly
from cvxpy_persp.reduction.columns import Columns
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction

_PROBES = (1.0, 2.0, 4.0)


@dataclass(frozen=True)
class _Role:
    """(omega, gamma, sigma^power) = base + w slope"""

    base: Floats
    slope: Floats
    power: int

    def weights(self, w: float) -> tuple[float, float, float]:
        omega, gamma, limit = (self.base + w * self.slope).tolist()
        if not (0 <= omega < math.inf and 0 <= gamma < math.inf):
            raise InputError(
                f"cvxpy-persp: the risk weight must be finite and nonnegative, not {w}."
            )
        return omega, gamma, math.copysign(abs(limit) ** (1 / self.power), limit)

    def reaching(self, risk: float, tau: float) -> float:
        """The w whose optimum is at this point of the path."""
        if self.slope[2]:
            return float((risk**self.power - self.base[2]) / self.slope[2])
        pull = np.array([1.0, 2 * risk])
        return float((risk / tau - self.base[:2] @ pull) / (self.slope[:2] @ pull or math.nan))


class Frontier:
    """The optimal path of a problem as one Parameter varies. Made by `frontier`."""

    def __init__(
        self, assembly: Assembly, columns: Columns, role: _Role, main: cp.Variable
    ) -> None:
        self._assembly, self._columns, self._role, self._main = assembly, columns, role, main
        self._model = assembly.model
        self._segments = path.trace(self._model)
        fixed = role.base * (role.slope == 0)
        if role.slope[2]:
            fixed[2] = math.inf
        # A weight or limit that does not vary ends the path where it takes over.
        segment, end = path.locate(self._segments, fixed[0], fixed[1], fixed[2] ** (1 / role.power))
        corners = [(s.risk(s.last), s.last) for s in self._segments if s.last < end]
        corners += [(segment.risk(end), end)] * (0 < end < math.inf)
        values = np.sort([role.reaching(*corner) for corner in corners])
        values = values[np.isfinite(values)]
        self.breakpoints: Floats = values[np.diff(values, prepend=-np.inf) > 1e-8 * np.abs(values)]
        """The values of the Parameter, ascending, at which the active constraints change."""

    def value(self, w: Any) -> Any:
        """The problem's optimal value when the Parameter is w, a number or an array of them."""
        if np.ndim(w):
            return np.vectorize(self.value, otypes=[float])(w)
        return self._model.as_user_sees(self._solve(float(w))[1])

    def weights(self, w: Any, variable: cp.Variable | None = None) -> Any:
        """The optimal value of a variable, by default the largest; None if there is no optimum."""
        if np.ndim(w):
            return np.array([self.weights(one, variable) for one in w])
        x, _ = self._solve(float(w))
        return None if x is None else self._read(x, variable)

    def plot(self) -> Any:
        """A matplotlib Figure of return against risk, and of the holdings along the frontier."""
        from cvxpy_persp.api import plots

        model, points, corners = self._model, [], []
        risks: list[float] = []
        steps = max(2, 200 // len(self._segments))
        for segment in self._segments:
            last = segment.last
            if last == math.inf:
                last = 2 * segment.first or 1.0
            corners.append(len(risks))
            for tau in np.linspace(segment.first, last, steps):
                risks.append(segment.risk(tau))
                points.append(segment.point(tau))
        returns = [model.as_user_sees(float(model.c @ x)) for x in points]
        holdings = np.array([np.ravel(self._read(x, None)) for x in points])
        label = "return" if model.sense < 0 else "cost"
        return plots.plot_frontier(np.array(risks), np.array(returns), holdings, corners[1:], label)

    def _solve(self, w: float) -> tuple[Floats | None, float]:
        omega, gamma, sigma = self._role.weights(w)
        if sigma < self._segments[0].risk(0.0) * (1 - 1e-9):
            return None, math.inf
        segment, tau = path.locate(self._segments, omega, gamma, sigma)
        if tau == math.inf and segment.b:
            return None, -math.inf
        p, risk = self._model.polyhedron, segment.risk(tau)
        x = np.minimum(np.maximum(segment.point(tau), p.lo), p.hi)
        return x, float(self._model.c @ x) + (omega + gamma * risk) * risk

    def _read(self, x: Floats, variable: cp.Variable | None) -> Any:
        columns, variable = self._columns, self._main if variable is None else variable
        if variable.id not in columns.of_variable:
            raise InputError(f"cvxpy-persp: {variable.name()} is not a variable of the problem.")
        return columns.value(variable, recovery.recover_point(self._assembly, x))


def frontier(prob: cp.Problem, parameter: cp.Parameter) -> Frontier:
    """The optimum of a continuous problem for every value of its risk weight or risk limit.

    Other Parameters are read now. Neither the problem nor the Parameter is changed.
    """
    with as_solver_errors():
        if not any(parameter is own for own in prob.parameters()) or parameter.size != 1:
            raise BadDataError("frontier needs a scalar Parameter of the problem")
        reduction, models = PerspectiveReduction(), []
        for probe in _PROBES:
            with cvx.trying(parameter, probe):
                model, assembly = reduction.apply(prob)
            models.append(model)
        if len(model.integer) or model.head is not None:
            raise OutsideClassError(
                "frontier takes neither integer variables nor a chance constraint"
            )
        role = _find_role(models, parameter.name())
        main = max(prob.variables(), key=lambda variable: variable.size)
        return Frontier(assembly, reduction.reader.walker.columns, role, main)


def _find_role(models: list[Model], name: str) -> _Role:
    def rest(model: Model) -> Floats:
        p = model.polyhedron
        return np.concatenate([model.c, [model.offset], p.row_lo, p.row_hi, p.lo, p.hi])

    first = models[0]
    if all(m.has_matrices_of(first) and np.array_equal(rest(m), rest(first)) for m in models):
        for power in (1, 2):
            one, two, four = (np.array([*m.penalty[:2], m.penalty.sigma**power]) for m in models)
            slope = np.subtract(two, one, out=np.zeros(3), where=two != one)
            base = np.where(np.abs(one - slope) > 1e-14 * np.abs(slope), one - slope, 0.0)
            has_one_role = slope[:2].any() != bool(slope[2])
            if has_one_role and np.allclose(base + 4 * slope, four, rtol=1e-12, atol=0):
                return _Role(base, slope, power)
    raise OutsideClassError(
        f"for a frontier, {name} must multiply the risk term or limit it, and appear nowhere else"
    )
