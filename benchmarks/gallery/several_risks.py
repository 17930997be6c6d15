"""Continuous models with several risks."""

import cvxpy as cp
import numpy as np

from benchmarks.gallery.common import Group, among, deviation, market

SEVERAL_RISKS: Group = {}


@among(SEVERAL_RISKS)
def nested(seed: int, n: int = 1000) -> cp.Problem:
    """One risk after all: norms inside a norm."""
    mean, G, specific = market(np.random.default_rng(seed), n)
    x = cp.Variable(n, nonneg=True)
    usual = cp.norm(cp.hstack([cp.norm(G @ x), cp.norm(cp.multiply(specific, x))]))
    return cp.Problem(
        cp.Maximize(mean @ x),
        [cp.sum(x) == 1, cp.norm(cp.hstack([usual, 0.1 * specific @ cp.abs(x)])) <= 0.15],
    )


@among(SEVERAL_RISKS)
def ridge_limit(seed: int, n: int = 1000) -> cp.Problem:
    mean, G, specific = market(np.random.default_rng(seed), n)
    x = cp.Variable(n, nonneg=True)
    return cp.Problem(
        cp.Maximize(mean @ x - 0.1 * cp.sum_squares(x)),
        [cp.sum(x) == 1, deviation(G, specific, x) <= 0.12],
    )


@among(SEVERAL_RISKS)
def robust_mean(seed: int, n: int = 1000) -> cp.Problem:
    rng = np.random.default_rng(seed)
    mean, G, specific = market(rng, n)
    x = cp.Variable(n, nonneg=True)
    worst = mean @ x - 2 * cp.norm(cp.multiply(rng.uniform(0.01, 0.05, n), x))
    return cp.Problem(cp.Maximize(worst - 0.5 * deviation(G, specific, x)), [cp.sum(x) == 1])


@among(SEVERAL_RISKS)
def two_limits(seed: int, n: int = 1000) -> cp.Problem:
    """Total risk and tracking error, both binding."""
    mean, G, specific = market(np.random.default_rng(seed), n)
    x = cp.Variable(n, nonneg=True)
    return cp.Problem(
        cp.Maximize(mean @ x),
        [
            cp.sum(x) == 1,
            deviation(G, specific, x) <= 0.15,
            deviation(G, specific, x - 1 / n) <= 0.05,
        ],
    )


@among(SEVERAL_RISKS)
def regimes(seed: int, n: int = 500) -> cp.Problem:
    """The worst of five covariances."""
    rng = np.random.default_rng(seed)
    models = [market(rng, n) for _ in range(5)]
    x = cp.Variable(n, nonneg=True)
    worst = cp.max(cp.hstack([deviation(G, specific, x) for _, G, specific in models]))
    return cp.Problem(cp.Maximize(models[0][0] @ x - 0.5 * worst), [cp.sum(x) == 1])


@among(SEVERAL_RISKS)
def periods(seed: int, n: int = 300, steps: int = 5) -> cp.Problem:
    rng = np.random.default_rng(seed)
    mean, G, specific = market(rng, n)
    x = cp.Variable((steps, n), nonneg=True)
    trades = cp.diff(cp.vstack([np.full((1, n), 1 / n), x]), axis=0)
    gains = [
        (mean + rng.normal(0, 0.01, n)) @ x[k] - 0.5 * deviation(G, specific, x[k])
        for k in range(steps)
    ]
    return cp.Problem(
        cp.Maximize(sum(gains) - 0.005 * cp.sum(cp.abs(trades))), [cp.sum(x, axis=1) == 1]
    )


@among(SEVERAL_RISKS)
def impact(seed: int, n: int = 1000) -> cp.Problem:
    """Market impact that grows with the 3/2 power of a trade."""
    rng = np.random.default_rng(seed)
    mean, G, specific = market(rng, n)
    x = cp.Variable(n, nonneg=True)
    trade = cp.abs(x - rng.dirichlet(np.ones(n)))
    cost = 0.002 * cp.sum(trade) + rng.uniform(0.1, 0.5, n) @ trade**1.5
    return cp.Problem(
        cp.Maximize(mean @ x - cost), [cp.sum(x) == 1, deviation(G, specific, x) <= 0.14]
    )


@among(SEVERAL_RISKS)
def robust_rows(seed: int, n: int = 400, m: int = 60) -> cp.Problem:
    """A linear program whose every row is a chance constraint."""
    rng = np.random.default_rng(seed)
    A = rng.uniform(0, 1, (m, n))
    x = cp.Variable(n, nonneg=True)
    rows = [a @ x + 1.645 * cp.norm(cp.multiply(0.3 * a, x)) <= n / 10 for a in A]
    return cp.Problem(cp.Maximize(rng.uniform(1, 2, n) @ x), [*rows, x <= 1])


@among(SEVERAL_RISKS)
def groups(seed: int, rows: int = 300, count: int = 200, size: int = 5) -> cp.Problem:
    """The group square-root lasso: most norms end at zero."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, count * size))
    y = X[:, : 8 * size] @ rng.normal(size=8 * size) + rng.normal(size=rows)
    x = cp.Variable((count, size))
    return cp.Problem(
        cp.Minimize(cp.norm(X @ cp.vec(x, order="C") - y) + 4 * cp.sum(cp.norm(x, 2, axis=1)))
    )


@among(SEVERAL_RISKS)
def outliers(seed: int, rows: int = 2000, n: int = 100) -> cp.Problem:
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, n))
    y = X @ rng.normal(size=n) + rng.standard_t(2, rows)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(X @ x - y, 1.35)) + 50 * cp.norm(x)))
