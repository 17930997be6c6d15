"""A desk's rebalance, as any combination of discrete rules, risks and costs. All are feasible."""

import itertools
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

RULES = ("names", "least_holding", "trades", "least_trade", "fees", "lots")
RISKS = ("variance", "deviation", "limit", "two_limits", "limit_and_robust_mean")
CAP, LEAST_HOLDING, LEAST_TRADE = 0.08, 0.005, 0.004


def combinations() -> list[tuple[tuple[str, ...], str, bool]]:
    """(rules, risk, impact): 630 of them."""
    sets = [
        rules
        for count in range(1, len(RULES) + 1)
        for rules in itertools.combinations(RULES, count)
    ]
    return list(itertools.product(sets, RISKS, (False, True)))


def market(seed: int, n: int, held: int = 100) -> Any:
    """A risk model (a market, 10 styles, 11 sectors, 8 countries), an index, and a book in lots."""
    rng = np.random.default_rng(seed)
    sector, country = (
        sp.csr_array((np.ones(n), (rng.integers(0, k, n), np.arange(n))), shape=(k, n))
        for k in (11, 8)
    )
    style = rng.normal(size=(10, n))
    loadings = np.vstack([rng.normal(1, 0.25, n), style, sector.toarray(), country.toarray()])
    volatility = np.r_[
        0.16, rng.uniform(0.015, 0.04, 10), rng.uniform(0.05, 0.1, 11), rng.uniform(0.03, 0.07, 8)
    ]
    factors = np.linalg.cholesky(
        np.corrcoef(rng.normal(size=(30, 120))) * np.outer(volatility, volatility)
    ).T
    specific, size = rng.uniform(0.15, 0.4, n), rng.lognormal(0, 1.3, n).clip(max=20)
    index, lot = size / size.sum(), 100 * rng.lognormal(4, 0.8, n).clip(max=200) / 2e7
    own = rng.choice(n, held, replace=False, p=index**1.5 / (index**1.5).sum())
    before = np.zeros(n)
    before[own] = 0.65 / held + 0.35 * index[own] / index[own].sum()
    before = np.floor(before / lot) * lot
    return SimpleNamespace(
        rng=rng,
        sector=sector,
        country=country,
        style=style,
        beta=loadings[0],
        G=factors @ loadings,
        specific=specific,
        index=index,
        lot=lot,
        before=before,
        alpha=0.05 * specific * rng.normal(size=n),
        spread=rng.uniform(2e-4, 12e-4, n),
        impact=0.02 * specific / np.sqrt(index * n),
    )


def deviation(m: Any, x: Any) -> Any:
    return cp.norm(cp.hstack([m.G @ x, cp.multiply(m.specific, x)]))


def variance(m: Any, x: Any) -> Any:
    return cp.sum_squares(m.G @ x) + cp.sum_squares(cp.multiply(m.specific, x))


def witness(m: Any) -> Any:
    """A book that keeps every rule: the ten smallest holdings are sold, and ten topped up."""
    own = np.flatnonzero(m.before)
    order = own[np.argsort(m.before[own])]
    sold, bought = order[:10], order[10:20]
    book = m.before.copy()
    book[bought] += np.floor(book[sold].sum() / 10 / m.lot[bought]) * m.lot[bought]
    book[sold] = 0
    return book


def rebalance(
    seed: int, rules: tuple[str, ...], risk: str, impact: bool, n: int = 500
) -> cp.Problem:
    """The book holds 100 names, so under `names` it is not itself feasible."""
    m = market(seed, n)
    known, w = witness(m), cp.Variable(n, name="w")
    trade, active = w - m.before, w - m.index
    rows = [w >= 0, w <= CAP, cp.sum(w) <= 1, cp.sum(w) >= known.sum(), cp.norm1(trade) <= 0.3]
    for exposure, most in ((m.sector, 0.03), (m.country, 0.03), (m.style, 0.2)):
        rows.append(
            cp.abs(exposure @ active)
            <= np.maximum(most, 1.05 * np.abs(exposure @ (known - m.index)))
        )
    gain = m.alpha @ w - m.spread @ cp.abs(trade)
    if impact:
        gain -= m.impact @ cp.abs(trade) ** 1.5

    if risk == "variance":
        gain -= 2 * variance(m, active)
    elif risk == "deviation":
        gain -= 0.1 * deviation(m, active)
    else:
        rows.append(deviation(m, active) <= deviation(m, known - m.index).value)
    if risk == "two_limits":
        rows.append(deviation(m, w) <= deviation(m, known).value)
    if risk == "limit_and_robust_mean":
        gain -= cp.norm(cp.multiply(0.05 * m.specific, w))

    if {"names", "least_holding"} & set(rules):
        held = cp.Variable(n, boolean=True)
        rows += (
            [w <= CAP * held]
            + [cp.sum(held) <= 90] * ("names" in rules)
            + [w >= LEAST_HOLDING * held] * ("least_holding" in rules)
        )
    if "least_trade" in rules:
        buy, sell = cp.Variable(n, nonneg=True), cp.Variable(n, nonneg=True)
        buying, selling = cp.Variable(n, boolean=True), cp.Variable(n, boolean=True)
        rows += [
            trade == buy - sell,
            buy <= CAP * buying,
            sell <= cp.multiply(m.before, selling),
            buying + selling <= 1,
        ]
        rows += [buy >= LEAST_TRADE * buying, sell >= LEAST_TRADE * selling]
        traded = buying + selling
    elif {"trades", "fees"} & set(rules):
        traded = cp.Variable(n, boolean=True)
        rows.append(cp.abs(trade) <= CAP * traded)
    if "trades" in rules:
        rows.append(cp.sum(traded) <= 30)
    if "fees" in rules:
        gain -= 2e-5 * cp.sum(traded)
    if "lots" in rules:
        rows.append(trade == cp.multiply(m.lot, cp.Variable(n, integer=True)))
    return cp.Problem(
        cp.Maximize(0.01 + gain), rows
    )  # the constant keeps a relative gap meaningful


def tax_lots(seed: int, n: int = 500, lots: int = 5) -> cp.Problem:
    """Harvest losses lot by lot, and buy no name that is sold."""
    m = market(seed, n, held=n // 2)
    own = np.flatnonzero(m.before)
    name = np.repeat(own, lots)
    size = (m.before[own, None] * m.rng.dirichlet(np.ones(lots), len(own))).ravel()
    basis = m.rng.lognormal(0, 0.2, n)[name] * m.rng.lognormal(-0.05, 0.15, len(name))
    tax = np.where(m.rng.random(len(name)) < 0.4, 0.408, 0.238) * (1 - basis)
    by_name = sp.csr_array((np.ones(len(name)), (name, np.arange(len(name)))), shape=(n, len(name)))
    sell, buy, buying = (
        cp.Variable(len(name), nonneg=True),
        cp.Variable(n, nonneg=True),
        cp.Variable(n, boolean=True),
    )
    w = m.before + buy - by_name @ sell
    rows = [
        sell <= size,
        cp.sum(w) == 1,
        buy <= 0.05 * buying,
        by_name @ sell <= cp.multiply(m.before, 1 - buying),
    ]
    return cp.Problem(
        cp.Minimize(
            tax @ sell + 5e-4 * (cp.sum(buy) + cp.sum(sell)) + 100 * variance(m, w - m.index)
        ),
        rows,
    )


def market_neutral(seed: int, n: int = 500) -> cp.Problem:
    """100 names, long or short, with a least position and a spread on trades."""
    m = market(seed, n)
    before = np.zeros(n)
    before[m.rng.choice(n, 80, replace=False)] = np.repeat([1, -1], 40) / 40
    sides, on = cp.Variable((2, n), nonneg=True), cp.Variable((2, n), boolean=True)
    w = sides[0] - sides[1]
    rows = [
        cp.sum(sides, axis=1) == 1,
        sides <= 0.04 * on,
        sides >= 0.005 * on,
        on[0] + on[1] <= 1,
        cp.sum(on) <= 100,
    ]
    rows += [cp.abs(m.sector @ w) <= 0.05, cp.abs(m.beta @ w) <= 0.02, deviation(m, w) <= 0.06]
    return cp.Problem(
        cp.Maximize(
            m.alpha @ w - m.rng.uniform(0.002, 0.01, n) @ sides[1] - m.spread @ cp.abs(w - before)
        ),
        rows,
    )
