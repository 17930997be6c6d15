"""Smooth terms beside integers, scenario risk, and models that are hard for their search."""

import cvxpy as cp
import numpy as np

import cvxpy_persp
from benchmarks import datasets
from benchmarks.gallery.common import Group, among, daily_returns, deviation
from benchmarks.gallery.integer import at_most
from cvxpy_persp.core.arrays import Floats

SMOOTH_INTEGER: Group = {}
TALL: Group = {}
SCENARIO_RULES: Group = {}
SEARCHES: Group = {}


def stocks(seed: int, n: int, weeks: int = 290) -> tuple[Floats, Floats]:
    """Real weekly returns in percent, of n stocks drawn from the S&P 500, and of the index."""
    data = datasets.load("markets", "indtrack6")
    returns, index = data["returns"], data["index"]
    names = np.sort(np.random.default_rng(seed).choice(returns.shape[1], n, replace=False))
    return 100 * returns[-weeks:, names], 100 * index[-weeks:]


def factors(R: Floats, count: int = 5) -> tuple[Floats, Floats]:
    """A statistical factor model: loadings, and specific volatilities."""
    X = (R - R.mean(0)) / np.sqrt(len(R))
    _, sizes, V = np.linalg.svd(X, full_matrices=False)
    G = sizes[:count, None] * V[:count]
    return G, np.sqrt((X**2).sum(0) - (G**2).sum(0))


def variance(G: Floats, specific: Floats, x: cp.Expression) -> cp.Expression:
    return cp.sum_squares(G @ x) + cp.sum_squares(cp.multiply(specific, x))


def few(
    n: int, count: int, most: float = 0.2, least: float = 0.02
) -> tuple[cp.Variable, list[cp.Constraint]]:
    w = cp.Variable(n, nonneg=True, name="w")
    return w, at_most(count, w, most, least)


def regression(
    seed: int, rows: int, n: int, count: int, correlation: float, noise: float
) -> tuple[Floats, Floats]:
    rng, lags = np.random.default_rng(seed), np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    X = rng.standard_normal((rows, n)) @ np.linalg.cholesky(correlation**lags).T
    signal = X[:, rng.choice(n, count, replace=False)].sum(1)
    return X, signal + noise * signal.std() * rng.standard_normal(rows)


# Smooth terms beside integers


@among(SMOOTH_INTEGER)
def sparse_logistic(
    seed: int, rows: int = 300, n: int = 40, count: int = 5, ridge: float = 0.5
) -> cp.Problem:
    X, y = regression(seed, rows, n, count, 0.5, 0.7)
    b, used = cp.Variable(n), cp.Variable(n, boolean=True)
    loss = cp.sum(cp.logistic(-cp.multiply(np.sign(y), X @ b))) + ridge * cp.sum_squares(b)
    return cp.Problem(cp.Minimize(loss), [cp.abs(b) <= 5 * used, cp.sum(used) <= count])


@among(SMOOTH_INTEGER)
def wide_logistic(seed: int) -> cp.Problem:
    return sparse_logistic(seed, rows=1000, n=300, count=8, ridge=5.0)


@among(SMOOTH_INTEGER)
def kelly_of_few(seed: int, n: int = 50, count: int = 5) -> cp.Problem:
    w, rules = few(n, count, 0.4)
    return cp.Problem(cp.Maximize(cp.sum(cp.log(1 + 0.02 * stocks(seed, n)[0] @ w))), rules)


@among(SMOOTH_INTEGER)
def radio(seed: int, users: int = 4, blocks: int = 6) -> cp.Problem:
    """Blocks of spectrum go to users, each of whom needs a least rate."""
    rng = np.random.default_rng(seed)
    gain = 10 ** rng.uniform(0, 2.5, (users, 1)) * rng.exponential(1, (users, blocks))
    given, power, served = (
        cp.Variable(gain.shape, boolean=True),
        cp.Variable(gain.shape, nonneg=True),
        cp.Variable(users, boolean=True),
    )
    rate = 180e3 * cp.sum(cp.log(1 + cp.multiply(gain, power)), axis=1)
    rows = [
        rate >= 9e5 * served,
        power <= given,
        cp.sum(given, axis=0) <= 1,
        cp.sum(power) <= blocks / 3,
    ]
    return cp.Problem(cp.Maximize(rng.uniform(1, 3, users) @ served - 0.1 * cp.sum(power)), rows)


# Many scenarios or observations, and few variables


def tail_limit_data(seed: int, days: int, n: int = 100) -> tuple[Floats, Floats, float]:
    """Returns, the matrix of the charge for variance, and the limit on CVaR."""
    R = 100 * daily_returns(np.random.default_rng(seed), days, n)
    return R, 0.005 * np.cov(R.T), 0.85 * cp.cvar(-R.mean(1), 0.95).value


@among(TALL)
def tail_limit(seed: int, days: int = 50_000, n: int = 100) -> cp.Problem:
    (R, Q, most), x = tail_limit_data(seed, days, n), cp.Variable(n, nonneg=True)
    utility = R.mean(0) @ x - cp.quad_form(x, cp.psd_wrap(Q))
    return cp.Problem(cp.Maximize(utility), [cp.sum(x) == 1, cp.cvar(-R @ x, 0.95) <= most])


@among(TALL)
def least_tail(seed: int, days: int = 10_000, n: int = 500) -> cp.Problem:
    """As skfolio and Riskfolio-Lib write it, with a variable for each scenario."""
    R, x = 100 * daily_returns(np.random.default_rng(seed), days, n), cp.Variable(n, nonneg=True)
    level, beyond = cp.Variable(), cp.Variable(days, nonneg=True)
    return cp.Problem(
        cp.Minimize(level + cp.sum(beyond) / (0.05 * days)),
        [beyond >= -R @ x - level, cp.sum(x) == 1, x <= 0.05],
    )


@among(TALL)
def median_fit(seed: int, rows: int = 200_000, n: int = 30) -> cp.Problem:
    X, y = regression(seed, rows, n, 10, 0.5, 1.0)
    return cp.Problem(cp.Minimize(cp.norm1(X @ cp.Variable(n) - y)))


# Scenario risk beside discrete rules, on real returns


@among(SCENARIO_RULES)
def tail_of_few(seed: int, n: int = 100, count: int = 10) -> cp.Problem:
    w, rules = few(n, count)
    return cp.Problem(cp.Minimize(cp.cvar(-stocks(seed, n)[0] @ w, 0.95)), rules)


@among(SCENARIO_RULES)
def absolute_deviation_of_few(
    seed: int, n: int = 100, count: int = 10, weeks: int = 200
) -> cp.Problem:
    (R, _), (w, rules) = stocks(seed, n, weeks), few(n, count)
    return cp.Problem(cp.Minimize(cp.norm1((R - R.mean(0)) @ w) / weeks), rules)


@among(SCENARIO_RULES)
def semivariance_of_few(seed: int, n: int = 100, count: int = 10, weeks: int = 200) -> cp.Problem:
    (R, _), (w, rules) = stocks(seed, n, weeks), few(n, count)
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.neg((R - R.mean(0)) @ w)) / weeks), rules)


# Each relaxation is quick, and the search decides the time


@among(SEARCHES)
def bonds(seed: int, n: int = 150, fund: float = 2e7, in_steps: bool = False) -> cp.Problem:
    """A face is nothing, or a least piece plus whole increments."""
    rng = np.random.default_rng(seed)
    price, years = rng.uniform(0.85, 1.1, n), rng.uniform(1, 20, n)
    piece, step = rng.choice([1e5, 2e5, 2.5e5], n), rng.choice([1e3, 1e4, 5e4], n)
    durations = (
        np.array([np.interp(years, [1, 3, 5, 10, 20], key) for key in np.eye(5)]) * 0.8 * years
    )
    spread, index = rng.lognormal(0, 0.4, n), rng.dirichlet(np.full(n, 2))
    sectors = np.eye(8)[rng.integers(0, 8, n)].T * spread * years
    held, steps = cp.Variable(n, boolean=True), cp.Variable(n, integer=True)
    face = cp.multiply(step, steps) + (0 if in_steps else cp.multiply(piece, held))
    w = cp.multiply(price / fund, face)
    rows = [steps >= 0, face <= 0.05 * fund * held, cp.sum(held) <= 50] + [
        face >= cp.multiply(piece, held)
    ] * in_steps
    rows += [cp.sum(w) <= 1, cp.sum(w) >= 0.995, cp.abs(durations @ (w - index)) <= 0.05]
    risk = variance(np.vstack([0.7 * durations, 0.2 * sectors]), 0.15 * spread * years, w - index)
    return cp.Problem(cp.Maximize(spread @ w - 10 * risk), rows)


@among(SEARCHES)
def trading_plan(seed: int, n: int = 40, periods: int = 5) -> cp.Problem:
    """Forecasts decay at two speeds. Each trade pays a spread and a fee, and a period has six."""
    (G, specific), forecasts = (
        factors(stocks(seed, n)[0]),
        np.random.default_rng(seed).normal(0, 0.3, (2, n)),
    )
    w, traded = cp.Variable((periods, n), nonneg=True), cp.Variable((periods, n), boolean=True)
    last, gain, rows = np.full(n, 1 / n), 0, []
    for t in range(periods):
        gain += np.array([0.4, 0.95]) ** t @ forecasts @ w[t] - 0.05 * variance(G, specific, w[t])
        gain -= 0.05 * cp.norm1(w[t] - last) + 0.002 * cp.sum(traded[t])
        rows += [
            cp.sum(w[t]) == 1,
            w[t] <= 0.15,
            cp.abs(w[t] - last) <= 0.15 * traded[t],
            cp.sum(traded[t]) <= 6,
        ]
        last = w[t]
    return cp.Problem(cp.Maximize(gain), rows)


@among(SEARCHES)
def wide_trading_plan(seed: int) -> cp.Problem:
    return trading_plan(seed, n=200)


@among(SEARCHES)
def detour(seed: int, steps: int = 25, boxes: int = 4) -> cp.Problem:
    """The path of least effort past square obstacles."""
    centres = np.linspace(2, 8, boxes)[:, None] + np.random.default_rng(seed).uniform(
        -0.7, 0.7, (boxes, 2)
    )
    p, v, u = (
        cp.Variable((steps + 1, 2), bounds=[-1, 11]),
        cp.Variable((steps + 1, 2)),
        cp.Variable((steps, 2), bounds=[-1, 1]),
    )
    rows = [
        p[0] == 0,
        v[0] == 0,
        p[-1] == 10,
        v[-1] == 0,
        p[1:] == p[:-1] + 0.5 * v[:-1],
        v[1:] == v[:-1] + 0.5 * u,
    ]
    for centre in centres:
        side, away = cp.Variable((steps + 1, 4), boolean=True), p - centre[None]
        rows += [cp.hstack([away, -away]) >= 0.9 - 12 * (1 - side), cp.sum(side, axis=1) >= 1]
    return cp.Problem(cp.Minimize(cp.sum_squares(u)), rows)


@among(SEARCHES)
def value_at_risk(seed: int, n: int = 30, weeks: int = 150) -> cp.Problem:
    """At most 5% of the weeks lose over 3%."""
    R, w, bad = (
        stocks(seed, n, weeks)[0],
        cp.Variable(n, nonneg=True),
        cp.Variable(weeks, boolean=True),
    )
    rows = [
        cp.sum(w) == 1,
        -R @ w <= 3 + cp.multiply(np.maximum(-R.min(1), 0), bad),
        cp.sum(bad) <= 0.05 * weeks,
    ]
    return cp.Problem(cp.Maximize(R.mean(0) @ w - 0.02 * cp.quad_form(w, np.cov(R.T))), rows)


@among(SEARCHES)
def trimmed_squares(seed: int, rows: int = 60, n: int = 4, outliers: int = 8) -> cp.Problem:
    X, y = regression(seed, rows, n, n, 0.3, 0.3)
    y[:outliers] += np.random.default_rng(seed).normal(4, 1, outliers)
    b, shift, out = cp.Variable(n), cp.Variable(rows), cp.Variable(rows, boolean=True)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(y - X @ b - shift)),
        [cp.abs(shift) <= 20 * out, cp.sum(out) <= outliers],
    )


def mandate(seed: int, n: int = 100, count: int = 10, tracking: float = 0.7) -> cp.Problem:
    """Ten names cannot track this closely."""
    R, w = stocks(seed, n)[0], cp.Variable(n, nonneg=True, name="w")
    (G, specific), (held, sizes) = factors(R), cvxpy_persp.on_off(w, 0.15, 0.03)
    rows = [
        (cp.sum(w) == 1).set_label("budget"),
        (cp.sum(held) <= count).set_label("count"),
        (cp.sum(w[:30]) <= 0.1).set_label("technology"),
    ]
    rows += [*sizes, (deviation(G, specific, w - 1 / n) <= tracking).set_label("tracking")]
    return cp.Problem(cp.Maximize(R.mean(0) @ w - 0.1 * variance(G, specific, w)), rows)
