"""`frontier`: the optimum for every value of a risk weight or a risk limit."""

import math
from dataclasses import astuple, dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api.user_errors import InputError, as_solver_errors
from cvxpy_persp.continuous import path
from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import BadDataError, OutsideClassError
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.model import Model
from cvxpy_persp.presolve import lowering
from cvxpy_persp.presolve.presolver import Presolved
from cvxpy_persp.presolve.program import Terms
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.columns import Columns, shaped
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

    def __init__(self, state: dict[str, Any]) -> None:
        self.__setstate__(state)

    def __getstate__(self) -> dict[str, Any]:
        """Numbers and arrays alone, so that a pickle outlives this version's classes."""
        return self._state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._state, role = state, _Role(*state["role"])
        self._role, self._segments = role, [path.Segment(*fields) for fields in state["segments"]]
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
        return self._as_user_sees(self._solve(float(w))[1])

    def weights(self, w: Any, variable: cp.Variable | None = None) -> Any:
        """The optimal value of a variable, by default the largest; None if there is no optimum."""
        if np.ndim(w):
            return np.array([self.weights(one, variable) for one in w])
        x, _ = self._solve(float(w))
        return None if x is None else self._read(x, variable)

    def plot(self) -> Any:
        """A matplotlib Figure of return against risk, and of the holdings along the frontier."""
        from cvxpy_persp.api import plots

        points, corners = [], []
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
        returns = [self._as_user_sees(x[-1]) for x in points]
        holdings = np.array([np.ravel(self._read(x, None)) for x in points])
        label = "return" if self._state["sense"] < 0 else "cost"
        return plots.plot_frontier(np.array(risks), np.array(returns), holdings, corners[1:], label)

    def _solve(self, w: float) -> tuple[Floats | None, float]:
        omega, gamma, sigma = self._role.weights(w)
        if sigma < self._segments[0].risk(0.0) * (1 - 1e-9):
            return None, math.inf
        segment, tau = path.locate(self._segments, omega, gamma, sigma)
        if tau == math.inf and segment.b:
            return None, -math.inf
        x, risk = segment.point(tau), segment.risk(tau)
        return x, float(x[-1]) + (omega + gamma * risk) * risk

    def _as_user_sees(self, value: float) -> float:
        return float(self._state["sense"] * (value + self._state["offset"]))

    def _read(self, point: Floats, variable: cp.Variable | None) -> Any:
        state = self._state
        if variable is not None and variable.id not in state["variables"]:
            raise InputError(f"cvxpy-persp: {variable.name()} is not a variable of the problem.")
        x, kept = np.zeros(state["width"]), state["kept"]
        x[kept] = point[:-1].clip(*state["bounds"])[: len(kept)]
        for kind, columns, owner, body, up, down in state["definitions"]:
            x[columns] = Terms(kind, columns, owner, Affine(*body), up, down).values(x)
        return shaped(x, *state["variables"][state["main"] if variable is None else variable.id])


def frontier(prob: cp.Problem, parameter: cp.Parameter) -> Frontier:
    """The optimum of a continuous problem for every value of its risk weight or risk limit.

    Other Parameters are read now. Neither the problem nor the Parameter is changed.
    """
    with as_solver_errors():
        if not any(parameter is own for own in prob.parameters()) or parameter.size != 1:
            raise BadDataError("frontier needs a scalar Parameter of the problem")
        reduction, models = PerspectiveReduction(keep_variables=True), []
        for probe in _PROBES:
            with cvx.trying(parameter, probe):
                model, presolved = reduction.apply(prob)
            _require_covered(model)
            models.append(model)
        role = _find_role(models, parameter.name())
        main = max(prob.variables(), key=lambda variable: variable.size)
        state = _trace(model) | _recovery(presolved, reduction.reader.walker.columns)
        return Frontier(state | {"role": astuple(role), "main": main.id})


def _require_covered(model: Model) -> None:
    """Only then is the path of optima piecewise linear."""
    for is_in_the_way, what in (
        (len(model.integer), "integer variables"),
        (model.risks.count > 1, f"{model.risks.count:,} risks"),
        (model.risks.has_heads, "a chance constraint, or another limit that varies"),
        (not model.costs.is_kink.all(), "a 3/2 power"),
    ):
        if is_in_the_way:
            raise OutsideClassError(
                f"frontier covers continuous models with one risk and piecewise linear terms, and "
                f"this one has {what}. Solve it at each value instead; each solve starts warm"
            )


def _trace(model: Model) -> dict[str, Any]:
    """The path. Each point has the model's columns, and then the cost of all but the risk."""
    lowered = lowering.with_segments(model)

    def gathered(x: Floats) -> Floats:
        return np.append(sums(lowered.source, x, model.n), lowered.model.c @ x)

    segments = [
        astuple(replace(own, origin=gathered(own.origin), direction=gathered(own.direction)))
        for own in path.trace(lowered.model)
    ]
    bounds, offset = (model.polyhedron.lo, model.polyhedron.hi), lowered.model.offset
    return {"segments": segments, "bounds": bounds, "offset": offset, "sense": model.sense}


def _recovery(presolved: Presolved, columns: Columns) -> dict[str, Any]:
    """What turns a point of the model into the values of the user's variables."""
    variables = {key: columns.layout(v) for key, (v, _) in columns.of_variable.items()}
    wanted = np.concatenate([own[own >= 0] for _, own in columns.of_variable.values()])
    definitions = [
        (t.kind, t.columns, t.owner, (t.body.offset, *t.body.entries), t.up, t.down)
        for t in presolved.definitions(wanted)
    ]
    kept, width = presolved.compaction.kept, presolved.compaction.work.n
    return {"variables": variables, "definitions": definitions, "kept": kept, "width": width}


def _find_role(models: list[Model], name: str) -> _Role:
    def rest(model: Model) -> Floats:
        p, costs = model.polyhedron, model.costs
        kinks = costs.point, costs.up, costs.down, costs.weight, *costs.shares
        return np.concatenate([model.c, [model.offset], p.row_lo, p.row_hi, p.lo, p.hi, *kinks])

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
