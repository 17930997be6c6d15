"""The search for the multiplier of a limit that depends on x, such as a chance constraint.

Pricing s^p <= h at mu gives an ordinary mean-risk model, whose value D(mu) is a concave lower
bound with slope s^p - h. We bracket the root of that slope, and mix the two ends of the
bracket into a feasible point. A cap on h, the epigraph variable, keeps the priced models bounded.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_persp.check.of_model import residuals
from cvxpy_persp.continuous.parametric_qp import Finished
from cvxpy_persp.core import certificates, feasibility, rounding
from cvxpy_persp.core.arrays import Floats, length, peak
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.penalty import HALF_SQUARE
from cvxpy_persp.core.solution import Duals, Result, Status
from cvxpy_persp.engines.protocol import Accuracy

MAX_ROUNDS = 100
_CAP_GROWTH = 100.0
_MAX_CAP_RAISES = 6


@dataclass(frozen=True, eq=False)
class _Trial:
    price: float
    x: Floats
    duals: Duals
    value: float  # D(price)
    slope: float


class MultiplierSearch:
    def __init__(self, model: Model, solve: Callable[[Model], Result], accuracy: Accuracy) -> None:
        assert model.epigraph is not None
        self.model, self.epigraph, self.power = model, model.epigraph, int(model.risks.power[0])
        self.solve, self.accuracy = solve, accuracy
        self.best: Floats | None = None

    def run(self, price: float | None) -> Result:
        """`price` is a guess at the multiplier."""
        cap = 4 * self._find_feasible_risk()
        for raises in range(_MAX_CAP_RAISES):
            x, duals, bound = self._search(cap, price)
            risk = length(self.model.risk.residual(x))
            x[self.epigraph] = min(x[self.epigraph], risk**self.power)
            self.best = x
            if risk < 0.9 * cap or self._is_optimal(x, duals):
                return Result(Status.OPTIMAL, x, duals, bound)
            if raises == 1 and self._is_unbounded():
                return Result(Status.UNBOUNDED)
            cap, price = cap * _CAP_GROWTH, duals.epigraph
        raise NumericalError("the risk grows without end, but no ray proves the model unbounded")

    def _is_optimal(self, x: Floats, duals: Duals) -> bool:
        return residuals(self.model, x, duals).are_within(self.accuracy.optimal)

    def _is_unbounded(self) -> bool:
        """Look for the cheapest direction of recession d that raises the epigraph variable by one.

        Under a limit on s it must have |Ld| <= 1, and is the ray. Under one on s^2 it must have
        Ld = 0. If it then costs nothing the limit can always be met, along a parabola.
        """
        model, cone = self.model, self.model.polyhedron.recession_cone()
        if not model.penalty.is_norm:
            return False
        cone.lo[self.epigraph] = cone.hi[self.epigraph] = 1.0
        risk = replace(model.risk, offset=np.zeros_like(model.risk.offset))
        limited = model.penalty._replace(sigma=1.0 if self.power == 1 else 0.0)
        d = self.solve(replace(model, polyhedron=cone).with_penalty(limited, risk)).x
        if d is None or certificates.proves_unbounded(model, d):
            return d is not None
        rises = replace(model, c=-np.eye(1, model.n, self.epigraph)[0]).with_penalty(HALF_SQUARE)
        noise = rounding.relative_error(model) * float(np.abs(model.c) @ np.abs(d))
        return (
            self.power == 2
            and float(model.c @ d) <= noise
            and certificates.proves_unbounded(rises, d)
            and self.solve(model.priced(0.0)).status == Status.UNBOUNDED
        )

    def _capped(self, model: Model, cap: float) -> Model:
        hi = model.polyhedron.hi.copy()
        hi[self.epigraph] = cap**self.power
        return model.with_bounds(model.polyhedron.lo, hi)

    def _find_feasible_risk(self) -> float:
        """Minimise s^p - x[epigraph]. Returns a risk above that of some feasible point."""
        model = self.model
        slack = model.without_objective().priced(1.0)
        cap = (
            peak(model.risk.column_norms) * model.typical_size + length(model.risk.offset)
        ) or 1.0
        for _ in range(2 * _MAX_CAP_RAISES):
            result = self.solve(self._capped(slack, cap))
            if result.x is None or result.duals is None:
                raise Finished(result)
            x = result.x
            risk = length(model.risk.residual(x))
            if (
                feasibility.limit_residual(model, x, risk, self.accuracy.floor)
                <= self.accuracy.search
            ):
                self.best = x
                return max(risk, x[self.epigraph] ** (1 / self.power)) or cap
            if certificates.proves_infeasible(model, result.duals.y, result.duals.u):
                raise Finished(Result(Status.INFEASIBLE))
            if x[self.epigraph] < 0.99 * cap**self.power:
                break
            cap = max(cap * _CAP_GROWTH, 2 * risk)
        raise NumericalError("no point meets the limit on the risk, and nothing proves that")

    def _try(self, price: float, cap: float) -> _Trial:
        # The cap on h is the lower, so that s is at its own only where the slope is positive.
        priced = self._capped(self.model.priced(price), cap)
        priced = priced.with_penalty(priced.penalty.limited_to(2 * cap))
        result = self.solve(priced)
        if result.x is None or result.duals is None:
            raise Finished(result)
        x, risk = result.x, length(priced.risk.residual(result.x))
        value = float(priced.c @ x) + priced.penalty.value(risk)
        return _Trial(price, x, result.duals, value, risk**self.power - x[self.epigraph])

    def _search(self, cap: float, price: float | None) -> tuple[Floats, Duals, float]:
        model = self.model
        typical = peak(model.c) / (peak(model.risk.column_norms) or 1.0) / cap ** (self.power - 1)
        trials = [self._try(price or 0.0, cap)]
        stride = 0.1 if price else 4.0
        while not (trials[-1].price == 0 and trials[-1].slope <= 0):
            last = trials[-1]
            if abs(last.slope) <= 1e-3 * self.accuracy.search * last.x[self.epigraph]:
                break
            if (last.slope > 0) != (trials[0].slope > 0):
                return self._close_bracket(trials[-2], last, cap)
            if len(trials) > 40:
                break
            if last.slope > 0:
                price = last.price * (1 + stride) or typical or 1.0
            else:
                price = last.price / (1 + stride) if stride < 1 else 0.0
            trials.append(self._try(price, cap))
            stride = min(4 * stride, 4.0)
        last = trials[-1]
        return last.x.copy(), replace(last.duals, epigraph=last.price), last.value

    def _close_bracket(
        self, before: _Trial, last: _Trial, cap: float
    ) -> tuple[Floats, Duals, float]:
        over, under = (before, last) if before.slope > 0 else (last, before)
        for _ in range(MAX_ROUNDS):
            share = over.slope / (over.slope - under.slope)
            x = (1 - share) * over.x + share * under.x
            # Where the tangents at the two ends meet: exact at a kink, and above D everywhere.
            width = under.price - over.price
            rise = under.value - over.value - under.slope * width
            meeting = min(max(rise / (over.slope - under.slope), 0.0), width)
            best = max(over, under, key=lambda trial: trial.value)
            gap = over.value + over.slope * meeting - best.value
            worth = float(np.abs(self.model.c) @ np.abs(x)) + abs(best.value)
            if gap <= 1e-4 * self.accuracy.search * worth or width <= 1e-13 * under.price:
                break
            price = over.price + min(max(meeting, 1e-6 * width), (1 - 1e-6) * width)
            if abs(last.slope) < 0.7 * abs(before.slope):  # smooth here, so the secant is faster
                secant = last.price - last.slope * (last.price - before.price) / (
                    last.slope - before.slope
                )
                price = secant if over.price < secant < under.price else price
            before, last = last, self._try(price, cap)
            over, under = (last, under) if last.slope > 0 else (over, last)
        mixed = Duals(
            (1 - share) * over.duals.u + share * under.duals.u,
            (1 - share) * over.duals.y + share * under.duals.y,
            best.duals.tau,
            (1 - share) * over.price + share * under.price,
        )
        candidates = (mixed, *(replace(t.duals, epigraph=t.price) for t in (over, under)))
        duals = min(candidates, key=lambda own: residuals(self.model, x, own).worst)
        return x, duals, best.value
