"""The portfolio libraries, unchanged, give their own weights when we solve."""

import itertools
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pypfopt
import pytest
import riskfolio
from skfolio import RiskMeasure
from skfolio.datasets import load_sp500_dataset
from skfolio.optimization import MeanRisk, ObjectiveFunction, RiskBudgeting
from skfolio.uncertainty_set import EmpiricalMuUncertaintySet

import cvxpy_persp
from benchmarks import backtest

OURS = {"method": "perspective"}
RETURNS: pd.DataFrame = load_sp500_dataset().pct_change().iloc[-750:]


@pytest.fixture
def solvers(monkeypatch):
    """The name of the solver behind each solve."""
    names, solve = [], cp.Problem.solve

    def recording(problem, *args, **options):
        value = solve(problem, *args, **options)
        names.append(problem.solver_stats.solver_name)
        return value

    monkeypatch.setattr(cp.Problem, "solve", recording)
    return names


def assert_same_weights(optimise, solvers, atol=3e-4):
    own = optimise(False)
    assert "PERSPECTIVE" not in solvers
    solvers.clear()
    np.testing.assert_allclose(optimise(True), own, atol=atol)
    assert set(solvers) == {"PERSPECTIVE"}


@pytest.mark.parametrize("measure", [RiskMeasure.VARIANCE, RiskMeasure.STANDARD_DEVIATION])
@pytest.mark.parametrize(
    "settings",
    [
        {"objective_function": ObjectiveFunction.MINIMIZE_RISK},
        {"objective_function": ObjectiveFunction.MINIMIZE_RISK, "min_return": 0.001},
        {"objective_function": ObjectiveFunction.MAXIMIZE_UTILITY, "risk_aversion": 2},
        {"objective_function": ObjectiveFunction.MAXIMIZE_RATIO},
        {"objective_function": ObjectiveFunction.MAXIMIZE_RETURN, "max_standard_deviation": 0.015},
        {"objective_function": ObjectiveFunction.MAXIMIZE_RETURN, "max_variance": 0.015**2},
    ],
    ids=["risk", "risk with a floor", "utility", "ratio", "deviation limit", "variance limit"],
)
def test_skfolio(settings, measure, solvers):
    def optimise(ours):
        model = MeanRisk(risk_measure=measure, solver_params=OURS if ours else None, **settings)
        weights = model.fit(RETURNS).weights_
        if settings["objective_function"] == ObjectiveFunction.MAXIMIZE_RETURN:
            return weights  # nothing holds skfolio's risk variable down, so it is not unique
        return np.append(weights, model.problem_values_["risk"])

    assert_same_weights(optimise, solvers)


@pytest.mark.parametrize("measure", [RiskMeasure.VARIANCE, RiskMeasure.STANDARD_DEVIATION])
def test_skfolio_with_few_holdings(measure, solvers):
    returns = RETURNS.iloc[:, :9]
    model = MeanRisk(risk_measure=measure, cardinality=2, solver="HIGHS", solver_params=OURS)
    weights = model.fit(returns).weights_
    assert set(solvers) == {"PERSPECTIVE"} and np.count_nonzero(weights > 1e-9) == 2
    pairs = (returns.iloc[:, list(pair)] for pair in itertools.combinations(range(9), 2))
    least = min((pair @ MeanRisk().fit(pair).weights_).std() for pair in pairs)
    assert (returns @ weights).std() == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize(
    ("objective", "limit"),
    [("MinRisk", None), ("Utility", None), ("Sharpe", None), ("MaxRet", 0.015), ("Sharpe", 0.015)],
)
def test_riskfolio(objective, limit, solvers):
    def optimise(ours):
        portfolio = riskfolio.Portfolio(returns=RETURNS, upperdev=limit)
        portfolio.assets_stats()
        if ours:
            portfolio.sol_params = {"CLARABEL": OURS}
        return portfolio.optimization(rm="MV", obj=objective, l=2).to_numpy()

    assert_same_weights(optimise, solvers)


@pytest.mark.parametrize("measure", [RiskMeasure.VARIANCE, RiskMeasure.STANDARD_DEVIATION])
@pytest.mark.parametrize(
    "settings",
    [
        {"max_tracking_error": 0.002},
        {"mu_uncertainty_set_estimator": EmpiricalMuUncertaintySet(confidence_level=0.1)},
    ],
    ids=["tracking error", "uncertain mean"],
)
def test_skfolio_with_a_second_norm(settings, measure, solvers):
    def optimise(ours):
        model = MeanRisk(
            objective_function=ObjectiveFunction.MAXIMIZE_UTILITY,
            risk_measure=measure,
            solver_params=OURS if ours else None,
            **settings,
        )
        return model.fit(RETURNS, RETURNS.mean(axis=1)).weights_

    assert_same_weights(optimise, solvers)


@pytest.mark.parametrize("objective", ["MinRisk", "Utility", "Sharpe"])
def test_riskfolio_with_a_tracking_error_limit(objective, solvers):
    def optimise(ours):
        index = RETURNS.mean(axis=1).to_frame()
        portfolio = riskfolio.Portfolio(
            returns=RETURNS, allowTE=True, TE=0.002, kindbench=False, benchindex=index
        )
        portfolio.assets_stats()
        if ours:
            portfolio.sol_params = {"CLARABEL": OURS}
        return portfolio.optimization(rm="MV", obj=objective, l=2).to_numpy()

    assert_same_weights(optimise, solvers)


@pytest.mark.parametrize("shape", ["box", "ellip"])
def test_riskfolio_with_an_uncertain_mean(shape, solvers):
    def optimise(ours):
        portfolio = riskfolio.Portfolio(returns=RETURNS.iloc[:, :8])
        portfolio.assets_stats()
        portfolio.wc_stats(box="d", ellip="n", q=0.5, n_sim=50)
        if ours:
            portfolio.sol_params = {"CLARABEL": OURS}
        return portfolio.wc_optimization(obj="Utility", l=2, Umu=shape, Ucov=None).to_numpy()

    assert_same_weights(optimise, solvers)


@pytest.fixture
def engines(monkeypatch):
    names, solve = [], cp.Problem.solve

    def recording(problem, *args, **options):
        value = solve(problem, *args, **options)
        if options.get("method"):
            names.append(problem.solver_stats.extra_stats.qp_solver)
        return value

    monkeypatch.setattr(cp.Problem, "solve", recording)
    return names


@pytest.mark.parametrize("measure", ["VARIANCE", "STANDARD_DEVIATION", "CVAR", "SEMI_DEVIATION"])
def test_skfolios_risk_budgets(measure, solvers, engines):
    def optimise(ours):
        # With its usual steps, Clarabel fails on the semideviation.
        options = OURS if ours else {"max_step_fraction": 0.9, "tol_gap_abs": 1e-9}
        model = RiskBudgeting(RiskMeasure[measure], solver_params=options)
        return model.fit(RETURNS).weights_

    assert_same_weights(optimise, solvers)
    assert engines == ["interior"]


RISKFOLIO = {
    "risk parity": lambda p: p.rp_optimization(rm="MV"),
    "CVaR parity": lambda p: p.rp_optimization(rm="CVaR"),
    "Kelly": lambda p: p.optimization(rm="MV", obj="MaxRet", kelly="exact"),
    "Kelly utility": lambda p: p.optimization(rm="MV", obj="Utility", kelly="exact", l=2),
}


@pytest.mark.parametrize("name", RISKFOLIO)
def test_riskfolios_logarithms(name, solvers, engines):
    def optimise(ours):
        portfolio = riskfolio.Portfolio(returns=RETURNS)
        portfolio.assets_stats()
        if ours:
            portfolio.sol_params = {"CLARABEL": OURS}
        return RISKFOLIO[name](portfolio).to_numpy()

    assert_same_weights(optimise, solvers)
    assert engines == ["interior"]


@pytest.mark.filterwarnings("ignore:cvxpy-persp")
@pytest.mark.parametrize("measure", ["EVaR", "TG"])
def test_the_riskfolio_recipe_keeps_that_librarys_retries(measure):
    def optimise(ours):
        portfolio = riskfolio.Portfolio(returns=RETURNS.iloc[-250:])
        portfolio.assets_stats()
        if ours:
            portfolio.sol_params = {"CLARABEL": OURS}
        return portfolio.optimization(rm=measure, obj="Sharpe").to_numpy()

    np.testing.assert_allclose(optimise(True), optimise(False), atol=2e-3)


@pytest.mark.parametrize("horizon", [1, 3])
def test_a_cvxportfolio_back_test(horizon, solvers):
    def optimise(ours):
        return backtest.run(30, 10, horizon, OURS if ours else {"solver": "CLARABEL"})

    assert_same_weights(optimise, solvers, backtest.SAME_TRADES)


@pytest.mark.parametrize(
    ("goal", "arguments"),
    [
        ("min_volatility", ()),
        ("max_quadratic_utility", (4,)),
        ("max_sharpe", ()),
        ("efficient_risk", (0.24,)),
        ("efficient_return", (0.25,)),
    ],
)
def test_pyportfolioopt(goal, arguments, solvers):
    def optimise(ours):
        mean, covariance = 252 * RETURNS.mean(), 252 * RETURNS.cov()
        frontier = pypfopt.EfficientFrontier(
            mean, covariance, solver_options=OURS if ours else None
        )
        return list(getattr(frontier, goal)(*arguments).values())

    assert_same_weights(optimise, solvers)


def test_whole_shares_through_solver(solvers):
    prices, weights = load_sp500_dataset().iloc[-1, :8], np.random.default_rng(0).dirichlet([3] * 8)

    def error(solver):
        target = dict(zip(prices.index, weights, strict=True))
        shares, cash = pypfopt.DiscreteAllocation(target, prices, 20_000).lp_portfolio(
            solver=solver
        )
        held = prices * pd.Series(shares).reindex(prices.index, fill_value=0)
        return np.abs(held - 20_000 * weights).sum() + cash

    assert error(cvxpy_persp.SOLVER) == pytest.approx(error("HIGHS"), rel=2e-4)
    assert solvers == ["PERSPECTIVE", "HIGHS"]


def test_the_manuals_recipes(solvers):
    page = (Path(__file__).parents[2] / "docs" / "libraries.md").read_text(encoding="utf-8")
    namespace = {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, namespace)
    assert len(solvers) >= 4 and set(solvers) == {"PERSPECTIVE"}
