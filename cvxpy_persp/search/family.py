"""The QPs of one model on one engine, and what each of them says about the model."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_persp import evidence, tolerances
from cvxpy_persp.arrays import Floats, length, peak
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.errors import NumericalError
from cvxpy_persp.model import Model
from cvxpy_persp.monitor import LimitReached, Monitor
from cvxpy_persp.result import Duals, Result, Status
from cvxpy_persp.search import face

# How many QPs may pass the limit on the risk before we ask whether any point meets it.
_PATIENCE = 6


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
    balanced: float  # see face.balanced_tau

    @property
    def duals(self) -> Duals:
        if self.tau == math.inf:
            return Duals(np.zeros_like(self.residual), self.y, self.tau)
        return Duals(self.residual / self.tau, self.y / self.tau, self.tau)


class Finished(Exception):  # noqa: N818 - it carries an answer
    """A QP has decided the model, whatever the search would have tried next."""

    def __init__(self, result: Result) -> None:
        self.result = result


class Family:
    def __init__(self, model: Model, engine: Engine, monitor: Monitor, tol: float) -> None:
        self.model, self.engine, self.monitor, self.tol = model, engine, monitor, tol
        self.weights = (model.omega, model.gamma, model.sigma)
        self.best: Floats | None = None  # feasible, in case a limit stops the search
        self.bound = -math.inf
        self._best_value = math.inf
        self._lp: Point | None = None
        self._last: Point | None = None
        self._before_last: Point | None = None
        self._over_limit = self._under = 0
        self._limit_is_met = model.sigma == math.inf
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
            if ray is not None and self._is_ray(ray):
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
        if point.value < math.inf:
            noise = tolerances.ROUNDING * self.engine.accuracy.search / tolerances.SEARCH
            lp, good_enough = self._lp, point.value - noise * self._worth(point)
            if lp and lp.linear >= good_enough:
                return Result(Status.OPTIMAL, point.x, lp.duals, lp.linear)
            # Where t* = 0 the steps in t never shrink beside t itself, but the gap does.
            if point.bound >= good_enough:
                return self.answer(point)
        return None

    def conclude_without_risk(self, point: Point, direction: Floats) -> Result | None:
        """The optimum, if it lies where the point's face ends at tau = 0."""
        model, accuracy = self.model, self.engine.accuracy
        x = point.x - point.tau * direction
        x[np.abs(x) <= 1e-3 * accuracy.search * np.abs(point.x)] = 0.0
        x = np.clip(x, model.polyhedron.lo, model.polyhedron.hi)
        risk = length(model.risk.residual(x))
        error = evidence.feasibility_error(model, x, risk, accuracy.floor)
        gap = float(model.c @ x) + model.penalty(risk) - point.bound
        worth = float(np.abs(model.c) @ np.abs(x)) + 1e-3 * self._worth(point)
        if error <= accuracy.search and gap <= accuracy.search * worth:
            return Result(Status.OPTIMAL, x, point.duals, point.bound)
        return None

    def answer(self, point: Point) -> Result:
        return Result(Status.OPTIMAL, point.x, point.duals, self.bound)

    def _worth(self, point: Point) -> float:
        """The size of the terms in the objective."""
        model = self.model
        least = (
            1e-3
            * model.typical_size
            * (peak(model.c) + model.omega * peak(model.risk.column_norms))
        )
        risk = model.penalty(model.risk.uncancelled(point.x))
        return float(np.abs(model.c) @ np.abs(point.x)) + risk + least

    def _is_ray(self, ray: Floats) -> bool:
        return evidence.proves_unbounded(self.model, ray, 10 * self.engine.accuracy.search)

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
            if solution.ray is not None and not self._is_ray(solution.ray):
                raise NumericalError("a QP seemed unbounded, but its ray does not prove it")
            if not self._limit_is_met:
                self._require_limit_can_be_met()
        if solution.x is None or solution.y is None:
            raise Finished(Result(solution.status))
        point = self._evaluate(tau, solution.x, solution.y)
        if point.value < self._best_value:
            self.best, self._best_value, self._limit_is_met = point.x, point.value, True
        self.bound = max(self.bound, point.bound)
        if self.monitor.reports_qps:
            self.monitor.report(self.model, self.as_t(tau), point.value, self.bound)
        return point

    def as_t(self, tau: float) -> float:
        return tau * (self.model.omega or 1.0)

    def _evaluate(self, tau: float, x: Floats, y: Floats) -> Point:
        model = self.model
        residual = model.risk.residual(x)
        risk, linear = length(residual), float(model.c @ x)
        if not math.isfinite(risk + linear):
            raise NumericalError("a QP's solution is not finite")
        over = evidence.limit_error(model, x, risk, self.engine.accuracy.floor) > self.tol
        value = math.inf if over else linear + model.penalty(risk)
        bound = -math.inf
        if tau > 0:
            pull = risk / tau
            if pull <= model.omega * (1 + self.engine.accuracy.search):
                pull = min(pull, model.omega)
            bound = linear + risk * pull - face.conjugate(pull, *self.weights)
        balanced = face.balanced_tau(risk, tau, *self.weights)
        return Point(tau, x, y, residual, risk, linear, value, bound, balanced)

    def _require_limit_can_be_met(self) -> None:
        self._limit_is_met = True
        safest = self._solve(0.0)
        assert safest is not None
        accuracy = self.engine.accuracy
        if (
            evidence.limit_error(self.model, safest.x, safest.risk, accuracy.floor)
            > accuracy.search
        ):
            least_risk = replace(
                self.model, c=0 * self.model.c, omega=0.0, gamma=0.5, sigma=math.inf
            )
            duals = Duals(safest.residual, safest.y, 1.0)
            if (
                evidence.assess(least_risk, safest.x, duals, accuracy.floor).worst
                > accuracy.optimal
            ):
                raise NumericalError("the least risk could not be found accurately")
            raise Finished(Result(Status.INFEASIBLE))

    def _keep_if_feasible(self, x: Floats | None) -> None:
        accuracy = self.engine.accuracy
        if x is None or evidence.primal_error(self.model, x, accuracy.floor) > accuracy.optimal:
            return
        value = self._evaluate(0.0, x, x[:0]).value
        if value < self._best_value:
            self.best, self._best_value = x, value
