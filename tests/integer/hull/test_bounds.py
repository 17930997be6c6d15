"""Bounds, intervals of risk and fixings, against enumeration."""

import math

import numpy as np
import pytest

from benchmarks.desk_enumeration import RISKS, Case, Rebalance
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Status
from cvxpy_persp.integer.branch_and_bound import branch_and_bound
from cvxpy_persp.integer.plan import Planner
from cvxpy_persp.integer.qp import lagrangian
from cvxpy_persp.integer.qp.hull.relaxation import HullRelaxation, is_monotone
from cvxpy_persp.integer.qp.lagrangian import Lagrangian
from cvxpy_persp.integer.search.node import NO_NODE
from cvxpy_persp.integer.structure import separable, tightening
from cvxpy_persp.integer.structure.split_risks import SplitRisks
from tests.integer.hull.small_models import all_solutions, random_model
from tests.integer.trees import worker_on
from tests.support import model_of

SLACK = 1e-7
OPTIONS = Options(mip_gap=1e-7, threads=1)


def hull_plan(model):
    plan, _ = Planner(model, "simplex", OPTIONS, Monitor()).plan()
    return plan if isinstance(getattr(plan, "relaxation", None), HullRelaxation) else None


def tabled(model, solutions):
    """The integers, the risks and the value of each."""
    points = np.array([found.x[model.integer] for found in solutions])
    risks = np.array([model.risks.values(found.x) for found in solutions])
    return points, risks, np.array([found.value for found in solutions])


def check_search(plan, solutions, rng):
    """One node at a time, under a fixed cutoff. Returns the number of nodes that stayed open."""
    worker, whole, reached, checked = worker_on(plan), plan.root.model.integer, set(), 0
    (points, risks, values), tree = tabled(plan.root.model, solutions), worker.tree
    worker.submit = lambda x: reached.add(tuple(np.round(x[whole])))
    tree.cutoff = rng.choice([*np.sort(values)[:6], math.inf]) + 1e-4
    while not worker.is_idle:
        worker.run(10**9, 1)
        if tree.node.phase != NO_NODE:
            low, high = tree.node.warm[: 2 * tree.intervals].reshape(-1, 2).T
            inside = ((tree.domain.lo[whole] <= points) & (points <= tree.domain.hi[whole])).all(1)
            inside &= ((low <= risks) & (risks <= high)).all(1)
            assert tree.node.bound <= values[inside].min(initial=np.inf) + SLACK
            checked += 1
    is_missed = [tuple(point) not in reached for point in points]
    assert tree.lowest_pruned >= tree.cutoff
    assert (values[is_missed] >= tree.lowest_pruned - SLACK).all()
    return checked


def check_model(seed):
    """Returns the number of open nodes that were checked."""
    model = random_model(seed)
    solutions = all_solutions(model)
    result = branch_and_bound(model, "simplex", OPTIONS, Monitor(), None)
    if not solutions:
        assert result.status == Status.INFEASIBLE
        return 0
    best = min(solution.value for solution in solutions)
    assert result.status == Status.OPTIMAL
    assert model.objective(result.x) == pytest.approx(best, abs=1e-6)
    assert result.bound <= best + SLACK

    plan, rng = hull_plan(tightening.tightened(model)), np.random.default_rng(seed)
    return sum(check_search(plan, solutions, rng) for _ in range(8 if plan else 0))


@pytest.mark.parametrize("first", range(0, 60, 20))
def test_nothing_better_than_a_bound_is_cut_off(first):
    assert sum(check_model(seed) for seed in range(first, first + 20)) > 100


@pytest.mark.parametrize("seed", [111, 367])
def test_counts_that_leave_their_multipliers_free_bring_no_rounding_into_the_bound(seed):
    assert check_model(seed) > 0


def shortfalls(g, model, solutions, rng):
    """How far the bound is below the best point, on random boxes and intervals.

    The multipliers are those that g holds, with noise of any size and sign.
    """
    (points, risks, values), whole, p = tabled(model, solutions), model.integer, model.polyhedron
    first, highest = [part.copy() for part in (g.y, g.w, g.u)], g.high.copy()
    for noise in 10 ** rng.uniform(-5, 1, 40):
        for part, own in zip((g.y, g.w, g.u), first, strict=True):
            part[:] = own + noise * rng.normal(size=len(own)) * (rng.random(len(own)) < 0.7)
        g.w[:] = np.abs(g.w)
        lo, hi, member = p.lo.copy(), p.hi.copy(), rng.integers(len(points))
        is_fixed = rng.random(len(whole)) < rng.choice([0, 0.5])
        lo[whole[is_fixed]] = hi[whole[is_fixed]] = points[member, is_fixed]
        width = rng.choice([1.01, 1.3, 1e3])
        g.low[:], g.high[:] = risks[member] / width, np.minimum(risks[member] * width, highest)
        inside = ((lo[whole] <= points) & (points <= hi[whole])).all(1)
        inside &= ((g.low <= risks) & (risks <= g.high * (1 + SLACK))).all(1)
        yield values[inside].min() - lagrangian.box_bound(g, lo, hi)


def check_safe_bound(model, rng):
    """Around zero with and without blocks, and around the root's multipliers. Gives the latter."""
    model = tightening.tightened(model)
    if not (solutions := all_solutions(model) if model else []):
        return []
    forms = [separable.separated(model, SplitRisks.of(model.risks))]
    for form in forms if model.costs.count else [*forms, separable.plain(model)]:
        assert min(shortfalls(Lagrangian(form), model, solutions, rng)) >= -SLACK
    if not (plan := hull_plan(model)):
        return []
    g, warm = Lagrangian(plan.relaxation.form), plan.relaxation.warm[2 * model.risks.count :]
    g.y[:], g.w[:], g.u[:] = np.split(warm, [g.m, g.m + g.risks])
    g.is_monotone = is_monotone(plan.relaxation.form)
    found = list(shortfalls(g, model, solutions, rng))
    assert min(found) >= -SLACK
    return found


def test_the_safe_bound_holds_for_any_multipliers():
    rng = np.random.default_rng(0)
    found = [loss for seed in range(200, 225) for loss in check_safe_bound(random_model(seed), rng)]
    assert np.count_nonzero(np.array(found) < 1e-2) > 50  # so a small error would show


@pytest.mark.parametrize("risk", RISKS)
def test_the_safe_bound_holds_with_kinks_powers_and_several_risks(risk):
    model = model_of(Rebalance(Case(("names", "least holding"), risk, True), 1).problem)
    assert min(check_safe_bound(model, np.random.default_rng(0))) < 1e-3
