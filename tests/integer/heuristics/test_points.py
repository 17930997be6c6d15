"""Each heuristic alone, against enumeration."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.integer.fix_and_solve import FixAndSolve
from cvxpy_persp.integer.heuristics.protocol import Call, Occasion
from cvxpy_persp.integer.heuristics.swaps import Swaps
from cvxpy_persp.integer.plan import Plan, Planner
from cvxpy_persp.integer.structure import tightening
from tests.integer.hull.small_models import all_solutions, random_model
from tests.support import solve


def subset(rows, n, count):
    """A planted fit with fewer rows than columns, and so no diagonal."""
    rng = np.random.default_rng(0)
    X, x, z = rng.normal(size=(rows, n)), cp.Variable(n), cp.Variable(n, boolean=True)
    y = X[:, :count].sum(axis=1) + 0.1 * rng.normal(size=rows)
    planted = np.linalg.lstsq(X[:, :count], y)[1].item()
    fit = cp.Minimize(cp.sum_squares(X @ x - y))
    return cp.Problem(fit, [cp.abs(x) <= 100 * z, cp.sum(z) <= count]), planted, y @ y


def test_there_is_a_point_before_the_first_node():
    problem, _, at_zero = subset(30, 60, 5)
    assert solve(problem, node_limit=0) <= at_zero * (1 + 1e-9)
    assert problem.status == cp.USER_LIMIT


def test_swaps_find_a_planted_subset_early():
    problem, planted, _ = subset(40, 120, 8)
    assert solve(problem, node_limit=400, threads=1) == pytest.approx(planted)


def walk_from(start, swaps, model):
    """The values that were submitted, and the work done."""
    values = [start.value]

    def submit(x):
        values.append(FixAndSolve(model, "simplex").complete(x, Monitor()).value)

    return values, swaps.run(Call(Occasion.HARD_SEARCH, start, 100, 5 * 10**6, Monitor(), submit))


def test_a_walk_from_the_worst_point_submits_only_better_ones_and_mostly_the_best():
    reached = tried = 0
    for seed in range(100, 300):
        model = tightening.tightened(random_model(seed))
        if not model or model.integer.min() < 4:  # swaps leave whole numbers alone
            continue
        plan, _ = Planner(model, "simplex", Options(qp_solver="simplex"), Monitor()).plan()
        if not isinstance(plan, Plan) or not (swaps := Swaps.at_root(plan)):
            continue
        solutions = sorted(all_solutions(model), key=lambda found: found.value)
        if len(solutions) < 4:
            continue
        values, work = walk_from(solutions[-1], swaps, model)
        assert values == sorted(values, reverse=True)
        assert work < 10**7
        tried, reached = tried + 1, reached + (values[-1] < solutions[0].value + 1e-6)
    assert reached >= 0.7 * tried >= 6
