"""Models as users write them: which relaxation they get, and what it finds."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_persp
from benchmarks import datasets, families, fuzz
from benchmarks.gallery import integer as gallery
from cvxpy_persp.integer import branch_and_bound
from cvxpy_persp.integer.lp import relaxation
from cvxpy_persp.integer.worker import Worker
from tests.support import needs_data, solve, stats


def knapsack(n=40, factors=0, rows=2):
    rng, x = np.random.default_rng(0), cp.Variable(n, boolean=True)
    sizes = rng.uniform(1, 100, (rows, n))
    profit = sizes.mean(axis=0) + rng.uniform(0, 60, n)
    parts = [cp.multiply(profit * rng.uniform(0.2, 2, n), x)]
    parts += [rng.normal(0, 20, (factors, n)) @ x] if factors else []
    gain = profit @ x - 2 * cp.norm(cp.hstack(parts))
    return cp.Problem(cp.Maximize(gain), [sizes @ x <= sizes.sum(axis=1) / 4])


def equal_weights(limit=None, n=24):
    """The diagonal is hidden in a dense covariance."""
    rng, x = np.random.default_rng(0), cp.Variable(n, boolean=True)
    factors, gain = rng.normal(0, 0.3, (4, n)), rng.random(n) @ x
    variance = cp.quad_form(x, factors.T @ factors + np.diag(rng.uniform(0.5, 2, n)))
    if limit:
        return cp.Problem(cp.Maximize(gain), [variance <= limit])
    return cp.Problem(cp.Maximize(gain - 0.3 * variance), [cp.sum(x) == 6])


def theatres(rooms=6, operations=20):
    """Each room must finish on time with 95% probability."""
    rng, x = np.random.default_rng(0), cp.Variable((rooms, operations), boolean=True)
    mean = rng.uniform(10, 30, operations)
    spread = cp.norm(cp.multiply(x, mean * rng.uniform(0.1, 0.5, (1, operations))), axis=1)
    gain = cp.sum(cp.multiply(mean * rng.uniform(0.5, 1.5, x.shape), x))
    return cp.Problem(cp.Maximize(gain), [cp.sum(x, axis=0) <= 1, x @ mean + 1.645 * spread <= 80])


def facilities(sites=6, customers=15):
    rng = np.random.default_rng(0)
    distance = np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((1, customers, 2)), axis=2)
    x, opened = cp.Variable((sites, customers), nonneg=True), cp.Variable(sites, boolean=True)
    cost = rng.uniform(1, 50, sites) @ opened + cp.sum_squares(cp.multiply(7 * distance**0.5, x))
    return cp.Problem(cp.Minimize(cost), [cp.sum(x, axis=0) == 1, x <= opened[:, None]])


def generators(units=6, hours=5, ramp=None):
    """Each has a least output, and a cost of starting."""
    rng, shape = np.random.default_rng(0), (units, hours)
    most = rng.uniform(50, 400, (units, 1))
    x, on = cp.Variable(shape), cp.Variable(shape, boolean=True)
    linear = cp.multiply(rng.uniform(15, 25, (units, 1)), x) + cp.multiply(3 * most, on)
    starts = cp.multiply(2 * most, cp.pos(cp.diff(on, axis=1)))
    cost = cp.sum(linear) + cp.sum(starts) + cp.sum_squares(cp.multiply((5 / most) ** 0.5, x))
    demand = cp.sum(x, axis=0) == most.sum() * rng.uniform(0.3, 0.8, hours)
    ranges = [x <= cp.multiply(most, on), x >= cp.multiply(0.3 * most, on)]
    ranges += [cp.abs(cp.diff(x, axis=1)) <= ramp * most] if ramp else []
    return cp.Problem(cp.Minimize(cost), [demand, *ranges])


def depots(count=9, spots=3):
    """Whole positions near their customers: many cones of two rows."""
    rng, at = np.random.default_rng(0), cp.Variable((spots, 2), integer=True)
    homes = rng.uniform(0, 10, (count, 2))
    cost = sum(cp.norm(at[k % spots] - home) for k, home in enumerate(homes))
    return cp.Problem(cp.Minimize(cost), [cp.sum(at, axis=0) == 11])


CASES = {
    "route": (lambda: gallery.route(0, 6), "under a chord"),
    "knapsack": (knapsack, "under a chord"),
    "factors": (lambda: knapsack(factors=3), "under a chord"),
    "covariance": (equal_weights, "under a chord"),
    "limit": (lambda: equal_weights(8), "the convex hull of each block"),
    "projects": (lambda: gallery.projects(0, 30), "polymatroid cuts"),
    "pooling": (lambda: gallery.pooling(0, 4, 9), "polymatroid cuts"),
    "facilities": (facilities, "Benders cuts"),
    "generators": (generators, "Benders cuts"),
    "ramps": (lambda: generators(3, 32, 0.7), "perspective cuts"),
    "depots": (depots, "tangent cuts"),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_the_plain_relaxation_and_is_named(name, capsys):
    make, phrase = CASES[name]
    plain, problem = make(), make()
    expected = solve(plain, mip_gap=1e-7, threads=1, branching="most_fractional", verbose=True)
    assert phrase not in capsys.readouterr().out
    assert solve(problem, mip_gap=1e-7, threads=1, verbose=True) == pytest.approx(expected)
    assert problem.status == plain.status == cp.OPTIMAL
    assert all(np.max(c.violation()) <= 1e-7 for c in problem.constraints)
    assert phrase in capsys.readouterr().out and phrase in cvxpy_persp.explain(make())


def test_a_small_diagonal_keeps_the_plain_relaxation():
    problem = families.cardinality(200).problem(2, integer=True)
    assert "the continuous relaxation" in cvxpy_persp.explain(problem)


@pytest.mark.parametrize(
    ("make", "by_scip", "most_nodes"),
    [(gallery.pooling, 116.087657, 20), (gallery.projects, 1967.7318, 5000)],
)
def test_gallery(make, by_scip, most_nodes):
    problem = make(1)
    assert solve(problem, threads=1, node_limit=most_nodes) == pytest.approx(by_scip, rel=1e-4)
    assert problem.status == cp.OPTIMAL


def test_a_route_takes_a_few_shortest_paths():
    problem = gallery.route(1)
    solve(problem, threads=1, node_limit=40)
    assert problem.status == cp.OPTIMAL


@needs_data
@pytest.mark.parametrize("name", ["ck_n50_m10_o5_5", "ck_n50_m20_o3_5", "uflquad-nopsc-10-100"])
def test_published_optima(name):
    data = datasets.load("cblib", name)
    problem = datasets.conic(data)
    assert solve(problem, threads=1, node_limit=50_000) == pytest.approx(data["best"], rel=1e-4)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("make", [lambda: knapsack(150, rows=5), theatres])
def test_a_thread_count_repeats_its_search(make):
    runs = []
    for _ in range(2):
        value = solve(problem := make(), threads=2, mip_gap=0, node_limit=15_000)
        runs.append((value, stats(problem).nodes, stats(problem).pivots, stats(problem).bound))
    assert runs[0] == runs[1]


@pytest.mark.parametrize("name", ["factors", "pooling", "facilities", "depots"])
def test_the_plan_survives_the_trip_to_a_dask_worker(name, monkeypatch):
    make = CASES[name][0]
    expected = solve(make(), threads=1)

    def sent(plan, *arguments):
        return Worker(pickle.loads(pickle.dumps(plan)), *arguments)

    monkeypatch.setattr(branch_and_bound, "Worker", sent)
    assert solve(make(), threads=1) == pytest.approx(expected)


def test_a_long_root_gives_a_point_first_and_is_finished_by_the_tree(monkeypatch):
    expected = solve(gallery.pooling(1), threads=1)
    monkeypatch.setattr(relaxation, "_ROOT_SLICE", 100_000)
    stopped, finished = gallery.pooling(1), gallery.pooling(1)
    assert solve(stopped, threads=1, node_limit=0) > expected > stats(stopped).bound
    assert solve(finished, threads=1) == pytest.approx(expected, rel=1e-4)
    assert (stopped.status, finished.status) == (cp.USER_LIMIT, cp.OPTIMAL)


def test_an_unbounded_model_is_left_to_the_plain_root():
    bounded, y = gallery.pooling(0, 3, 8), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(bounded.objective.expr + y[0]), bounded.constraints)
    assert solve(problem) == -np.inf


def test_cuts_prove_infeasible_what_the_continuous_relaxation_allows():
    x = cp.Variable(10, boolean=True)
    problem = cp.Problem(cp.Minimize(np.arange(10) @ x), [cp.sum(x) == 4, cp.norm(x) <= 1.9])
    solve(problem)
    assert problem.status == cp.INFEASIBLE and stats(problem).nodes <= 1


def test_random_models_against_enumeration():
    outcomes = [fuzz.judge(fuzz.build("binaries", seed)) for seed in range(100)]
    assert [(seed, o.detail) for seed, o in enumerate(outcomes) if o.detail] == []
    assert {outcome.kind for outcome in outcomes} >= {cp.OPTIMAL, cp.INFEASIBLE}
