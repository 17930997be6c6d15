"""The QPs of one model on one engine, and what each of them says about the model."""

import math
from dataclasses import dataclass

import numpy as np

from cvxpy_persp.check.of_model import residuals
from cvxpy_persp.core import certificates, feasibility, penalty, tolerances
from cvxpy_persp.core.arrays import Floats, length
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import LimitReached, Monitor
from cvxpy_persp.core.solution import Duals, Result, Status
from cvxpy_persp.engines.protocol import Engine

# How many QPs may pass the limit on the risk before we ask whether any point meets it.
_PATIENCE = 6
_MAX_REFINEMENTS = 3
_MAX_EARLY_STOPS = 20
# The share of the typical size at which a variable counts in a sum's rounding, even at zero.
_LEAST_SIZE = 1e-3
# A correction of u below this share of it leaves an error far below rounding.
_SMALL_CORRECTION = 1e-9


@dataclass(frozen=True, eq=False)
class Point:
    """The solution of QP(tau)."""

    tau: float
    x: Floats
    y: Floats
    residual: Floats
    risk: float
    linear: float
    value: float  # of the model, and infinite if the risk is over its limit
    bound: float
    balanced: float  # see penalty.balanced_tau

    @property
    def duals(self) -> Duals:
        if self.tau == math.inf:
            return Duals(np.zeros_like(self.residual), self.y, self.tau)
        return Duals(self.residual / self.tau, self.y / self.tau, self.tau)


class Finished(Exception):  # noqa: N818 - it carries an answer
    """A QP has decided the model, whatever the search would have tried next."""

    def __init__(self, result: Result) -> None:
        self.result = result


class ParametricQP:
    def __init__(self, model: Model, engine: Engine, monitor: Monitor, tol: float) -> None:
        self.model, self.engine, self.monitor, self.tol = model, engine, monitor, tol
        self.best: Floats | None = None  # feasible, in case a limit stops the search
        self.bound = -math.inf
        self._best_value = math.inf
        self._lp: Point | None = None
        self._last: Point | None = None
        self._before_last: Point | None = None
        self._over_limit = self._under = self._early_stops = 0
        self._limit_is_met = not model.penalty.has_limit
        engine.load(model)

    def solve_lp(self) -> Point | None:
        """The family at t = infinity, or None if it is unbounded, which the model may not be."""
        self._lp = self._solve(math.inf)
        return self._lp

    def solve(self, tau: float) -> Point:
        if not 0 < tau < math.inf:
            raise NumericalError("the search for t ran out of range")
        if self._over_limit == _PATIENCE and not self._limit_is_met:
            self._require_limit_can_be_met()
        point = self._solve(tau)
        assert point is not None
        self._before_last, self._last = self._last, point
        self._over_limit += point.value == math.inf
        self._under += point.bound == -math.inf
        if point.bound == -math.inf and self._under > 2:
            ray = self.direction()
            if ray is not None and self._is_ray(point.x, ray):
                raise Finished(Result(Status.UNBOUNDED))
        return point

    def direction(self) -> Floats | None:
        """dx/dtau at the last point: the engine's own, or the secant from the point before."""
        tangent = self.engine.tangent()
        last, before = self._last, self._before_last
        if tangent is None and last and before and last.tau != before.tau:
            return (last.x - before.x) / (last.tau - before.tau)
        return tangent

    def conclude(self, point: Point) -> Result | None:
        """The optimum, if this point meets the stopping condition."""
        if abs(point.balanced - point.tau) <= self.tol * point.tau:
            return self.answer(point)
        if point.value == math.inf:
            return None
        noise = tolerances.ROUNDING * self.engine.accuracy.search / tolerances.SEARCH
        lp, good_enough = self._lp, point.value - noise * self._worth(point)
        early = None
        if lp and lp.linear >= good_enough:
            early = Result(Status.OPTIMAL, point.x, lp.duals, lp.linear)
        elif point.bound >= good_enough:
            # Where t* = 0 the steps in t never shrink beside t itself, but the gap does.
            early = self.answer(point)
        return early if early and self._may_stop_at(early) else None

    def _may_stop_at(self, early: Result) -> bool:
        """Where terms cancel, their rounding can dwarf a gap that a further QP would close."""
        assert early.x is not None and early.duals is not None
        value = self.model.objective(early.x)
        if value - early.bound <= self.tol * abs(value) or self._early_stops == _MAX_EARLY_STOPS:
            return True
        self._early_stops += 1
        return residuals(self.model, early.x, early.duals).gap <= self.engine.accuracy.optimal

    def conclude_without_risk(self, point: Point, direction: Floats) -> Result | None:
        """The optimum, if it lies where the point's face ends at tau = 0."""
        model, accuracy = self.model, self.engine.accuracy
        x = point.x - point.tau * direction
        x[np.abs(x) <= 1e-3 * accuracy.search * np.abs(point.x)] = 0.0
        x = np.clip(x, model.polyhedron.lo, model.polyhedron.hi)
        risk = length(model.risk.residual(x))
        error = feasibility.residual(model, x, risk, accuracy.floor)
        gap = float(model.c @ x) + model.penalty.value(risk) - point.bound
        worth = float(np.abs(model.c) @ np.abs(x)) + 1e-3 * self._worth(point)
        if error <= accuracy.search and gap <= accuracy.search * worth:
            early = Result(Status.OPTIMAL, x, self._refined_duals(point), point.bound)
            return early if self._may_stop_at(early) else None
        return None

    def answer(self, point: Point) -> Result:
        return Result(Status.OPTIMAL, point.x, self._refined_duals(point), self.bound)

    def _refined_duals(self, point: Point) -> Duals:
        """u = (r + Lp) / tau, with p the step to the face's minimum that x is too coarse for."""
        model, u, y = self.model, point.residual, point.y
        cost, tau = point.tau * model.c, point.tau or 1.0
        if point.tau == math.inf:
            cost, tau, u = model.c, 1.0, np.zeros_like(u)
        for _ in range(_MAX_REFINEMENTS):
            gradient = cost + model.risk.adjoint(u) + model.polyhedron.matrix.transposed @ y
            if (refined := self.engine.refine(gradient, y)) is None:
                break
            change, y = model.risk.linear(refined[0]), refined[1]
            u = u + change
            if length(change) <= _SMALL_CORRECTION * length(u):
                break
        return Duals(u / tau, certificates.usable_multipliers(model.polyhedron, y) / tau, point.tau)

    def _worth(self, point: Point) -> float:
        """The size of the terms in the objective."""
        model = self.model
        size = np.abs(point.x) + _LEAST_SIZE * model.typical_size
        slope = model.penalty.slope(point.risk / 2)
        return float(np.abs(model.c) @ size) + slope * model.risk.magnitudes(size)

    def _is_ray(self, x: Floats, ray: Floats) -> bool:
        accuracy = self.engine.accuracy
        return (
            certificates.proves_unbounded(self.model, ray)
            and feasibility.polyhedron_residual(self.model, x, accuracy.floor) <= accuracy.optimal
        )

    def _solve(self, tau: float) -> Point | None:
        self.monitor.check()
        solution = self.engine.solve(tau, self.monitor)
        self.monitor.qps += 1
        if solution.status == Status.LIMIT:
            self._keep_if_feasible(solution.x)
            raise LimitReached
        if solution.status == Status.UNBOUNDED:
            if tau == math.inf and not self.model.is_linear:
                return None
            x, ray = solution.x, solution.ray
            if x is None or ray is None or not self._is_ray(x, ray):
                raise NumericalError("a QP seemed unbounded, but its ray does not prove it")
            if not self._limit_is_met:
                self._require_limit_can_be_met()
        if solution.x is None or solution.y is None:
            raise Finished(Result(solution.status))
        point = self._evaluate(tau, solution.x, solution.y, solution.residual)
        if point.value < self._best_value:
            self.best, self._best_value, self._limit_is_met = point.x, point.value, True
        self.bound = max(self.bound, point.bound)
        if self.monitor.reports_qps:
            self.monitor.report(self.model, self.as_t(tau), point.value, self.bound)
        return point

    def as_t(self, tau: float) -> float:
        return tau * self.model.penalty.t_per_tau

    def _evaluate(self, tau: float, x: Floats, y: Floats, residual: Floats | None = None) -> Point:
        model = self.model
        if residual is None:
            residual = model.risk.residual(x)
        risk, linear = length(residual), float(model.c @ x)
        if not math.isfinite(risk + linear):
            raise NumericalError("a QP's solution is not finite")
        over = feasibility.limit_residual(model, x, risk, self.engine.accuracy.floor) > self.tol
        value = math.inf if over else linear + model.penalty.value(risk)
        bound = -math.inf
        if tau > 0:
            norm_u = risk / tau
            if norm_u <= model.penalty.omega * (1 + self.engine.accuracy.search):
                norm_u = min(norm_u, model.penalty.omega)
            bound = linear + risk * norm_u - penalty.conjugate(norm_u, *model.penalty)
        balanced = penalty.balanced_tau(risk, tau, *model.penalty)
        return Point(tau, x, y, residual, risk, linear, value, bound, balanced)

    def _require_limit_can_be_met(self) -> None:
        self._limit_is_met = True
        safest = self._solve(0.0)
        assert safest is not None
        accuracy = self.engine.accuracy
        excess = feasibility.limit_residual(self.model, safest.x, safest.risk, accuracy.floor)
        if excess > accuracy.search:
            duals = self._refined_duals(safest)
            if certificates.proves_infeasible(self.model, duals.y, duals.u):
                raise Finished(Result(Status.INFEASIBLE))
            if excess > accuracy.optimal:
                raise NumericalError("the least risk could not be found accurately")

    def _keep_if_feasible(self, x: Floats | None) -> None:
        accuracy = self.engine.accuracy
        if (
            x is None
            or feasibility.polyhedron_residual(self.model, x, accuracy.floor) > accuracy.optimal
        ):
            return
        value = self._evaluate(0.0, x, x[:0]).value
        if value < self._best_value:
            self.best, self._best_value = x, value
