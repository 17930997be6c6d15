"""Every bound that chords and cuts give, at every node, against enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import binaries, integer_cones
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.integer.fix_and_solve import FixAndSolve
from cvxpy_persp.integer.lp.relaxation import CutRelaxation
from cvxpy_persp.integer.plan import Plan, Planner
from cvxpy_persp.integer.qp.simplex.relaxation import SimplexRelaxation
from cvxpy_persp.integer.root import Root
from cvxpy_persp.integer.search.node import NO_NODE
from cvxpy_persp.integer.structure import tightening
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from tests.integer.trees import worker_on

OPTIONS = Options(mip_gap=0)
MOST_POINTS = 512


def models(draw, seeds):
    """The feasible ones that are small enough, each with all its integer points."""
    for seed in seeds:
        cases = draw(np.random.default_rng(seed))
        k = cases[0].integers
        if np.prod((cases[0].hi - cases[0].lo + 1)[:k]) > MOST_POINTS:
            continue
        x = cp.Variable(len(cases[0].c), integer=(np.arange(k),))
        objective, constraints = integer_cones.written(cases, x, None)
        read, _ = PerspectiveReduction().apply(cp.Problem(cp.Minimize(objective), constraints))
        model = tightening.tightened(read)
        if model and len(model.integer) and not model.costs.count and (found := points_of(model)):
            yield model, found


def points_of(model):
    p, guess, solver = model.polyhedron, np.zeros(model.n), FixAndSolve(model, "simplex")
    found = []
    for whole in itertools.product(*(np.arange(p.lo[j], p.hi[j] + 1) for j in model.integer)):
        guess[model.integer] = whole
        found.append(solver.complete(guess, Monitor()))
    return [point for point in found if point]


def with_chords(model):
    planner = Planner(model, "simplex", OPTIONS, Monitor())
    planner._cuts = None  # which a square would otherwise get
    plan, _ = planner.plan()
    assert plan.relaxation.linearised
    return plan


def with_cuts(model):
    root = Root.unsolved(model, "simplex", OPTIONS)
    return Plan(*CutRelaxation.with_own_root(root, "cuts", Monitor()))


def check_each_node(planned, model, found):
    """Search one node at a time, with no point ever kept. Returns how many were checked."""
    worker = worker_on(planned(model))
    whole, tree, checked = model.integer, worker.tree, 0
    points, values = np.array([f.x[whole] for f in found]), np.array([f.value for f in found])
    risks = np.array([model.risks.values(f.x)[0] for f in found])
    slack = 1e-6 * (1 + np.abs(values).max())
    reached = []
    worker.submit = lambda x: reached.append(np.round(x[whole]))
    # A cutoff halfway up lets pruning and fixing act. Every point below it must still be reached.
    tree.cutoff = np.median(values) + 2 * slack
    while not worker.is_idle:
        worker.run(10**9, 1)
        if tree.node.phase != NO_NODE:
            inside = ((tree.domain.lo[whole] <= points) & (points <= tree.domain.hi[whole])).all(1)
            if planned is with_chords:
                inside &= (tree.node.warm[0] <= risks) & (risks <= tree.node.warm[1])
            assert tree.node.bound <= values[inside].min(initial=np.inf) + slack
            checked += 1
    good = {tuple(point) for point in points[values < tree.cutoff - slack]}
    assert good <= {tuple(point) for point in reached}
    return checked


def test_chords():
    counts = [
        check_each_node(with_chords, model, found)
        for model, found in models(lambda rng: binaries.diagonal_risks(rng, 1), range(80))
        if SimplexRelaxation.takes_chords(model, OPTIONS)
    ]
    assert len(counts) >= 10 and sum(counts) > 100


@pytest.mark.parametrize(
    ("draw", "seeds"),
    [(binaries.diagonal_risks, 100), (binaries.allocation, 25), (integer_cones.draw, 35)],
    ids=["polymatroid", "benders", "tangent"],
)
def test_outer_approximation(draw, seeds):
    counts = [check_each_node(with_cuts, *pair) for pair in models(draw, range(seeds))]
    assert len(counts) >= 8 and sum(counts) > 50
