"""Models that are solved many times, models with logarithms, and ratios."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.gallery.common import Group, among, daily_returns, deviation, market
from cvxpy_persp import on_off
from cvxpy_persp.core.arrays import Floats

Loop = tuple[cp.Problem, dict[cp.Parameter, Floats]]  # with the values along the first axis
LOOPS: dict[str, Callable[..., Any]] = {}
LOGS: Group = {}
PERSPECTIVES: Group = {}
RATIOS: Group = {}
INSTANCES = 128
RATE = 0.02  # of the riskless asset


@among(LOOPS)
def forecasts(seed: int, n: int = 50) -> Loop:
    rng = np.random.default_rng(seed)
    mean, G, specific = market(rng, n, max(3, n // 25))
    weights, alpha = cp.Variable(n), cp.Parameter(n)
    utility = alpha @ weights - deviation(G, specific, weights) / 2
    problem = cp.Problem(cp.Maximize(utility), _capped(weights, 0.3))
    return problem, {alpha: rng.normal(mean, 0.01, (INSTANCES, n))}


@among(LOOPS)
def resampled(seed: int, n: int = 10, days: int = 260) -> Loop:
    """A bootstrap of the history, so that the covariance changes too."""
    rng = np.random.default_rng(seed)
    history = rng.normal(0.002, 0.02, (days, n))
    samples = [rng.choice(history, days) for _ in range(INSTANCES)]
    weights, mean, root = cp.Variable(n), cp.Parameter(n), cp.Parameter((n, n))
    utility = mean @ weights - 20 * cp.sum_squares(root @ weights)
    roots = [np.linalg.cholesky(np.cov(sample, rowvar=False)).T for sample in samples]
    values = {mean: np.mean(samples, axis=1), root: np.array(roots)}
    return cp.Problem(cp.Maximize(utility), _capped(weights, 0.3)), values


@among(LOOPS)
def accounts(seed: int, n: int = 300) -> Loop:
    """Each client has holdings and a limit on tracking error of their own."""
    rng = np.random.default_rng(seed)
    mean, G, specific = market(rng, n)
    weights, held, limit = cp.Variable(n, nonneg=True), cp.Parameter(n), cp.Parameter(nonneg=True)
    rows = [cp.sum(weights) == 1, deviation(G, specific, weights - 1 / n) <= limit]
    problem = cp.Problem(cp.Maximize(mean @ weights - cp.norm1(weights - held) / 200), rows)
    holdings = rng.dirichlet(np.ones(n), INSTANCES)
    return problem, {held: holdings, limit: rng.uniform(0.02, 0.05, INSTANCES)}


@among(LOOPS)
def tracking_control(seed: int, horizon: int = 20) -> Loop:
    """A mass in the plane is steered to rest, from a state that wanders."""
    drift, push = np.eye(4) + np.diag([0.1, 0, 0.1], 1), 0.1 * np.eye(4)[:, [1, 3]]
    state, force, now = cp.Variable((4, horizon + 1)), cp.Variable((2, horizon)), cp.Parameter(4)
    rows, costs = [state[:, 0] == now], []
    for k in range(horizon):
        rows.append(state[:, k + 1] == drift @ state[:, k] + push @ force[:, k])
        rows.append(cp.abs(force[:, k]) <= 1)
        costs.append(cp.sum_squares(state[:, k + 1]) + cp.sum_squares(force[:, k]) / 10)
    states = np.random.default_rng(seed).normal(0, 0.05, (INSTANCES, 4)).cumsum(axis=0)
    states += np.array([3, 0, -1, 1])
    return cp.Problem(cp.Minimize(sum(costs)), rows), {now: states}


@among(LOOPS)
def inner_ball(seed: int, faces: int = 30, n: int = 5) -> Loop:
    """A small LP, of which only the matrix changes."""
    normals, centre, radius = cp.Parameter((faces, n)), cp.Variable(n), cp.Variable()
    rows = [normals @ centre + radius <= np.linspace(1, 2, faces, endpoint=False), radius <= 3]
    values = np.random.default_rng(seed).normal(size=(INSTANCES, faces, n))
    return cp.Problem(cp.Maximize(radius), rows), {normals: values}


def _capped(weights: cp.Variable, cap: float) -> list[Any]:
    return [cp.sum(weights) == 1, weights >= 0, weights <= cap]


@among(LOGS)
def risk_parity(seed: int, n: int = 2000) -> cp.Problem:
    _, G, specific = market(np.random.default_rng(seed), n)
    x = cp.Variable(n)
    variance = cp.sum_squares(G @ x) + cp.sum_squares(cp.multiply(specific, x))
    return cp.Problem(cp.Minimize(variance / 2 - cp.sum(cp.log(x)) / n))


@among(LOGS)
def risk_budgets(seed: int, n: int = 200) -> cp.Problem:
    """A sample covariance, and the budgets in a constraint."""
    rng, x = np.random.default_rng(seed), cp.Variable(n)
    root = np.linalg.cholesky(252 * np.cov(daily_returns(rng, 750, n), rowvar=False)).T
    budgets = rng.dirichlet(np.full(n, 5))
    return cp.Problem(cp.Minimize(cp.norm(root @ x)), [budgets @ cp.log(x) >= np.log(1 / n)])


@among(LOGS)
def kelly(seed: int, n: int = 100, days: int = 1500) -> cp.Problem:
    stakes = cp.Variable(n, nonneg=True)
    growth = cp.log(1 + daily_returns(np.random.default_rng(seed), days, n) @ stakes)
    return cp.Problem(cp.Maximize(252 / days * cp.sum(growth)), [cp.sum(stakes) == 1])


@among(LOGS)
def entropy_pooling(seed: int, scenarios: int = 5000, views: int = 10) -> cp.Problem:
    outcomes, chance = (
        np.random.default_rng(seed).normal(size=(views, scenarios)),
        cp.Variable(scenarios),
    )
    rows = [cp.sum(chance) == 1, outcomes @ chance == 0.15]
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(chance))), rows)


@among(LOGS)
def default_model(seed: int, loans: int = 2000, n: int = 60) -> cp.Problem:
    """A sparse logistic regression, in which five features matter."""
    rng, beta = np.random.default_rng(seed), cp.Variable(n)
    features = rng.normal(size=(loans, n))
    outcome = np.sign(features[:, :5].sum(axis=1) + rng.logistic(size=loans))
    loss = cp.sum(cp.logistic(-cp.multiply(outcome, features @ beta)))
    return cp.Problem(cp.Minimize(loss + 10 * cp.norm1(beta)))


@among(PERSPECTIVES)
def soft_assignment(seed: int, n: int = 50) -> cp.Problem:
    """Entropic transport, with a reference measure that is itself chosen."""
    rng, plan, usage = np.random.default_rng(seed), cp.Variable((n, n)), cp.Variable((1, n))
    cost = cp.sum(cp.multiply(rng.random((n, n)), plan))
    cost += 0.1 * cp.sum(cp.rel_entr(plan, np.ones((n, 1)) @ usage))
    rows = [cp.sum(plan, axis=1) == 1, cp.sum(plan, axis=0) <= 1.5, cp.sum(usage) == 1]
    return cp.Problem(cp.Minimize(cost), rows)


@among(PERSPECTIVES)
def shared_band(seed: int, n: int = 1000) -> cp.Problem:
    """Power and bandwidth for each user, whose rate is  band log(1 + gain power / band)."""
    rng, power, band = np.random.default_rng(seed), cp.Variable(n, nonneg=True), cp.Variable(n)
    rate = -cp.rel_entr(band, band + cp.multiply(10 ** rng.uniform(0, 2, n), power))
    rows = [cp.sum(power) <= n, cp.sum(band) <= n, rate >= 0.3]
    return cp.Problem(cp.Maximize(rng.uniform(1, 2, n) @ rate), rows)


@among(PERSPECTIVES)
def nearest_distributions(seed: int, n: int = 2000) -> cp.Problem:
    """The least divergence between two families that have given moments."""
    features, p, q = np.random.default_rng(seed).normal(size=(3, n)), cp.Variable(n), cp.Variable(n)
    rows = [cp.sum(p) == 1, cp.sum(q) == 1, features @ p >= 0.1, features @ q <= -0.1, q <= 3 / n]
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(p, q))), rows)


@among(PERSPECTIVES)
def kelly_with_drawdown(seed: int, n: int = 50) -> cp.Problem:
    """Busseti, Ryu and Boyd's bound on the chance of a drawdown. The last stake is cash."""
    rng, stakes = np.random.default_rng(seed), cp.Variable(n, nonneg=True)
    payoffs = rng.uniform(0.7, 1.4, (10 * n, n))
    payoffs[:, -1] = 1.0
    growth = cp.log(payoffs @ stakes)
    rows = [cp.sum(stakes) == 1, cp.log_sum_exp(-np.log(10 * n) - 40 * growth) <= 0]
    return cp.Problem(cp.Maximize(cp.sum(growth) / (10 * n)), rows)


def _sharpe(seed: int, x: cp.Variable, rows: list[Any], omega: float | None) -> cp.Problem:
    """With an Ω, it is the mean-risk model that the ratio is timed against."""
    mean, G, specific = market(np.random.default_rng(seed), x.size)
    gain, risk = mean @ x, deviation(G, specific, x)
    goal = (gain - RATE) / risk if omega is None else gain - omega * risk
    return cp.Problem(cp.Maximize(goal), rows)


@among(RATIOS)
def sharpe(seed: int, omega: float | None = None) -> cp.Problem:
    x = cp.Variable(1000)
    return _sharpe(seed, x, _capped(x, 0.05), omega)


@among(RATIOS)
def sharpe_of_few(seed: int, omega: float | None = None) -> cp.Problem:
    x = cp.Variable(200, nonneg=True)
    held, rows = on_off(x, 0.3, least=0.02)
    return _sharpe(seed, x, [cp.sum(x) == 1, cp.sum(held) <= 10, *rows], omega)


def pooled_accounts(seed: int, count: int, n: int = 300) -> cp.Problem:
    """Each account has its own limits. Their trades are netted, and pay one market impact."""
    rng, weights = np.random.default_rng(seed), cp.Variable((n, count), nonneg=True)
    mean, G, specific = market(rng, n)
    index, sizes = rng.dirichlet(np.full(n, 2)), rng.dirichlet(np.ones(count))
    held = index[:, None] * rng.lognormal(0, 0.7, (n, count))
    trades = weights - held / held.sum(axis=0)
    rows = [cp.sum(weights, axis=0) == 1, cp.sum(cp.abs(trades), axis=0) <= 0.3]
    for k, limit in enumerate(rng.uniform(0.03, 0.05, count)):
        rows.append(deviation(G, specific, weights[:, k] - index) <= limit)
    impact = rng.uniform(0.1, 0.5, n) @ cp.abs(trades @ sizes) ** 1.5
    return cp.Problem(cp.Maximize(mean @ weights @ sizes - impact), rows)


def tiny_cones(seed: int, count: int, in_a_loop: bool, n: int = 12) -> cp.Problem:
    """A robust fit, with a norm for each observation of three numbers."""
    rng, x = np.random.default_rng(seed), cp.Variable(n)
    design, seen = rng.normal(size=(count, 3, n)), rng.standard_t(3, (count, 3))
    if in_a_loop:
        norms = cp.hstack([cp.norm(A @ x - b) for A, b in zip(design, seen, strict=True)])
    else:
        norms = cp.norm(cp.reshape(design.reshape(-1, n) @ x, (count, 3), order="C") - seen, axis=1)
    return cp.Problem(cp.Minimize(cp.sum(norms)), [cp.sum(x) == 1])
