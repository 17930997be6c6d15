"""Smooth terms on each relaxation of the tree, against enumeration."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import cvxpy_persp
from benchmarks import datasets
from benchmarks.gallery import fieldwork
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.integer.plan import Planner
from cvxpy_persp.integer.structure import preparation, probing
from tests.integer.trees import worker_on
from tests.support import clarabel, model_of, needs_data, solve, stats


def fit(X, y, ridge):
    """The least logistic loss on these features."""
    Z = X * np.sign(y)[:, None]

    def loss(b):
        slopes = 2 * ridge * b - Z.T @ (1 / (1 + np.exp(Z @ b)))
        return np.logaddexp(0, -Z @ b).sum() + ridge * b @ b, slopes

    return minimize(loss, np.zeros(X.shape[1]), jac=True, tol=1e-10).fun


def holdings(cost, support=None, n=7):
    rng = np.random.default_rng(1)
    mean, G, specific = rng.uniform(0, 1, n), rng.normal(0, 0.3, (2, n)), rng.uniform(0.5, 1, n)
    w, held = cp.Variable(n, nonneg=True), cp.Variable(n, boolean=True)
    rows = [w <= np.isin(range(n), support)] if support else [w <= held, cp.sum(held) <= 3]
    utility = mean @ w - fieldwork.variance(G, specific, w) - cp.sum(cost(w))
    return cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, *rows])


def plants(switch, is_open=None, n=5):
    """An open plant makes at most the logarithm of what it is fed."""
    rng = np.random.default_rng(2)
    fed, made = cp.Variable(n, nonneg=True), cp.Variable(n, nonneg=True)
    z = cp.Variable(n, boolean=True) if is_open is None else np.array(is_open)
    profit = rng.uniform(4, 9, n) @ made - cp.sum(fed) - rng.uniform(2, 6, n) @ z
    rows = [*switch(fed, made, z), cp.sum(fed) <= 9]
    return cp.Problem(cp.Maximize(profit), rows)


SWITCHES = {
    "a bound": lambda x, y, z: [y <= cp.log1p(x), x <= 20 * z],
    "a big M on the row": lambda x, y, z: [y <= cp.log1p(x) + 9 * (1 - z), x <= 20 * z, y <= 9 * z],
    "the hull": lambda x, y, z: [y <= -cp.rel_entr(z + 1e-9, z + x + 1e-9), x <= 20 * z],
}
MODELS = {
    "a quadratic model": lambda: fieldwork.sparse_logistic(1, 80, 14, 4),
    "pieces": lambda: holdings(lambda w: cp.power(w, 1.7), n=30),
    "tangents": lambda: plants(SWITCHES["a bound"], n=12),
}


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_classifier(seed):
    X, y = fieldwork.regression(seed, 80, 9, 3, 0.5, 0.7)
    best = min(fit(X[:, list(used)], y, 0.5) for used in itertools.combinations(range(9), 3))
    problem = fieldwork.sparse_logistic(seed, 80, 9, 3)
    assert solve(problem, mip_gap=1e-7) == pytest.approx(best, rel=1e-6)
    assert problem.status == cp.OPTIMAL and stats(problem).bound <= best * (1 + 1e-9)


def test_a_wide_classifier_is_soon_as_good_as_greedy_selection():
    (X, y), used = fieldwork.regression(0, 200, 60, 5, 0.5, 0.7), []
    for _ in range(5):
        used.append(min(set(range(60)) - set(used), key=lambda j: fit(X[:, [*used, j]], y, 0.5)))
    problem = fieldwork.sparse_logistic(0, 200, 60, 5)
    assert solve(problem, node_limit=20) <= fit(X[:, used], y, 0.5) * (1 + 1e-7)


@pytest.mark.parametrize("cost", [lambda w: cp.power(w, 1.7), lambda w: -0.2 * cp.entr(w), cp.exp])
def test_a_term_of_one_variable_is_in_its_piece(cost):
    best = max(clarabel(holdings(cost, three)) for three in itertools.combinations(range(7), 3))
    problem = holdings(cost)
    assert solve(problem, mip_gap=1e-7) == pytest.approx(best, abs=2e-6)
    assert stats(problem).qp_solver == "newton"


@pytest.mark.parametrize("name", SWITCHES)
def test_a_term_that_is_switched_off(name):
    plain = SWITCHES["a bound"]
    best = max(clarabel(plants(plain, z)) for z in itertools.product([0, 1], repeat=5) if any(z))
    assert solve(plants(SWITCHES[name]), mip_gap=1e-7) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("name", ["a bound", "a big M on the row"])
def test_probing_finds_the_switch(name):
    found = probing.probe(model_of(plants(SWITCHES[name])))
    assert len(set(found.switch) - {probing.NO_SWITCH}) == 5 and not found.off.any()


def test_probing_takes_no_rounding_of_a_side_for_a_conflict():
    x, y, z = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Variable(boolean=True)
    rows = [x <= z, x <= 0.3 - (0.1 + 0.2) * z, y <= 2 * z]
    problem = cp.Problem(cp.Maximize(cp.log1p(y) + cp.log1p(x)), rows)
    assert solve(problem) == pytest.approx(np.log(3))


@pytest.mark.parametrize("name", MODELS)
def test_a_plan_travels_to_a_worker(name):
    prepared = preparation.prepare(model_of(MODELS[name]()))
    plan, _ = Planner(prepared.model, "simplex", Options(), Monitor().quiet()).plan()
    worker = worker_on(pickle.loads(pickle.dumps(plan)))
    while not worker.is_idle:
        worker.run(10**9, np.inf)
    found = abs(worker.incumbent.value + prepared.model.offset)
    assert found == pytest.approx(abs(solve(MODELS[name]())), rel=2e-4)


def test_threads_and_a_callback():
    problem, seen = fieldwork.sparse_logistic(3, 150, 45, 7), []
    alone = solve(problem, threads=1, callback=seen.append)
    assert seen[-1].value == pytest.approx(alone) and seen[0].bound <= alone
    assert solve(problem, threads=2, warm_start=False) == pytest.approx(alone, rel=1e-4)
    assert "smooth" in cvxpy_persp.explain(problem)


@needs_data
@pytest.mark.parametrize("name", ["syn20m02m", "syn20m02hfsg", "flay04m"])
def test_minlplib(name):
    data = datasets.load("minlplib", name)
    assert solve(datasets.minlp(data)) == pytest.approx(datasets.facts(data)["best"], rel=2e-4)
