"""Running totals, shared sums and switches get columns of their own, and change no answer."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxpy_persp
from cvxpy_persp.reduction.program_reader import ProgramReader
from tests.reduction.random_trees import IS_RECENT
from tests.support import assert_matches_clarabel, clarabel, solve

N = 100


def read(*constraints):
    reader = ProgramReader(cp.Minimize(0), list(constraints))
    return reader, reader.read()


def weights(n):
    return np.linspace(1, 2, n)


def grouped(x):
    groups = np.arange(x.size) % 2
    members = sp.csr_array((np.ones(x.size), (groups, np.arange(x.size))))
    return x - (members @ x)[groups] / x.size


def halves(x):
    return cp.reshape(x, (2, x.size // 2), order="F")


LONG = {
    "cumsum": cp.cumsum,
    "cumsum twice": lambda x: cp.cumsum(cp.cumsum(x - 0.01)) / x.size,
    "cumsum along rows": lambda x: cp.cumsum(halves(x), axis=1),
    "cumsum along columns": lambda x: cp.cumsum(halves(x).T, axis=0),
    "cumsum of convex terms": lambda x: cp.cumsum(cp.abs(x) - x / 2),
    "cumsum of powers": lambda x: cp.cumsum(cp.abs(x) ** 1.5),
    "cumsum of maxima": lambda x: cp.cumsum(cp.max(halves(x), axis=0)),
    "sum of squares": lambda x: x + cp.sum(cp.square(x)),
    "cumsum of concave terms": lambda x: -cp.cumsum(cp.minimum(x, 0.01)),
    "drawdown": lambda x: cp.cummax(cp.cumsum(x)) - cp.cumsum(x),
    "mean": lambda x: x - cp.mean(x),
    "means along an axis": lambda x: halves(x) - cp.mean(halves(x), axis=1, keepdims=True),
    "means of groups": grouped,
    "std": cp.std,
    "projection": lambda x: x - weights(x.size)[:, None] @ (weights(x.size)[None] @ x) / x.size,
    "multiples of a sum": lambda x: x - weights(x.size) * cp.sum(x) / x.size,
    "convex sum": lambda x: x + cp.norm1(x),
    "maximum with a mean": lambda x: cp.maximum(x, cp.mean(x)),
    "high difference": lambda x: cp.diff(x, 8) / 100,
}


@pytest.mark.parametrize("name", LONG)
def test_the_reading_is_linear_in_size(name):
    n = 2000
    _, program = read(LONG[name](cp.Variable(n)) <= 1)
    maps = [program.rows.map, *(terms.body for terms in program.terms)]
    assert sum(len(own.entries[0]) for own in maps) <= 12 * n


MODELS = LONG | {"cumsum of squares": lambda x: cp.cumsum(cp.square(x))}


@pytest.mark.parametrize("name", MODELS)
def test_values_and_duals_match_clarabel(name):
    x, target = cp.Variable(2 * N), np.random.default_rng(0).normal(0.03, 0.1, 2 * N)
    x.value = target
    expression = MODELS[name](x)
    limit = expression <= 0.5 * np.max(expression.value)
    x.value = None
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [limit])
    assert_matches_clarabel(problem, duals=False)
    ours = np.sum(limit.dual_value)  # single multipliers need not be unique
    clarabel(problem)
    assert ours > 0 and ours == pytest.approx(np.sum(limit.dual_value), rel=1e-3)


@pytest.mark.skipif(not IS_RECENT, reason="this CVXPY has no cumsum in three dimensions")
@pytest.mark.parametrize("axis", [0, 1, 2, -1, None])
def test_a_start_fills_in_the_totals_on_any_axis(axis):
    value = np.random.default_rng(0).normal(size=(14, 3, 20))
    totals = cp.cumsum(cp.Variable(value.shape, value=value) + 1, axis)
    reader, program = read(totals <= 0)
    point = reader.walker.columns.current_values()
    expected = np.cumsum(value + 1, axis).ravel("F")
    np.testing.assert_allclose(reader.walker.affine(totals).at(point), expected, atol=1e-9)
    np.testing.assert_allclose(program.rows.map.at(point)[value.size :], 0, atol=1e-9)


def test_convexity_is_judged_through_the_totals():
    x, sign = cp.Variable(N, name="x"), cp.Parameter()
    totals = cp.cumsum(sign * cp.abs(x) + x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [totals <= 10])
    for sign.value, each in ((1, 0.05), (0, 0.1), (3, 0.025)):
        assert solve(problem) == pytest.approx(N * (1 - each) ** 2)
    sign.value = -1
    with pytest.raises(cp.SolverError, match=r"`abs\(x\)` has a weight of the wrong sign"):
        solve(problem)
    with pytest.raises(cp.SolverError, match="not linear"):
        solve(cp.Problem(cp.Minimize(0), [cp.cumsum(cp.abs(x)) == 1]))


def test_a_re_solve_keeps_its_columns():
    rng, x, inflow = np.random.default_rng(0), cp.Variable(N), cp.Parameter(N)
    level = cp.cumsum(inflow - x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [level >= 0, level <= 2])
    reader, widths = ProgramReader(problem.objective, problem.constraints), set()
    for inflow.value in rng.random((3, N)):
        assert_matches_clarabel(problem)
        widths.add(len(reader.read().c))
    assert len(widths) == 1


def test_products_and_roots_see_through_the_columns():
    x, target = cp.Variable(N), np.random.default_rng(0).normal(size=N)
    squares = cp.sum_squares(x - cp.mean(x))
    for written, plain in [
        ((x - cp.mean(x)) @ x, squares),
        (cp.sqrt(cp.sum(cp.square(x)) + np.ones(N))[-1], cp.norm(cp.hstack([x, 1]))),
    ]:
        found, expected = (
            cp.Problem(cp.Minimize(term + cp.sum_squares(x - target))) for term in (written, plain)
        )
        assert solve(found) == pytest.approx(clarabel(expected))


def test_conflict_frontier_and_reformulate():
    x, w = cp.Variable(N), cp.Parameter(nonneg=True, value=2.0)
    level, price = cp.cumsum(x), np.sin(np.arange(N) / 4)
    rows = [level >= 0, level <= 3, x <= 1, x >= -1]
    problem = cp.Problem(cp.Minimize(price @ x + w * cp.norm(x - 0.1)), rows)
    expected = clarabel(problem)
    path = cvxpy_persp.frontier(problem, w)
    assert path.value(2.0) == pytest.approx(expected)
    np.testing.assert_allclose(path.weights(2.0), x.value, atol=1e-4)
    family = cvxpy_persp.reformulate(problem)
    family.t.value, x.value = np.linalg.norm(x.value - 0.1), None
    family.qp.solve(solver="CLARABEL")
    assert problem.objective.value == pytest.approx(expected, abs=1e-5)
    floor = x >= 0.1
    assert cvxpy_persp.conflict(cp.Problem(problem.objective, [*rows, floor])) == [rows[1], floor]


def test_lot_sizing_is_proved():
    rng, periods = np.random.default_rng(0), 60
    demand, setup = rng.integers(10, 60, periods), rng.uniform(100, 250, periods)
    made, running = cp.Variable(periods, nonneg=True), cp.Variable(periods, boolean=True)
    stock, most = cp.cumsum(made - demand), np.cumsum(demand[::-1])[::-1]
    rows = [stock >= 0, made <= cp.multiply(most, running)]
    problem = cp.Problem(cp.Minimize(setup @ running + cp.sum(stock)), rows)
    best = [0.0]  # Wagner and Whitin's recursion
    for end in range(1, periods + 1):
        best.append(
            min(best[t] + setup[t] + np.arange(end - t) @ demand[t:end] for t in range(end))
        )
    assert solve(problem, time_limit=30) == pytest.approx(best[-1], rel=1e-4)
    assert problem.status == cp.OPTIMAL


M = 1e12
LARGE = {
    "scalar": lambda off: M * off,
    "on the right": lambda off: off * M,
    "negated": lambda off: -M * -off,
    "vector": lambda off: cp.multiply([M, 2 * M, 3], off),
    "quotient": lambda off: off / (1 / M),
    "matrix": lambda off: (M * np.eye(3)) @ off,
    "sparse matrix": lambda off: off @ (M * sp.eye_array(3)),
    "parameter": lambda off: cp.Parameter(value=M) * off,
    "entry by entry": lambda off: cp.hstack([M * off[j] for j in range(3)]),
}


@pytest.mark.parametrize("name", LARGE)
@pytest.mark.parametrize(
    ("off", "bounds"),
    [
        (lambda z: 1 - z[:3], (0, 1)),
        (lambda z: 2 - z[:3] - z[3:6], (0, 2)),
        (lambda z: cp.Parameter(value=3) - 3 * z[:3], (0, 3)),
        (lambda z: 1 - cp.cumsum(cp.hstack([z[0], z[6:]]))[[0, 0, 0]], (0, 1)),
    ],
)
def test_no_offset_holds_a_big_m(name, off, bounds):
    x = cp.Variable(3, value=np.full(3, 0.05))
    z = cp.Variable(30, boolean=True, value=np.ones(30))
    reader, program = read(x <= 0.05 + LARGE[name](off(z)))
    rows, point = program.rows, reader.walker.columns.current_values()
    assert rows.map.offset[:3].tolist() == [-0.05] * 3
    assert not rows.map.at(point).any()
    switches = rows.integer[z.size :]
    assert set(zip(rows.lo[switches], rows.hi[switches], strict=True)) == {bounds}


def test_one_switch_serves_every_use_of_an_expression():
    x, z = cp.Variable(3), cp.Variable(3, boolean=True)
    _, program = read(x <= M * (1 - z), x >= M * (z - 1), x <= (1 - z[0]) * np.full(3, M))
    assert len(program.rows.integer) == 6


def test_other_products_get_no_switch():
    x, z = cp.Variable(3), cp.Variable(3, integer=[(0, 1, 2)])
    for product in (100 * (1 - z), M * z, M * (0.5 - z), M * (1 - z / 2), M * (1 - z - x)):
        assert len(read(x <= product)[1].rows.integer) == 3


def test_switches_follow_their_parameters():
    target, x, z = np.array([0.9, 0.5, 0.7]), cp.Variable(3), cp.Variable(3, boolean=True)
    large, level = cp.Parameter(nonneg=True), cp.Parameter()
    rows = [x <= 0.05 + large * (level - z), x >= 0, x <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) - 0.3 * cp.sum(z)), rows)
    for large.value, level.value in [(1e5, 1), (1e5, 2), (1e5, 0.5), (0.1, 2), (1e5, 0), (1e5, 1)]:
        values = []
        for chosen in itertools.product((0, 1), repeat=3):
            most = 0.05 + large.value * (level.value - np.array(chosen))
            if most.min() >= 0:
                values.append(np.sum(np.maximum(target - most, 0) ** 2) - 0.3 * sum(chosen))
        assert solve(problem) == pytest.approx(min(values), abs=1e-6)
