"""Continuous models with one risk."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks.gallery.common import Group, among, deviation, market, sectors

ONE_RISK: Group = {}


@among(ONE_RISK)
def leveraged(seed: int, n: int = 3000) -> cp.Problem:
    """Factor exposures are variables of their own."""
    mean, G, specific = market(np.random.default_rng(seed), n, 50)
    x, exposure = cp.Variable(n), cp.Variable(50)
    variance = cp.sum_squares(exposure) + cp.sum_squares(cp.multiply(specific, x))
    return cp.Problem(
        cp.Maximize(mean @ x - 5 * variance), [exposure == G @ x, cp.sum(x) == 1, cp.norm1(x) <= 2]
    )


@among(ONE_RISK)
def long_short(seed: int, n: int = 3000) -> cp.Problem:
    """A daily rebalance: spreads, borrowing costs, and limits on leverage, turnover and sectors."""
    rng = np.random.default_rng(seed)
    mean, G, specific = market(rng, n, 50)
    before = rng.normal(0, 1 / n, n)
    x = cp.Variable(n)
    gain = (mean - 0.05) @ x - 0.005 * cp.norm1(x - before) - 0.003 * cp.sum(cp.neg(x))
    rows = [
        cp.sum(x) == 0,
        cp.norm1(x) <= 2,
        cp.norm1(x - before) <= 1,
        cp.abs(x) <= 5 / n,
        cp.abs(sectors(rng, n, 60) @ x) <= 0.005,
    ]
    return cp.Problem(cp.Maximize(gain - 2 * deviation(G, specific, x)), rows)


@among(ONE_RISK)
def enhanced_index(seed: int, n: int = 5000) -> cp.Problem:
    """Tracking error under a limit, with turnover and 800 issuer caps."""
    rng = np.random.default_rng(seed)
    mean, G, specific = market(rng, n, 50)
    index = rng.dirichlet(np.ones(n))
    x = cp.Variable(n, nonneg=True)
    rows = [
        cp.sum(x) == 1,
        deviation(G, specific, x - index) <= 0.002,
        cp.norm1(x - index) <= 0.4,
        sectors(rng, n, 800) @ (x - index) <= 0.0005,
    ]
    return cp.Problem(cp.Maximize(mean @ x), rows)


@among(ONE_RISK)
def downside(seed: int, n: int = 200, days: int = 2500) -> cp.Problem:
    rng = np.random.default_rng(seed)
    mean, G, specific = market(rng, n)
    returns = (rng.standard_t(5, (days, 20)) @ G + specific * rng.standard_t(5, (days, n))) / 16
    x = cp.Variable(n, nonneg=True)
    return cp.Problem(
        cp.Maximize(mean @ x / 252 - 0.3 * cp.norm(cp.neg(returns @ x)) / np.sqrt(days)),
        [cp.sum(x) == 1],
    )


@among(ONE_RISK)
def tail_limit(seed: int, n: int = 200, days: int = 2500) -> cp.Problem:
    """Mean against deviation, under a limit on conditional value at risk."""
    rng = np.random.default_rng(seed)
    mean, G, specific = market(rng, n)
    returns = (rng.standard_t(4, (days, 20)) @ G + specific * rng.standard_t(4, (days, n))) / 16
    x, level = cp.Variable(n, nonneg=True), cp.Variable()
    tail = level + cp.sum(cp.pos(-returns @ x - level)) / (0.05 * days)
    return cp.Problem(
        cp.Maximize(mean @ x - 0.2 * deviation(G, specific, x)), [cp.sum(x) == 1, tail <= 0.02]
    )


@among(ONE_RISK)
def smoothing(seed: int, n: int = 5000) -> cp.Problem:
    signal = 1 + np.sin(np.arange(n) / 100) + 0.3 * np.random.default_rng(seed).standard_normal(n)
    x = cp.Variable(n, nonneg=True)
    return cp.Problem(cp.Minimize(cp.norm(cp.hstack([x - signal, 5 * cp.diff(x)]))))


@among(ONE_RISK)
def trend(seed: int, n: int = 5000) -> cp.Problem:
    rng = np.random.default_rng(seed)
    signal = np.cumsum(np.repeat(rng.normal(0, 0.02, n // 250), 250)) + rng.normal(0, 0.5, n)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.norm(x - signal) + 2 * cp.norm1(cp.diff(x, 2))))


@among(ONE_RISK)
def isotonic(seed: int, n: int = 20000) -> cp.Problem:
    signal = np.log1p(np.arange(n)) + np.random.default_rng(seed).normal(0, 0.5, n)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.norm(x - signal)), [cp.diff(x) >= 0])


@among(ONE_RISK)
def sparse_lasso(seed: int, rows: int = 5000, n: int = 10000) -> cp.Problem:
    rng = np.random.default_rng(seed)
    X = sp.random_array(
        (rows, n), density=0.001, random_state=rng, data_sampler=rng.standard_normal, format="csr"
    )
    y = X @ (rng.normal(size=n) * (rng.random(n) < 0.05)) + 0.3 * rng.normal(size=rows)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.norm(X @ x - y) + 0.04 * cp.norm1(x)))


@among(ONE_RISK)
def classifier(seed: int, samples: int = 2000, n: int = 100) -> cp.Problem:
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(samples, n))
    label = np.sign(X @ rng.normal(size=n) + 4 * rng.normal(size=samples))
    w, b = cp.Variable(n), cp.Variable()
    return cp.Problem(
        cp.Minimize(cp.sum(cp.pos(1 - cp.multiply(label, X @ w + b))) / samples + 0.05 * cp.norm(w))
    )


@among(ONE_RISK)
def control(seed: int, states: int = 20, inputs: int = 5, steps: int = 150) -> cp.Problem:
    rng = np.random.default_rng(seed)
    A = np.eye(states) + 0.1 * rng.normal(size=(states, states))
    A, B = A / np.abs(np.linalg.eigvals(A)).max(), rng.normal(size=(states, inputs))
    x, u = cp.Variable((states, steps + 1)), cp.Variable((inputs, steps))
    rows = [
        x[:, 0] == 10 * rng.normal(size=states),
        x[:, 1:] == A @ x[:, :-1] + B @ u,
        cp.abs(u) <= 0.3,
    ]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), rows)


@among(ONE_RISK)
def road_flow(seed: int, k: int = 80) -> cp.Problem:
    """A reliable flow across a two-way grid, with independent delays."""
    rng = np.random.default_rng(seed)
    node = np.arange(k * k).reshape(k, k)
    a, b = (
        np.r_[node[:, :-1].ravel(), node[:-1].ravel()],
        np.r_[node[:, 1:].ravel(), node[1:].ravel()],
    )
    arc = np.arange(2 * len(a))
    A = sp.csr_array((np.repeat([1.0, -1.0], len(arc)), (np.r_[a, b, b, a], np.r_[arc, arc])))
    supply = np.zeros(k * k)
    supply[[0, -1]] = 1, -1
    x, delay = cp.Variable(len(arc), nonneg=True), rng.uniform(1, 3, len(arc))
    return cp.Problem(
        cp.Minimize(delay @ x + 3 * cp.norm(cp.multiply(delay * rng.uniform(0.5, 2, len(arc)), x))),
        [A @ x == supply],
    )
