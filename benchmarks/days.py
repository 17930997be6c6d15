"""Gallery models re-solved day after day with Parameters, beside Clarabel on the same Problem."""

import time
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.everyday import AGREEMENT
from benchmarks.gallery.common import deviation, market, sectors
from benchmarks.timing import OURS, PEERS, heading, row

DAYS = 50
_PERSISTENCE, _NEWS = 0.95, 0.003  # of a forecast's distance from its first value, each day


@dataclass(frozen=True)
class Desk:
    """The Parameters hold the first day's values. Holdings follow yesterday's solution."""

    problem: cp.Problem
    x: cp.Variable
    forecast: cp.Parameter
    holdings: cp.Parameter | None = None


def long_short(seed: int, n: int = 3000) -> Desk:
    rng = np.random.default_rng(seed)
    mean, G, specific = market(rng, n, 50)
    x, forecast = cp.Variable(n), cp.Parameter(n, value=mean)
    before = cp.Parameter(n, value=rng.normal(0, 1 / n, n))
    gain = (forecast - 0.05) @ x - 0.005 * cp.norm1(x - before) - 0.003 * cp.sum(cp.neg(x))
    rows = [cp.sum(x) == 0, cp.norm1(x) <= 2, cp.norm1(x - before) <= 1, cp.abs(x) <= 5 / n]
    rows += [cp.abs(sectors(rng, n, 60) @ x) <= 0.005]
    problem = cp.Problem(cp.Maximize(gain - 2 * deviation(G, specific, x)), rows)
    return Desk(problem, x, forecast, before)


def two_limits(seed: int, n: int = 1000) -> Desk:
    mean, G, specific = market(np.random.default_rng(seed), n)
    x, forecast = cp.Variable(n, nonneg=True), cp.Parameter(n, value=mean)
    rows = [deviation(G, specific, x) <= 0.15, deviation(G, specific, x - 1 / n) <= 0.05]
    return Desk(cp.Problem(cp.Maximize(forecast @ x), [cp.sum(x) == 1, *rows]), x, forecast)


def impact(seed: int, n: int = 1000) -> Desk:
    rng = np.random.default_rng(seed)
    mean, G, specific = market(rng, n)
    x, forecast = cp.Variable(n, nonneg=True), cp.Parameter(n, value=mean)
    trade = cp.abs(x - rng.dirichlet(np.ones(n)))
    cost = 0.002 * cp.sum(trade) + rng.uniform(0.1, 0.5, n) @ trade**1.5
    rows = [cp.sum(x) == 1, deviation(G, specific, x) <= 0.14]
    return Desk(cp.Problem(cp.Maximize(forecast @ x - cost), rows), x, forecast)


def _timed(desk: Desk, options: dict[str, Any]) -> tuple[float, float]:
    started = time.perf_counter()
    value = desk.problem.solve(**options)
    return time.perf_counter() - started, value


def measure(only: str, seed: int, limit: float) -> bool:
    """The first day also reads the problem, and is left out. Clarabel stops after `limit`."""
    heading("model", "engine", "ours, a day", "Clarabel, a day", "its days", "ratio")
    is_right = True
    for make in (make for make in (long_short, two_limits, impact) if only in make.__name__):
        desk, twin, rng = make(seed), make(seed), np.random.default_rng([seed, 1])
        first, drift, days = desk.forecast.value, np.zeros(desk.x.size), []
        for _ in range(DAYS + 1):
            values = [parameter.value for parameter in desk.problem.parameters()]
            days.append((values, *_timed(desk, OURS)))
            drift = _PERSISTENCE * drift + rng.normal(0, _NEWS, len(drift))
            desk.forecast.value = first + drift
            if desk.holdings is not None:
                desk.holdings.value = desk.x.value
        theirs: list[float] = []
        for day, (values, _, value) in enumerate(days):
            for parameter, given in zip(twin.problem.parameters(), values, strict=True):
                parameter.value = given
            seconds, expected = _timed(twin, PEERS["Clarabel"])
            theirs.append(seconds)
            if not abs(value - expected) <= AGREEMENT * abs(expected):
                is_right = False
                print(f"DISAGREEMENT on {make.__name__}, day {day}: {value} against {expected}")
            if sum(theirs[1:]) > limit:
                break
        ours, peer = np.mean([seconds for _, seconds, _ in days[1:]]), np.mean(theirs[1:])
        engine = desk.problem.solver_stats.extra_stats.qp_solver
        cells = f"{ours:.3g}", f"{peer:.3g}", len(theirs) - 1, f"{peer / ours:.3g}×"
        row(make.__name__, engine, *cells)
    return is_right
