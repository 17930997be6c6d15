"""Whole solves with every kernel as plain Python, where NumPy checks each index."""

from functools import partial

import cvxpy as cp
import pytest

from benchmarks import desk_enumeration, families, fuzz
from benchmarks.desk_enumeration import CASES, RULES, Case
from benchmarks.gallery import INTEGER, fieldwork
from benchmarks.parametric import Parametric
from cvxpy_persp import backward, derivative, frontier
from cvxpy_persp.api import batch_gradients
from cvxpy_persp.api.batch import BatchRun
from cvxpy_persp.api.instances import Instances
from cvxpy_persp.compiled import interpreter, parts
from tests.support import assert_matches_clarabel, clarabel, long_only, market, solve


def plain_models():
    assert not [o for seed in range(100) if (o := fuzz.check(seed)).startswith("WRONG")]


def continuous_engines():
    assert_matches_clarabel(families.smoothing(60), duals=False, qp_solver="interior")
    assert_matches_clarabel(families.fund(40, 2).problem(), duals=False, qp_solver="newton")
    (mean, root), x, omega = market(6), cp.Variable(6), cp.Parameter(nonneg=True, value=0.7)
    problem = cp.Problem(cp.Maximize(mean @ x - omega * cp.norm(root @ x)), long_only(x))
    assert frontier(problem, omega).value(0.7) == pytest.approx(clarabel(problem), abs=1e-8)
    problem = cp.Problem(cp.Minimize(cp.norm(root @ x)), [*long_only(x), x <= omega])
    assert frontier(problem, omega).value(0.7) == pytest.approx(clarabel(problem), abs=1e-8)


def loops():
    for seed in range(3):
        model = Parametric(seed)
        for _ in range(3):
            model.next_day()
            assert solve(model.problem) == pytest.approx(clarabel(model.problem), abs=1e-6)
        backward(model.problem)
        derivative(model.problem)
    x, cap = cp.Variable(2, nonneg=True), cp.Parameter(value=0.5)
    problem = cp.Problem(cp.Maximize(x[0] - x[1]), [x <= cap, cp.sum(x) >= 0.5])
    solve(problem, qp_solver="interior")
    for cap.delta in (1.0, -1.0):  # on a degenerate vertex, the face must change
        derivative(problem)
    values = {parameter: [draw(), draw()] for parameter, (draw, _) in model.draws.items()}
    run = BatchRun(model.problem, Instances.of(model.problem, values), {}, for_backward=True)
    run.solve()
    gradients = batch_gradients.backward(
        run, {model.x.id: run.result[model.x]}, set(run.instances.stacked)
    )
    assert any(gradient.any() for gradient in gradients.values())


def trees():
    for make in (
        partial(families.cardinality(40, rank=20, density=0.5).problem, 4, integer=True),
        partial(INTEGER["projects"], 0, 8),
        partial(INTEGER["pooling"], 0, 2, 4),
        partial(fieldwork.sparse_logistic, 0, 20, 5, 2),
        partial(fieldwork.radio, 0, 2, 2),
        partial(fieldwork.detour, 0, 16, 1),
    ):
        values = [solve(make(), mip_gap=0, branching=rule) for rule in ("auto", "most_fractional")]
        assert values[0] == pytest.approx(values[1], rel=1e-9)
    assert desk_enumeration.flaw(CASES.index(Case(RULES, "limit and robust mean", True))) is None


def test_whole_solves_reach_every_entry(monkeypatch):
    unreached = set(parts.entries())

    def run(entry, *arguments):
        unreached.discard(entry)
        return interpreter.run(entry.py_func, *arguments)

    for entry in parts.entries():
        monkeypatch.setattr(entry, "_ready", partial(run, entry))
    plain_models()
    continuous_engines()
    loops()
    trees()
    assert not [f"{entry.py_func.__module__}.{entry.py_func.__name__}" for entry in unreached]
