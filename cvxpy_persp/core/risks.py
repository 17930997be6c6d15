"""The norms of a model, and what each costs and is limited by."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Flags, Floats, Ints, length
from cvxpy_persp.core.penalty import Penalty
from cvxpy_persp.core.risk_map import RiskMap


@dataclass(frozen=True, eq=False)
class Risks:
    """s_k is the norm of the rows of the map that k owns. A model with no risk has one of no rows.

        cost     sum  omega_k s_k + gamma_k s_k^2
        limits   s_k <= sigma_k,  and  s_k^power_k <= x[epigraph_k]  where epigraph_k >= 0

    An epigraph variable is a column of its risk's own. Its only bound is 0, and nothing
    but its risk pushes it up. It may stand in rows, and in the rows of other risks.
    """

    map: RiskMap
    owner: Ints
    omega: Floats
    gamma: Floats
    sigma: Floats
    epigraph: Ints
    power: Ints

    @classmethod
    def single(
        cls, map: RiskMap, penalty: Penalty, epigraph: int | None = None, power: int = 1
    ) -> "Risks":
        omega, gamma, sigma = np.array(penalty, float)[:, None]
        epigraphs, powers = np.array([[-1 if epigraph is None else epigraph], [power]])
        return cls(map, np.zeros(len(map.offset), np.int64), omega, gamma, sigma, epigraphs, powers)

    @property
    def count(self) -> int:
        return len(self.omega)

    @cached_property
    def only_penalty(self) -> Penalty:
        return Penalty(self.omega.item(), self.gamma.item(), self.sigma.item())

    @cached_property
    def only_epigraph(self) -> int | None:
        return None if self.epigraph.item() < 0 else int(self.epigraph.item())

    @cached_property
    def has_epigraphs(self) -> bool:
        return bool(self.epigraph.max() >= 0)

    @cached_property
    def has_limits(self) -> bool:
        return self.has_epigraphs or bool(self.sigma.min() < math.inf)

    @cached_property
    def are_free(self) -> bool:
        return not (self.omega.any() or self.gamma.any() or self.has_limits)

    @cached_property
    def is_norm(self) -> Flags:
        """Where the penalty is omega s and no more, so that |u| <= omega is a constraint."""
        return (self.gamma == 0) & (self.sigma == math.inf)

    def sums(self, rows: Floats) -> Floats:
        """For each risk, over its rows."""
        return np.bincount(self.owner, rows, self.count).astype(float, copy=False)

    def norms(self, rows: Floats) -> Floats:
        return np.array([length(rows)]) if self.count == 1 else np.sqrt(self.sums(rows * rows))

    def residual(self, x: Floats) -> Floats:
        """Lx + l, to working precision however much its terms cancel."""
        r = self.map.residual(x)
        cancels = self.norms(r) < tolerances.COMPENSATE * self.magnitudes(x)
        return self.map.compensated_residual(x) if cancels.any() else r

    def values(self, x: Floats) -> Floats:
        return self.norms(self.residual(x))

    def magnitudes(self, x: Floats) -> Floats:
        """The size of the terms that add up to each risk, which sets its rounding error."""
        if self.count == 1:
            return np.array([self.map.magnitudes(x)])
        return np.sqrt(self.sums(self.map.squared.linear(x * x))) + self.norms(self.map.offset)

    def column_norms(self, weights: Floats) -> Floats:
        """Of L, with each risk's rows times its weight."""
        if self.count == 1:
            return self.map.column_norms * float(weights[0])
        return np.sqrt(self.map.squared.adjoint((weights * weights)[self.owner]))

    def diagonal_norms(self, weights: Floats) -> Floats:
        """The same, over the rows with a single entry."""
        entries = self.map.diagonal_value * weights[self.owner[self.map.coupling_rows :]]
        return np.sqrt(np.bincount(self.map.diagonal_column, entries * entries, self.map.n))

    def cost(self, s: Floats) -> float:
        return float((self.omega + self.gamma * s) @ s)

    def slopes(self, s: Floats) -> Floats:
        return self.omega + 2 * self.gamma * s

    def conjugates(self, norm_u: Floats) -> Floats:
        """The largest |u| s - penalty(s) over 0 <= s <= sigma; 0 for a norm, whatever |u| is."""
        excess = np.maximum(norm_u - self.omega, 0.0)
        best = np.where(self.is_norm, 0.0, self.sigma)
        np.divide(excess, 2 * self.gamma, out=best, where=self.gamma > 0)
        best = np.minimum(best, self.sigma)
        return best * (excess - self.gamma * best)

    def limits(self, x: Floats) -> Floats:
        """The most that each risk may be at x."""
        if not self.has_epigraphs:
            return self.sigma
        allowed = np.maximum(x[self.epigraph], 0.0) ** (1 / self.power)
        return np.where(self.epigraph >= 0, np.minimum(allowed, self.sigma), self.sigma)

    def with_least_epigraphs(self, x: Floats) -> Floats:
        """x with each epigraph variable on its risk. They may be nested, so this repeats."""
        x, has_epigraph = x.copy(), self.epigraph >= 0
        for _ in range(np.count_nonzero(has_epigraph)):
            least = (self.values(x) ** self.power)[has_epigraph]
            if np.array_equal(least, x[self.epigraph[has_epigraph]]):
                break
            x[self.epigraph[has_epigraph]] = least
        return x

    def usual_size(self, slope: float) -> float:
        """A guess at an optimal risk, given how much cost a unit of it saves; or 0."""
        size = length(self.map.offset) + slope / (float(self.gamma.max()) or math.inf)
        return max(size, float(self.sigma.max(initial=0.0, where=self.sigma < math.inf)))

    def priced(self, multipliers: Any) -> "Risks":
        """With the constraint on each epigraph variable moved into the cost."""
        omega = self.omega + multipliers * (self.power == 1)
        gamma = self.gamma + multipliers * (self.power == 2)
        return replace(self, omega=omega, gamma=gamma, epigraph=np.full(self.count, -1))

    def unweighted(self) -> "Risks":
        return replace(self, omega=0 * self.omega, gamma=0 * self.gamma)
