import pickle

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import datasets
from cvxpy_persp import frontier
from tests.support import clarabel, long_only, market, needs_data, solve

ROLES = {
    "norm weight": (lambda w, s: (2 * w * s, []), np.geomspace(0.01, 10, 8)),
    "variance weight": (lambda w, s: (w * s**2, []), np.geomspace(0.1, 500, 8)),
    "limit": (lambda w, s: (0, [s <= w]), np.linspace(0.022, 0.05, 8)),
    "variance limit": (lambda w, s: (0.1 * s, [s**2 <= w]), np.linspace(0.022, 0.05, 8) ** 2),
    "weight under a limit": (lambda w, s: (w * s, [s <= 0.025]), np.geomspace(0.01, 10, 8)),
}


def build(role, n=12, days=40):
    mean, root = market(n, days)
    x, w = cp.Variable(n), cp.Parameter(nonneg=True)
    penalty, limits = ROLES[role][0](w, cp.norm(root @ x))
    constraints = [*long_only(x), x <= 0.4, cp.sum(x[:4]) >= 0.2, *limits]
    return cp.Problem(cp.Maximize(mean @ x - penalty + 1), constraints), x, w


@pytest.mark.parametrize("shape", [(12, 40), (30, 6)])
@pytest.mark.parametrize("role", ROLES)
def test_every_value_matches_clarabel(role, shape):
    problem, x, w = build(role, *shape)
    path = frontier(problem, w)
    assert w.value is None and x.value is None
    for w.value in ROLES[role][1]:
        assert path.value(w.value) == pytest.approx(clarabel(problem), abs=1e-7)
        x.value = path.weights(w.value)
        assert problem.objective.value == pytest.approx(path.value(w.value), abs=1e-12)
        assert all(np.max(c.violation()) < 1e-9 for c in problem.constraints)


@pytest.mark.parametrize("role", ROLES)
def test_the_active_set_changes_at_the_breakpoints_and_nowhere_else(role):
    problem, _, w = build(role)
    points = frontier(problem, w).breakpoints
    assert len(points) > 3 and (np.diff(points) > 0).all()

    def active(value):
        w.value = value
        solve(problem)
        return [(np.abs(c.dual_value) > 1e-13).tolist() for c in problem.constraints]

    below, above = ([active(p * side) for p in points] for side in (1 - 1e-6, 1 + 1e-6))
    assert all(a != b for a, b in zip(below, above, strict=True))
    assert above[:-1] == below[1:]


def test_the_ends_of_the_range():
    x, w = cp.Variable(2), cp.Parameter()
    path = frontier(cp.Problem(cp.Minimize(x[0] + w * cp.norm(x)), [x[1] == 1]), w)
    np.testing.assert_allclose(path.value([0, 0.5, 2]), [-np.inf, -np.inf, np.sqrt(3)])
    assert path.weights(0.5) is None
    with pytest.raises(ValueError, match="nonnegative"):
        path.value(-1)
    limited = frontier(cp.Problem(cp.Minimize(x[0]), [cp.norm(x) <= w, x[1] == 1]), w)
    np.testing.assert_allclose(limited.value([0.5, 2]), [np.inf, -np.sqrt(3)])


def test_other_variables_can_be_read():
    mean, root = market()
    x, cash, w = cp.Variable(12, nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    objective = cp.Maximize(mean @ x - w * cp.norm(root @ x))
    path = frontier(cp.Problem(objective, [cp.sum(x) + cash == 1]), w)
    assert path.weights(0, cash) == 0 and path.weights(10, cash) == pytest.approx(1)
    assert path.weights([0, 10]).shape == (2, 12)


def test_refusals():
    x, z, w = cp.Variable(2), cp.Variable(2, integer=True), cp.Parameter()
    for objective, constraints, message in [
        (w * x[0] + cp.norm(x), [], "appear nowhere else"),
        (w * cp.norm(z), [], "integer"),
        (cp.norm(x), [], "Parameter of the problem"),
        (w * cp.norm(x), [x >= 1, cp.sum(x) <= 1], "infeasible"),
    ]:
        with pytest.raises(cp.SolverError, match=message):
            frontier(cp.Problem(cp.Minimize(objective), constraints), w)


@needs_data
@pytest.mark.parametrize("name", datasets.MARKETS)
def test_published_frontiers(name):
    omega, values = cp.Parameter(), np.linspace(0.1, 3, 50)
    path = frontier(datasets.portfolio(*datasets.market(name), omega), omega)
    returns, variances = datasets.load("markets", name)["frontier"].T
    expected = (returns - values[:, None] * np.sqrt(variances)).max(axis=1)
    np.testing.assert_allclose(path.value(values), expected, atol=1e-7)


def rebalance(omega):
    (mean, root), held = market(), np.linspace(0.02, 0.15, 12)
    x, trade, risk = cp.Variable(12, nonneg=True), cp.Variable(12), cp.Variable()
    rows = [cp.sum(x) == 1, x == held + trade, cp.norm1(trade) <= 0.6, cp.SOC(risk, root @ x)]
    gain = mean @ x - omega * risk - 0.001 * cp.sum(cp.pos(trade))
    return cp.Problem(cp.Maximize(gain), rows)


def test_kinks_and_removed_variables_survive_a_pickle_of_plain_arrays():
    omega = cp.Parameter(nonneg=True)
    problem = rebalance(omega)
    pickled = pickle.dumps(frontier(problem, omega))
    assert pickled.count(b"cvxpy") == 1  # the name of the class itself
    path = pickle.loads(pickled)
    for omega.value in (0.02, 0.3, 5.0):
        assert path.value(omega.value) == pytest.approx(clarabel(problem), abs=1e-8)
        for variable in problem.variables():
            np.testing.assert_allclose(
                path.weights(omega.value, variable), variable.value, atol=1e-4
            )


@pytest.mark.parametrize(
    ("term", "message"),
    [(cp.norm, "has 2 risks"), (lambda x: cp.sum(cp.abs(x) ** 1.5), "has a 3/2 power")],
)
def test_what_a_frontier_does_not_cover_is_named(term, message):
    x, omega = cp.Variable(3), cp.Parameter(nonneg=True)
    with pytest.raises(cp.SolverError, match=message):
        frontier(cp.Problem(cp.Minimize(omega * cp.norm(x - 1) + term(x))), omega)
