"""A Parameter in the side of a constraint: a return target, a limit on turnover, a cap."""

import pickle
import re

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp import frontier
from tests.support import clarabel, long_only, market, solve

OBJECTIVES = {
    "least variance": lambda gain, s: (cp.Minimize(1e3 * s**2), []),
    "least deviation": lambda gain, s: (cp.Minimize(s), []),
    "mean and variance": lambda gain, s: (cp.Maximize(gain - 20 * s**2), []),
    "mean and deviation": lambda gain, s: (cp.Maximize(gain - 0.9 * s + 1), []),
    "both": lambda gain, s: (cp.Maximize(gain - 0.4 * s - 5 * s**2), []),
    "risk limit": lambda gain, s: (cp.Maximize(gain), [s <= 0.026]),
    "weight and limit": lambda gain, s: (cp.Maximize(gain - 0.2 * s), [s <= 0.025]),
    "linear": lambda gain, s: (cp.Maximize(gain), []),
}
SIDES = {
    "return at least": (lambda x, gain, w: gain >= w, np.linspace(-0.01, 0.03, 15)),
    "return equal": (lambda x, gain, w: gain == w, np.linspace(-0.01, 0.03, 15)),
    "turnover": (lambda x, gain, w: cp.norm1(x - 1 / x.size) <= w, np.linspace(-0.1, 2.1, 15)),
    "cap": (lambda x, gain, w: x <= w, np.linspace(0.02, 0.5, 15)),
}


def build(objective, side, n=12, days=40, seed=0):
    (mean, root), x, w = market(n, days, seed), cp.Variable(n), cp.Parameter()
    goal, limits = OBJECTIVES[objective](mean @ x, cp.norm(root @ x))
    constraints = [*long_only(x), x <= 0.4, SIDES[side][0](x, mean @ x, w), *limits]
    return cp.Problem(goal, constraints), x, w


@pytest.mark.parametrize("shape", [(12, 40), (20, 6)])
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_every_value_matches_clarabel(objective, side, shape):
    problem, x, w = build(objective, side, *shape)
    path = pickle.loads(pickle.dumps(frontier(problem, w)))
    for w.value in SIDES[side][1]:
        expected = clarabel(problem)
        assert path.value(w.value) == pytest.approx(expected, abs=2e-7)
        x.value = path.weights(w.value)
        if np.isinf(expected):
            assert x.value is None
        else:
            assert problem.objective.value == pytest.approx(path.value(w.value), abs=1e-9)
            assert all(np.max(c.violation()) < 1e-9 for c in problem.constraints)


@pytest.mark.parametrize("side", ["return at least", "turnover"])
@pytest.mark.parametrize("objective", ["least variance", "mean and deviation"])
def test_the_active_set_changes_at_the_breakpoints_and_nowhere_else(objective, side):
    problem, x, w = build(objective, side)
    points = frontier(problem, w).breakpoints
    assert len(points) > 2

    def active(value):
        w.value = value
        solve(problem, qp_solver="simplex")
        is_binding = abs(problem.constraints[-1].dual_value) > 1e-12
        return [is_binding, *(np.abs(x.value - end) < 1e-12 for end in (0, 1 / 12, 0.4))]

    below, above = ([repr(active(p * side)) for p in points] for side in (1 - 1e-6, 1 + 1e-6))
    assert all(a != b for a, b in zip(below, above, strict=True))
    assert above[:-1] == below[1:]


def test_the_textbooks_hyperbola():
    (mean, root), x, target = market(), cp.Variable(12), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.norm(root @ x)), [cp.sum(x) == 1, mean @ x == target])
    path, rows = frontier(problem, target), np.array([np.ones(12), mean])
    form = np.linalg.inv(rows @ np.linalg.solve(root.T @ root, rows.T))
    for value in (-3.0, 0.0, 0.01, 50.0):
        assert path.value(value) == pytest.approx(np.sqrt([1, value] @ form @ [1, value]), rel=1e-9)
    assert not len(path.breakpoints)


def test_a_tracking_error_that_reaches_zero():
    (mean, root), x, w = market(), cp.Variable(12), cp.Parameter(nonneg=True)
    objective = cp.Maximize(mean @ x - 3 * cp.norm(root @ (x - 1 / 12)))
    problem = cp.Problem(objective, [*long_only(x), cp.norm1(x - np.eye(12)[0]) <= w])
    path = frontier(problem, w)
    for w.value in np.linspace(0, 2.2, 12):
        assert path.value(w.value) == pytest.approx(clarabel(problem), abs=1e-7)
    np.testing.assert_allclose(path.weights(2.0), 1 / 12, atol=1e-9)


def awkward(seed):
    """Singular risks, riskless assets, ties and missing bounds."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 9))
    root, mean = rng.normal(0, 0.3, (int(rng.integers(1, n + 3)), n)), rng.normal(0.05, 0.1, n)
    root[:, 0] *= rng.random() >= 0.3
    if rng.random() < 0.2:
        root, mean = np.round(root * 5) / 5, np.round(mean * 10) / 10
    x, w = cp.Variable(n), cp.Parameter()
    s, gain = cp.norm(root @ (x - (rng.random() < 0.3) / n)), mean @ x
    rows = [cp.sum(x) == 1] * (rng.random() < 0.8)
    rows += [[x >= 0], [x >= -0.5, x <= 1], [], [x >= 0, x <= 0.6]][rng.integers(4)]
    kind = rng.integers(6)
    costs = s, s**2, rng.uniform(0.2, 3) * s - gain, 2 * s**2 - gain, -gain
    cost = [*costs, s + 0.05 * cp.norm1(x - 1 / n)][kind]
    rows += [s <= rng.uniform(0.05, 0.4)] if kind == 4 else []
    side = [gain >= w / 4, gain == w / 4, cp.norm1(x - np.eye(n)[0]) <= 2 * w, x <= w]
    return cp.Problem(cp.Minimize(cost), [*rows, side[rng.integers(4)]]), w


@pytest.mark.parametrize("seed", [*range(40), 69, 71, 89, 100, 118, 126, 145, 192, 392, 447])
def test_awkward_models(seed):
    problem, w = awkward(seed)
    values, expected = np.linspace(0, 1.5, 7) + 0.00123, []
    for w.value in values:
        try:
            expected.append(problem.solve(solver="CLARABEL"))
        except cp.SolverError:
            expected.append(problem.solve(solver="SCS", eps=1e-9))
    try:
        path = frontier(problem, w)
    except cp.SolverError as error:
        assert re.search("unbounded|infeasible|only one value", str(error))
        assert not np.isfinite(expected).any()
    else:  # it may be feasible only outside these values
        np.testing.assert_allclose(path.value(values), expected, 1e-5, 2e-6)


def test_the_plot_shows_the_value_against_the_parameter():
    pytest.importorskip("matplotlib")
    problem, _, w = build("least deviation", "return at least")
    path = frontier(problem, w)
    targets, risks = path.plot().axes[0].lines[0].get_data()
    np.testing.assert_allclose(risks, path.value(targets))
    assert targets[0] < path.breakpoints[0] and targets[-1] > path.breakpoints[-1]
