"""Random small models with Parameters in every place, and runs of values for them."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

Draw = Callable[[], Any]
_ODD_DAYS = 0.07  # the chance of each of a Parameter's awkward values


class Parametric:
    """Its optimum is unique on ordinary days, since a ridge has a weight of its own."""

    def __init__(self, seed: int) -> None:
        self._rng = rng = np.random.default_rng([seed, 4])
        self._n = n = int(rng.integers(3, 8))
        self.draws: dict[cp.Parameter, tuple[Draw, tuple[Any, ...]]] = {}
        self.x = x = cp.Variable(n)
        self._costs = [self._parameter(lambda: rng.normal(0, 0.4, n), 0.0) @ x]
        self._costs.append(self._weight(0.2, 0.6) * cp.sum_squares(x))
        self._rows = [cp.sum(x) == self._maybe(lambda: rng.uniform(0.9, 1.1))]
        parts = [*_COSTS, *_ROWS]
        for k in rng.permutation(len(parts))[: rng.integers(1, 5)]:
            parts[k](self)
        cost = cp.sum(sum(self._costs))
        objective = cp.Minimize(cost) if rng.random() < 0.5 else cp.Maximize(-cost)
        self.problem = cp.Problem(objective, self._rows)
        self.next_day()

    def next_day(self, may_be_odd: bool = False) -> None:
        """Odd values are zero weights, crossed bounds, and limits that cannot be met."""
        for parameter, (draw, odd) in self.draws.items():
            if parameter.value is None or self._rng.random() < 0.7:
                parameter.value = draw()
            for value in odd if may_be_odd else ():
                if self._rng.random() < _ODD_DAYS:
                    parameter.value = np.full(parameter.shape, value)

    def _parameter(self, draw: Draw, *odd: Any, **attributes: Any) -> cp.Parameter:
        parameter = cp.Parameter(np.shape(draw()), **attributes)
        self.draws[parameter] = draw, odd
        return parameter

    def _maybe(self, draw: Draw, *odd: Any) -> Any:
        return self._parameter(draw, *odd) if self._rng.random() < 0.7 else draw()

    def _weight(self, least: float, most: float, size: int | None = None) -> Any:
        """A Parameter, or a function of some that is not DPP."""

        def one(*odd: float) -> cp.Parameter:
            return self._parameter(lambda: self._rng.uniform(least, most, size), *odd, nonneg=True)

        match self._rng.integers(6):
            case 0:
                return cp.multiply(one(0.0), one()) / most
            case 1:
                return cp.sqrt(most * one())
            case 2:
                return least * most / one()
        return one(0.0)

    def _exposures(self, count: int) -> Any:
        matrix = self._maybe(lambda: self._rng.normal(0, 0.5, (count, self._n)), 0.0)
        return matrix @ self._trade()

    def _trade(self) -> Any:
        return self.x - self._maybe(lambda: self._rng.dirichlet(np.ones(self._n)))

    def deviation(self) -> None:
        self._costs.append(self._weight(0.1, 1) * cp.norm(self._exposures(self._n + 1)))

    def variance(self) -> None:
        def draw() -> Any:
            root = self._rng.normal(0, 0.4, (self._n + 2, self._n))
            return root.T @ root

        self._costs.append(cp.quad_form(self.x, self._parameter(draw, 0.0, PSD=True)))

    def spread(self) -> None:
        self._costs.append(self._weight(0.02, 0.2, self._n) @ cp.abs(self._trade()))

    def impact(self) -> None:
        self._costs.append(self._weight(0.1, 1) * cp.sum(cp.abs(self._trade()) ** 1.5))

    def worst_case(self) -> None:
        atom = (cp.max, cp.log_sum_exp, lambda r: cp.sum(cp.huber(r, 0.2)))[self._rng.integers(3)]
        self._costs.append(0.5 * atom(self._exposures(3)))

    def budgets(self) -> None:
        self._costs.append(-self._weight(0.02, 0.2, self._n) @ cp.log(self.x))

    def growth(self) -> None:
        atom = (cp.exp, cp.logistic, lambda r: -cp.log(2 + r))[self._rng.integers(3)]
        self._costs.append(self._weight(0.1, 0.5) * cp.sum(atom(self._exposures(3))))

    def prior(self) -> None:
        prior = self._parameter(lambda: self._rng.uniform(0.1, 0.4, self._n), nonneg=True)
        self._costs.append(0.3 * cp.sum(cp.kl_div(self.x, prior)))

    def bounds(self) -> None:
        self._rows.append(self.x >= self._maybe(lambda: self._rng.uniform(-0.1, 0.1, self._n), 0.9))
        self._rows.append(self.x <= self._maybe(lambda: self._rng.uniform(0.4, 0.7), 0.0, 1e3))

    def risk_limit(self) -> None:
        risk, most = (
            self._exposures(3),
            self._maybe(lambda: self._rng.uniform(0.2, 0.6), -0.1, 50.0),
        )
        self._rows.append((cp.norm if self._rng.random() < 0.5 else cp.sum_squares)(risk) <= most)

    def turnover_limit(self) -> None:
        most = self._maybe(lambda: self._rng.uniform(0.4, 1), -0.1)
        self._rows.append(cp.norm1(self._trade()) <= most)

    def sectors(self) -> None:
        self._rows.append(self._exposures(2) <= self._maybe(lambda: self._rng.uniform(0, 0.2, 2)))

    def diversity(self) -> None:
        floor = self._maybe(lambda: -self._rng.uniform(2.4, 3), 9.0)
        self._rows.append(self._weight(0.7, 1, self._n) @ cp.log(self.x) / self._n >= floor)


_COSTS = (
    Parametric.deviation,
    Parametric.variance,
    Parametric.spread,
    Parametric.impact,
    Parametric.worst_case,
    Parametric.budgets,
    Parametric.growth,
    Parametric.prior,
)
_ROWS = (
    Parametric.bounds,
    Parametric.risk_limit,
    Parametric.turnover_limit,
    Parametric.sectors,
    Parametric.diversity,
)
