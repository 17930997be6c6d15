"""Presolve as a whole: re-solves, Models as input, and standard conic form."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import datasets
from cvxpy_persp.core.model_as_program import as_program
from cvxpy_persp.presolve.presolver import presolve
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from tests.presolve.conditions import assert_optimal, shape
from tests.support import assert_matches_clarabel, clarabel, market, needs_data

MEAN, L = market()
N = len(MEAN)


def rebalance():
    values = {"mean": MEAN, "held": np.full(N, 1 / N), "aversion": 9.0, "cap": np.full(N, 0.3)}
    p = {k: cp.Parameter(np.shape(v), value=v, nonneg=k == "aversion") for k, v in values.items()}
    x, trade, y = cp.Variable(N), cp.Variable(N), cp.Variable(5)
    variance = cp.sum_squares(y) + 1e-3 * cp.sum_squares(x)
    gain = p["mean"] @ x - p["aversion"] * variance - 1e-4 * cp.norm1(trade)
    rows = [x == p["held"] + trade, y == L[:5] @ x, cp.sum(trade) == 0, x >= 0, x <= p["cap"]]
    return cp.Problem(cp.Maximize(gain), rows), p


@pytest.mark.parametrize("name", ["mean", "held", "cap"])
def test_new_numbers_leave_the_matrices_the_same_objects(name):
    (problem, parameters), reduction = rebalance(), PerspectiveReduction()
    first, _ = reduction.apply(problem)
    assert_matches_clarabel(problem)
    moved = parameters[name]
    for factor in (np.linspace(0.8, 1.1, N), np.arange(N) > 1):
        moved.value = moved.value * factor
        model, presolved = reduction.apply(problem)
        assert model.has_matrices_of(first) and model.costs.count == first.costs.count
        assert_optimal(model, presolved, reduction.reader.read())
        assert_matches_clarabel(problem, duals=factor.all())


def test_a_new_forecast_runs_no_rule():
    (problem, parameters), reduction = rebalance(), PerspectiveReduction()
    _, before = reduction.apply(problem)
    parameters["mean"].value = MEAN[::-1]
    model, after = reduction.apply(problem)
    assert after.compaction is before.compaction and (model.c == -MEAN[::-1]).all()


def test_a_fixed_column_whose_value_moves_the_risk_comes_back_and_stays():
    x, start, reduction = cp.Variable(N), cp.Parameter(), PerspectiveReduction()
    problem, models = cp.Problem(cp.Minimize(cp.norm(L @ x)), [x[0] == start]), []
    for start.value in (1, 2, 3):
        models.append(reduction.apply(problem)[0])
        assert_matches_clarabel(problem)
    assert [model.n for model in models] == [N - 1, N, N] and models[2].has_matrices_of(models[1])


def test_a_model_presolved_again_has_the_same_optimum():
    x = cp.Variable(N, bounds=[-0.1, 0.3])
    cost = 0.2 * cp.norm(L @ x) + cp.sum_squares(L @ x) + 0.01 * cp.sum(cp.abs(x - 0.1) ** 1.5)
    rows = [cp.norm1(x) <= 1.1, cp.sum(x) == 1, cp.norm(x) <= 0.4, cp.norm(x[:4]) <= x[5] + 0.1]
    problem = cp.Problem(cp.Minimize(cost - MEAN @ x), rows)
    model, _ = PerspectiveReduction().apply(problem)
    lo, hi = model.polyhedron.lo.copy(), model.polyhedron.hi.copy()
    lo[:4] = hi[:4] = 0.05
    program = as_program(model.with_bounds(lo, hi))
    smaller = presolve(program)
    assert (smaller.model.n, smaller.model.risks.count) == (N - 4 + 1, 2)  # one was a head
    expected = clarabel(cp.Problem(problem.objective, [*rows, x[:4] == 0.05]))
    assert assert_optimal(smaller.model, smaller, program) == pytest.approx(expected, rel=1e-6)


@needs_data
@pytest.mark.parametrize(
    ("name", "size", "risks", "heads", "coupling"),
    [
        ("ck_n50_m10_o1_5", (10, 60), 10, 10, 0),
        ("classical_30_0", (32, 60), 1, 0, 30),
        ("robust_30_0", (34, 63), 1, 1, 30),  # its two covariances are proportional
        ("shortfall_30_0", (35, 63), 1, 1, 30),
        ("uflquad-nopsc-10-100", (1100, 1010), 1, 0, 0),
    ],
)
def test_standard_conic_form_becomes_a_modellers_terms(name, size, risks, heads, coupling):
    problem = datasets.conic(dict(np.load(datasets.DATA / "cblib" / f"{name}.npz")))
    model, _ = PerspectiveReduction().apply(problem)
    assert (shape(model), model.risks.count) == (size, risks)
    assert (np.count_nonzero(model.risks.epigraph >= 0), model.risk.coupling_rows) == (
        heads,
        coupling,
    )
