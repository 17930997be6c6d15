"""cvxportfolio back-tests on a synthetic market: the time spent in `solve()`, beside Clarabel."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import cvxpy as cp
import numpy as np

from benchmarks.timing import OURS, PEERS, heading, row

_FACTORS, _HISTORY = 15, 300
_CAPITAL = 1e7  # large beside the volumes, so that impact matters
SAME_TRADES = 1e-4  # of the portfolio's value; Clarabel's own error is about a tenth of it


def run(assets: int, days: int, horizon: int, options: dict[str, Any], seed: int = 1) -> Any:
    """The weights traded each day, by a long-short policy with a factor model and impact costs."""
    import cvxportfolio as cvx
    import pandas as pd

    rng = np.random.default_rng(seed)
    dates = pd.bdate_range("2020-01-01", periods=_HISTORY + days + 1, tz="UTC")
    names = [f"S{j:03}" for j in range(assets)]
    loadings = rng.normal(0, 0.003, (_FACTORS, assets))
    loadings[0] = rng.normal(0.01, 0.003, assets)
    specific, shape = rng.uniform(0.01, 0.03, assets), (len(dates), assets)
    news = rng.normal(0, 1e-4, shape)
    forecast = pd.DataFrame(news, dates, names).ewm(halflife=10).mean() * 25
    moves = rng.normal(size=(len(dates), _FACTORS)) @ loadings + specific * rng.normal(size=shape)
    returns = (forecast + moves).assign(USDOLLAR=1e-4)
    volumes = pd.DataFrame(
        rng.lognormal(18, 0.5, assets) * rng.lognormal(0, 0.2, shape), dates, names
    )

    risk = cvx.FactorModelCovariance(
        F=pd.DataFrame(loadings, columns=names), d=pd.Series(specific**2, names)
    )

    def costs() -> list[Any]:
        return [cvx.TransactionCost(a=1e-4, b=1.0), cvx.HoldingCost(short_fees=2.0)]

    trading, holding = costs()
    policy = cvx.MultiPeriodOptimization(
        cvx.ReturnsForecast(forecast) - 5 * risk - trading - holding,
        [cvx.LeverageLimit(2), cvx.MaxWeights(0.05), cvx.MinWeights(-0.05)],
        planning_horizon=horizon,
        fallback_solver=None,
        **options,
    )
    with tempfile.TemporaryDirectory() as folder:
        data = cvx.UserProvidedMarketData(returns, volumes, base_location=folder)
        simulator = cvx.MarketSimulator(market_data=data, costs=costs(), base_location=folder)
        result = simulator.backtest(policy, dates[_HISTORY], dates[-1], initial_value=_CAPITAL)
    return result.z.dropna().to_numpy()


@contextmanager
def watched() -> Iterator[list[float]]:
    """The seconds of each call of `solve()`."""
    seconds, solve = [], cp.Problem.solve

    def timed(problem: cp.Problem, *arguments: Any, **options: Any) -> Any:
        started = time.perf_counter()
        value = solve(problem, *arguments, **options)
        seconds.append(time.perf_counter() - started)
        return value

    with mock.patch.object(cp.Problem, "solve", timed):
        yield seconds


def measure(seed: int, assets: int = 200, days: int = 50) -> bool:
    """Clarabel runs with and without CVXPY's caching of Parameters, and its better time counts."""
    heading("periods", "ours", "Clarabel", "ratio", "largest difference in a trade")
    is_right = True
    for horizon in (1, 3):
        totals, trades = [], []
        for options in (OURS, PEERS["Clarabel"], PEERS["Clarabel"] | {"ignore_dpp": True}):
            with watched() as seconds:
                trades.append(run(assets, days, horizon, options, seed))
            totals.append(sum(seconds))
        ours, peer, difference = totals[0], min(totals[1:]), np.abs(trades[0] - trades[1]).max()
        row(horizon, f"{ours:.3g}", f"{peer:.3g}", f"{peer / ours:.3g}×", f"{difference:.1e}")
        is_right &= bool(difference <= SAME_TRADES)
    return is_right
