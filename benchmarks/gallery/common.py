"""What the models share: a simulated market, and the groups that they are listed in."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Floats

Builder = Callable[..., cp.Problem]
Group = dict[str, Builder]


def among(group: Group) -> Callable[[Builder], Builder]:
    return lambda build: group.setdefault(build.__name__, build)


def market(rng: np.random.Generator, n: int, factors: int = 20) -> tuple[Floats, Floats, Floats]:
    """Forecasts, factor loadings and specific volatilities, in annual units."""
    G = rng.normal(0, 0.04, (factors, n))
    G[0] = 0.16 * rng.normal(1, 0.3, n)
    return rng.normal(0.05, 0.03, n), G, rng.uniform(0.15, 0.45, n)


def deviation(G: Floats, specific: Floats, x: cp.Expression) -> cp.Expression:
    return cp.norm(cp.hstack([G @ x, cp.multiply(specific, x)]))


def sectors(rng: np.random.Generator, n: int, count: int) -> sp.csr_array:
    return sp.csr_array((np.ones(n), (rng.integers(0, count, n), np.arange(n))), shape=(count, n))


def daily_returns(rng: np.random.Generator, days: int, n: int) -> Floats:
    """With fat tails."""
    mean, G, specific = market(rng, n)
    common, own = rng.standard_t(5, (days, len(G))) @ G, rng.standard_t(5, (days, n)) * specific
    return np.asarray(mean / 252 + (common + own) / 16)
