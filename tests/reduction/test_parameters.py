"""Back-tests: each re-solve is right, and warm."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_persp
from tests.support import assert_matches_clarabel, clarabel, long_only, market, solve, stats

N = 40


def back_test(specific=0.0):
    mean, root = market(N, 60)
    values = {
        "mean": mean,
        "omega": 2.0,
        "cap": np.full(N, 0.1),
        "L": root,
        "previous": np.full(N, 1 / N),
        "budget": 1.0,
    }
    p = {
        name: cp.Parameter(np.shape(value), value=value, nonneg=name == "omega")
        for name, value in values.items()
    }
    x = cp.Variable(N)
    risk = cp.norm(cp.hstack([p["L"] @ x, specific * x]) if specific else p["L"] @ x)
    objective = p["mean"] @ x - p["omega"] * risk - 1e-4 * cp.norm1(x - p["previous"])
    return cp.Problem(cp.Maximize(objective), [*long_only(x, p["budget"]), x <= p["cap"]]), p


@pytest.mark.parametrize(
    ("engine", "specific", "finisher"),
    [
        ("simplex", 0, "simplex"),
        ("OSQP", 0, "OSQP"),
        ("newton", 0.02, "newton"),
        ("newton", 0, "simplex"),  # it needs a diagonal risk
    ],
)
@pytest.mark.parametrize("name", ["mean", "omega", "cap", "L", "previous", "budget"])
def test_re_solves(name, engine, specific, finisher):
    (problem, parameters), rng = back_test(specific), np.random.default_rng(0)
    solve(problem, qp_solver=engine, answered_by=[finisher])
    cold, moved = stats(problem).pivots, parameters[name]
    for _ in range(3):
        moved.value = moved.value * (1 + 0.03 * rng.standard_normal(moved.shape))
        assert_matches_clarabel(problem, qp_solver=engine, answered_by=[finisher])
        assert engine != "simplex" or stats(problem).pivots < cold / 3


def test_warm_start_false_starts_afresh(the_long_way):
    problem, _ = back_test()
    solve(problem)
    cold = stats(problem).pivots
    solve(problem)
    assert (stats(problem).pivots, stats(problem).qps) == (0, 1)
    solve(problem, warm_start=False)
    assert stats(problem).pivots == cold


def test_warm_start_false_passes_over_a_compiled_plan():
    problem, _ = back_test()
    solve(problem)
    cold = stats(problem).pivots
    solve(problem)
    assert (stats(problem).pivots, stats(problem).qp_solver) == (0, "interior")
    solve(problem, warm_start=False)
    assert stats(problem).pivots == cold > 0


def test_a_value_changed_in_place_is_noticed():
    problem, parameters = back_test()
    solve(problem)
    parameters["mean"].value[3] += 0.05
    assert_matches_clarabel(problem)


def test_re_solves_through_every_status():
    x, omega, floor = cp.Variable(2), cp.Parameter(nonneg=True), cp.Parameter()
    problem = cp.Problem(
        cp.Minimize(x[0] + omega * cp.norm(x)), [x[1] >= floor, x[1] + 0 * x[0] <= 2]
    )
    for omega.value, floor.value, expected in [
        (2, 1, np.sqrt(3)),
        (0.5, 1, -np.inf),
        (2, 3, np.inf),
        (0, 1, -np.inf),
        (2, -1, 0),
        (3, 2, 2 * np.sqrt(8)),
    ]:
        assert solve(problem) == pytest.approx(expected, abs=1e-9)


def test_a_solved_problem_can_be_copied_and_pickled():
    problem, _ = back_test()
    value = solve(problem)
    for twin in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert solve(twin) == pytest.approx(value, rel=1e-10)


@pytest.mark.parametrize("solver", ["OSQP", "CLARABEL"])
def test_algorithm_1_on_the_reformulation(solver):
    problem, parameters = back_test()
    expected, x = clarabel(problem), problem.variables()[0]
    family = cvxpy_persp.reformulate(problem)
    assert family.qp.is_dpp() and family.qp.is_qp()
    assert family.qp.parameters() == [family.t]
    for _ in range(15):
        family.qp.solve(solver=solver)
        family.t.value = np.linalg.norm(parameters["L"].value @ x.value)
    assert problem.objective.value == pytest.approx(expected, abs=1e-5)


def test_reformulate_needs_a_norm():
    x = cp.Variable(2)
    with pytest.raises(cp.SolverError, match="needs a norm"):
        cvxpy_persp.reformulate(cp.Problem(cp.Minimize(cp.sum_squares(x))))


@pytest.mark.parametrize("solver", ["OSQP", "CLARABEL"])
def test_the_reformulation_of_several_norms_has_a_vector_t(solver):
    mean, root = market()
    x, exposure = cp.Variable(12), cp.Variable(len(root))
    norms = cp.hstack([cp.norm(exposure), cp.norm(x - 0.1)])
    cost = np.array([2, 0.02]) @ norms + 0.05 * cp.sum_squares(x[:3]) + 1e-3 * cp.norm1(cp.diff(x))
    problem = cp.Problem(cp.Minimize(cost - mean @ x), [exposure == root @ x, *long_only(x)])
    expected, family = clarabel(problem), cvxpy_persp.reformulate(problem)
    assert family.qp.is_dpp() and family.qp.is_qp() and family.t.shape == (2,)
    for _ in range(20):
        family.qp.solve(solver=solver)
        family.t.value = norms.value
    assert problem.objective.value == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("threshold", [lambda p: p, lambda p: 3 * p + 0.1, lambda p: (p + p) / 4])
def test_a_parameter_inside_an_atoms_data(threshold):
    x, p, target = cp.Variable(3), cp.Parameter(nonneg=True), np.array([3.0, -1, 0.2])
    try:
        fit, floor = cp.huber(x - target, threshold(p)), cp.huber(2.0, threshold(p))
    except ValueError:
        pytest.skip("this CVXPY takes no expression as a threshold")
    problem = cp.Problem(cp.Minimize(cp.sum(fit) + cp.sum_squares(x)), [x[1] >= floor])
    for p.value in (0.5, 0.1, 2.0):
        m = threshold(p.value)
        cost = cp.sum(cp.huber(x - target, m)) + cp.sum_squares(x)
        expected = clarabel(cp.Problem(cp.Minimize(cost), [x[1] >= cp.huber(2.0, m).value]))
        assert solve(problem) == pytest.approx(expected)
