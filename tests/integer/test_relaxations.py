"""The choice of a relaxation, and what the simplex loop and the Python loop do with cones."""

import itertools
import math
import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_persp
from cvxpy_persp.continuous.routing import ContinuousRoute
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.engines.simplex.engine import SimplexEngine
from cvxpy_persp.integer.lp.relaxation import CutRelaxation
from cvxpy_persp.integer.parallel.tasks import Dispatcher, Site, perform
from cvxpy_persp.integer.python_nodes import PythonNodes, PythonRelaxation
from cvxpy_persp.integer.qp.hull.selection import Analysis, Objection
from cvxpy_persp.integer.qp.simplex import link
from cvxpy_persp.integer.qp.simplex.relaxation import SimplexRelaxation
from cvxpy_persp.integer.search import node_processing
from tests.integer.trees import simplex_worker, worker_with
from tests.support import market, solve, stats

FORMS = ["chance", "variance chance", "robust", "regimes", "worst case", "offsets"]
PIVOTS = "the continuous relaxation, by warm simplex pivots"


def portfolio(form, n=7, holdings=2, held=None, seed=0):
    """With `held`, the continuous model on that support."""
    (mean, first), (_, second), (_, third) = (market(n, 3 * n, seed + k) for k in range(3))
    x = cp.Variable(n, nonneg=True)
    z = cp.Variable(n, boolean=True) if held is None else held
    risks, gain = [cp.norm(factor @ x) for factor in (first, second, third)], mean @ x
    objective, cones = {
        "chance": (gain, [gain - 2 * risks[0] >= -0.045]),
        "variance chance": (gain - risks[1], [cp.sum_squares(first @ x) <= 0.07 * gain]),
        "robust": (gain - cp.norm(cp.multiply(second[0], x)), [risks[0] <= 0.028]),
        "regimes": (gain, [gain - 2 * risk >= -0.046 for risk in risks]),
        "worst case": (gain - cp.maximum(*risks), []),
        "offsets": (-cp.sum_squares(first @ x - 0.01) - 0.1 * cp.norm(x - 1 / n), []),
    }[form]
    count = [cp.sum(z) <= holdings] if held is None else []
    return cp.Problem(cp.Maximize(objective), [cp.sum(x) == 1, x <= z, *count, *cones])


@pytest.fixture
def no_hull(monkeypatch):
    monkeypatch.setattr(Analysis, "objection", lambda _: Objection("a test forbids it"))


@pytest.fixture(params=[SimplexRelaxation, PythonRelaxation], ids=["compiled", "python"])
def kind(request, no_hull, monkeypatch):
    if request.param is PythonRelaxation:
        monkeypatch.setattr(SimplexRelaxation, "describe", staticmethod(lambda *_: None))
        monkeypatch.setattr(CutRelaxation, "describe", staticmethod(lambda *_: None))
    return request.param


@pytest.mark.parametrize("form", FORMS)
def test_cones_against_enumeration(form, kind):
    supports = (np.isin(np.arange(7), pair) for pair in itertools.combinations(range(7), 2))
    best = max(portfolio(form, held=1.0 * held).solve("CLARABEL") for held in supports)
    problem = portfolio(form)
    assert solve(problem, mip_gap=0) == pytest.approx(best, abs=1e-7)
    assert problem.status == cp.OPTIMAL
    assert max(np.max(constraint.violation()) for constraint in problem.constraints) <= 1e-8


def losses_of_bounds(problem, nodes):
    """How far below its relaxation's optimum the bound of each node is."""
    worker, route = simplex_worker(problem), ContinuousRoute()
    if worker is None:
        return
    solved, tree = worker.plan.relaxation.solved, worker.tree
    for _ in range(nodes):
        tree.counters.node_limit = tree.counters.work_limit = 10**9
        tree.cutoff = math.inf
        if not node_processing.advance(tree):
            return
        node = solved.model.with_bounds(
            tree.domain.lo[solved.source], tree.domain.hi[solved.source]
        )
        x = route.solve(node, Monitor()).x
        worker.run(10**9, 1)
        if x is not None:
            yield (node.objective(x) - tree.node.bound) / (solved.size)


@pytest.mark.parametrize("form", FORMS)
def test_every_lagrangian_bound_is_valid_and_nearly_tight(form):
    problems = [portfolio(form, seed=seed) for seed in range(3)]
    losses = [loss for problem in problems for loss in losses_of_bounds(problem, 5)]
    assert len(losses) > 3 and min(losses) >= -1e-7 and np.median(losses) <= 1e-3


@pytest.mark.parametrize("form", FORMS)
def test_nodes_take_few_qps_and_stay_compiled(form, monkeypatch):
    helped, solve_node = [], PythonNodes.solve_node
    monkeypatch.setattr(PythonNodes, "solve_node", lambda *a: helped.append(1) or solve_node(*a))
    worker = simplex_worker(portfolio(form, 30, 3))
    worker.run(10**10, 500)
    count = worker.tree.counters
    assert count.qps <= 6 * count.nodes and len(helped) <= 0.03 * count.nodes


def test_a_paused_node_keeps_its_weights(monkeypatch):
    whole = simplex_worker(portfolio("worst case", 10, 3))
    monkeypatch.setattr(link, "_LEAST_SLICE", 3000)
    sliced = simplex_worker(portfolio("worst case", 10, 3))
    for worker, work in ((whole, 10**9), (sliced, 3000)):
        while not worker.is_idle:
            worker.run(work, math.inf)
    assert sliced.incumbent.value == pytest.approx(whole.incumbent.value)


def test_a_head_that_only_its_cone_bounds_stays_compiled(capsys):
    rng, w = np.random.default_rng(0), cp.Variable(3, integer=True)
    matrix, (c, d) = rng.normal(size=(8, 3)), rng.normal(size=(2, 3))
    problem = cp.Problem(cp.Minimize(c @ w), [cp.norm(matrix @ w - 1) <= 9 + 0.3 * d @ w])
    points = np.array(list(itertools.product(range(-15, 16), repeat=3)))
    inside = np.linalg.norm(points @ matrix.T - 1, axis=1) <= 9 + 0.3 * points @ d
    assert solve(problem, mip_gap=0, verbose=True) == pytest.approx((points @ c)[inside].min())
    assert f"Nodes: {PIVOTS}" in capsys.readouterr().out
    assert PIVOTS in cvxpy_persp.explain(problem)


def interrupt(progress):
    if progress.nodes > 3:
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    "limit",
    [{"node_limit": 4}, {"callback": lambda p: p.nodes > 3}, {"callback": interrupt}],
    ids=["nodes", "callback", "ctrl-c"],
)
def test_limits_with_several_cones(limit, kind):
    problem = portfolio("worst case", 16, 3)
    held = next(v for v in problem.variables() if v.attributes["boolean"])
    held.value = 1.0 * (np.arange(16) < 3)
    value = solve(problem, threads=1, **limit)
    assert problem.status == cp.USER_LIMIT and value < stats(problem).bound < math.inf
    assert len(stats(problem).risks) == 3
    assert (stats(problem).qp_solver == "simplex") == (kind is SimplexRelaxation)


def test_tasks_on_a_pickled_plan_finish_the_search(kind):
    problem = portfolio("offsets")
    leader = worker_with(kind, problem)
    site, dispatcher = pickle.loads(pickle.dumps(Site(leader.plan))), Dispatcher(leader)
    while task := dispatcher.issue(4, 5):
        dispatcher.receive(task, pickle.loads(pickle.dumps(perform(site, task))))
    assert leader.is_idle and leader.tree.counters.nodes > 5
    assert -leader.incumbent.value == pytest.approx(solve(problem, mip_gap=0))


def test_threads_repeat_a_search_with_several_cones():
    runs = []
    for _ in range(2):
        problem = portfolio("worst case", 40, 5)
        runs.append((solve(problem, threads=2, node_limit=2500), stats(problem).pivots))
    assert runs[0] == runs[1]


def test_a_root_that_the_simplex_engine_fails_plans_no_simplex_loop(no_hull, monkeypatch, capsys):
    def fail(*_):
        raise NumericalError("the simplex method lost accuracy")

    rng, w = np.random.default_rng(0), cp.Variable(3, integer=True, bounds=[-5, 5])
    fit = cp.norm(rng.normal(size=(6, 3)) @ w - 3 * rng.normal(size=6))
    expected = solve(cp.Problem(cp.Minimize(fit)))
    monkeypatch.setattr(SimplexEngine, "solve", fail)
    capsys.readouterr()
    assert solve(cp.Problem(cp.Minimize(fit)), verbose=True) == pytest.approx(expected)
    assert "tangent cuts, since simplex did not finish the root" in capsys.readouterr().out
    paper = solve(cp.Problem(cp.Minimize(fit)), verbose=True, branching="most_fractional")
    assert paper == pytest.approx(expected) and "solved from Python" in capsys.readouterr().out


@pytest.mark.parametrize("slots", [32, 512, 8192])
def test_no_more_tasks_are_out_than_dispatch_can_feed(slots):
    leader = simplex_worker(portfolio("worst case", 40, 5))
    leader.run(10**10, 1500)
    dispatcher = Dispatcher(leader, overhead=0.01)
    report = perform(Site(leader.plan), task := dispatcher.issue(slots, 1))
    for _ in range(50):  # tasks of 0.2 s that hand their nodes back
        dispatcher.receive(task, replace(report, nodes=task.nodes, seconds=0.2))
        task = dispatcher.issue(slots, math.inf)
    while dispatcher.issue(slots, math.inf):
        pass
    assert 15 <= len(dispatcher.out) <= 20
