"""Models with whole numbers."""

import cvxpy as cp
import numpy as np

from benchmarks import datasets
from benchmarks.gallery.common import Group, among, deviation, market
from benchmarks.gallery.one_risk import road_flow

INTEGER: Group = {}


def at_most(
    count: int, x: cp.Variable, most: float = 1.0, least: float = 0.0
) -> list[cp.Constraint]:
    held = cp.Variable(x.size, boolean=True)
    return [cp.sum(x) == 1, x >= least * held, x <= most * held, cp.sum(held) <= count]


@among(INTEGER)
def few_of_500(seed: int, n: int = 500, count: int = 20) -> cp.Problem:
    mean, G, specific = market(np.random.default_rng(seed), n)
    x = cp.Variable(n)
    return cp.Problem(cp.Maximize(mean @ x - 1.645 * deviation(G, specific, x)), at_most(count, x))


@among(INTEGER)
def few_of_3000(seed: int) -> cp.Problem:
    return few_of_500(seed, 3000, 50)


@among(INTEGER)
def active_few(seed: int, n: int = 500, count: int = 50) -> cp.Problem:
    mean, G, specific = market(np.random.default_rng(seed), n)
    x = cp.Variable(n)
    return cp.Problem(
        cp.Maximize(mean @ x),
        [deviation(G, specific, x - 1 / n) <= 0.04, *at_most(count, x, 0.05, 0.005)],
    )


@among(INTEGER)
def tracker(seed: int, count: int = 20) -> cp.Problem:
    """Follow the S&P 500 with a few stocks, on 200 real weeks. Only the best point counts."""
    data = datasets.load("markets", "indtrack6")
    returns, index = data["returns"], data["index"]
    weeks = np.random.default_rng(seed).choice(len(index), 200, replace=False)
    x = cp.Variable(returns.shape[1])
    return cp.Problem(
        cp.Minimize(cp.norm(returns[weeks] @ x - index[weeks])), at_most(count, x, 0.2)
    )


@among(INTEGER)
def ticket_fees(seed: int, n: int = 300) -> cp.Problem:
    """A fixed fee for each trade."""
    rng = np.random.default_rng(seed)
    mean, G, specific = market(rng, n)
    x, traded = cp.Variable(n, nonneg=True), cp.Variable(n, boolean=True)
    rows = [cp.sum(x) == 1, cp.abs(x - rng.dirichlet(np.ones(n))) <= 0.1 * traded]
    return cp.Problem(
        cp.Maximize(mean @ x - deviation(G, specific, x) - 2e-4 * cp.sum(traded)), rows
    )


@among(INTEGER)
def round_lots(seed: int, n: int = 100) -> cp.Problem:
    rng = np.random.default_rng(seed)
    mean, G, specific = market(rng, n)
    lots, price = cp.Variable(n, integer=True), 100 * rng.lognormal(4, 0.7, n)
    x = cp.multiply(price / 1e6, lots)
    return cp.Problem(
        cp.Maximize(mean @ x - 0.5 * deviation(G, specific, x)),
        [lots >= 0, cp.sum(x) <= 1, cp.sum(x) >= 0.99],
    )


@among(INTEGER)
def best_subset(seed: int, rows: int = 500, n: int = 1000, count: int = 10) -> cp.Problem:
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, n)) + 0.33 * rng.normal(size=(rows, 1))
    X /= np.linalg.norm(X, axis=0)
    signal = X[:, :: n // count].sum(1)
    y = signal + rng.normal(0, signal.std() / np.sqrt(5), rows)
    x, used = cp.Variable(n), cp.Variable(n, boolean=True)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(X @ x - y) + 0.1 * cp.sum_squares(x)),
        [cp.abs(x) <= 5 * used, cp.sum(used) <= count],
    )


@among(INTEGER)
def projects(seed: int, n: int = 100) -> cp.Problem:
    """Independent uncertain costs under one budget that must hold with 95% probability."""
    rng = np.random.default_rng(seed)
    cost, x = rng.uniform(10, 100, n), cp.Variable(n, boolean=True)
    spend = cost @ x + 1.645 * cp.norm(cp.multiply(cost * rng.uniform(0.2, 1, n), x))
    return cp.Problem(cp.Maximize((cost + rng.uniform(0, 20, n)) @ x), [spend <= 0.3 * cost.sum()])


@among(INTEGER)
def route(seed: int, k: int = 20) -> cp.Problem:
    """One reliable route, with independent delays."""
    flow = road_flow(seed, k)
    (x,) = flow.variables()
    return cp.Problem(flow.objective, [*flow.constraints, x == cp.Variable(x.size, boolean=True)])


@among(INTEGER)
def pooling(seed: int, sites: int = 15, shops: int = 40) -> cp.Problem:
    """Warehouses whose safety stock grows with the root of the variance that they serve."""
    rng = np.random.default_rng(seed)
    distance = np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((1, shops, 2)), axis=2)
    demand = rng.uniform(1, 10, shops)
    serves, opened = cp.Variable((sites, shops), boolean=True), cp.Variable(sites, boolean=True)
    stock = cp.sum(cp.norm(cp.multiply(serves, np.tile(np.sqrt(demand), (sites, 1))), 2, axis=1))
    cost = (
        rng.uniform(5, 15, sites) @ opened
        + cp.sum(cp.multiply(distance * demand, serves))
        + 2 * stock
    )
    return cp.Problem(cp.Minimize(cost), [cp.sum(serves, axis=0) == 1, serves <= opened[:, None]])
