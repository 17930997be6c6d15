"""`conflict`, and `explain` after an infeasible or unbounded solve."""

import re

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp import conflict, explain
from cvxpy_persp.solver import infeasibility
from tests.support import clarabel, market, solve


def is_feasible(constraints, solver="CLARABEL"):
    problem = cp.Problem(cp.Minimize(0), constraints)
    problem.solve(solver=solver)
    return problem.status.startswith(cp.OPTIMAL)


def assert_irreducible(constraints, solver="CLARABEL"):
    found = conflict(cp.Problem(cp.Minimize(0), constraints))
    assert (not found) == is_feasible(constraints, solver)
    assert {id(c) for c in found} <= {id(c) for c in constraints}
    assert not (found and is_feasible(found, solver))
    for k in range(len(found)):
        assert is_feasible(found[:k] + found[k + 1 :], solver)


def random_constraints(rng, x, kinds):
    n = x.size
    makers = [
        lambda: rng.normal(size=n) @ x <= rng.normal(),
        lambda: rng.normal(size=(3, n)) @ x >= rng.normal(size=3) - 1,
        lambda: rng.normal(size=n) @ x == rng.normal(),
        lambda: x <= rng.uniform(-0.5, 2, n),
        lambda: x[rng.integers(n)] >= rng.normal(),
        lambda: cp.abs(x - rng.normal(size=n)) <= rng.uniform(1, 3),
        lambda: cp.norm1(x - rng.normal(size=n)) <= n * rng.random(),
        lambda: cp.norm(rng.normal(size=(3, n)) @ x + 1) <= 2 * rng.random(),
        lambda: cp.sum_squares(x - rng.normal(size=n)) <= n * rng.random(),
        lambda: cp.SOC(x[0] + rng.normal(), x[1:]),
        lambda: cp.inv_pos(x[1]) <= rng.uniform(0.5, 5),
    ]
    return [makers[k]() for k in rng.integers(kinds, size=rng.integers(3, 10))]


@pytest.mark.parametrize("seed", range(40))
def test_each_set_is_infeasible_and_has_no_spare_member(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr("cvxpy_persp.api.conflict._FEW", 0)  # so that re-solves are warm
    rng = np.random.default_rng(seed)
    x = cp.Variable(int(rng.integers(2, 6)), nonneg=bool(seed % 3 == 0))
    assert_irreducible(random_constraints(rng, x, kinds=11))


@pytest.mark.parametrize("seed", range(10))
def test_with_whole_numbers(seed):
    rng = np.random.default_rng(seed)
    x = cp.Variable(3, integer=True, bounds=[-4, 4])
    assert_irreducible(random_constraints(rng, x, kinds=7), solver="HIGHS")


def test_a_conflict_among_many_constraints_takes_few_solves(monkeypatch):
    rng, x = np.random.default_rng(0), cp.Variable(300, nonneg=True)
    caps = [cp.sum(x[rng.choice(300, 10, replace=False)]) <= 0.1 for _ in range(150)]
    planted = [cp.sum(x) == 1, cp.sum(x[:150]) >= 0.6, cp.sum(x[150:]) >= 0.5]
    solves, original = [], infeasibility.solve
    monkeypatch.setattr(infeasibility, "solve", lambda *a: solves.append(a) or original(*a))
    found = conflict(cp.Problem(cp.Minimize(cp.norm(x)), caps[:70] + planted + caps[70:]))
    assert list(map(id, found)) == list(map(id, planted)) and len(solves) <= 10


def test_a_conflict_that_needs_every_cap_is_confirmed_by_re_solves(monkeypatch):
    x = cp.Variable(120, nonneg=True)
    constraints = [cp.sum(x) == 1, *(x[k] + x[k + 60] <= 0.016 for k in range(60)), x <= 0.5]
    cold, original = [], infeasibility.solve
    monkeypatch.setattr(infeasibility, "solve", lambda *a: cold.append(a) or original(*a))
    found = conflict(cp.Problem(cp.Minimize(cp.norm(x)), constraints))
    assert list(map(id, found)) == list(map(id, constraints[:-1])) and len(cold) <= 5


def test_the_problem_is_left_alone():
    x, cap = cp.Variable(3), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.norm(x)), [cp.sum(x) == 1, x <= cap])
    solve(problem)
    assert conflict(problem) == []
    cap.value = 0.2
    assert len(conflict(problem)) == 2
    assert problem.status == cp.OPTIMAL and x.value == pytest.approx(1 / 3)


def test_attributes_that_leave_no_point_are_an_error_and_not_an_empty_list():
    x = cp.Variable(integer=True, bounds=[0.2, 0.8])
    with pytest.raises(cp.SolverError, match="own bounds"):
        conflict(cp.Problem(cp.Minimize(x), [x <= 5]))


def test_explain_gives_the_least_risk():
    mean, factor = market()
    x = cp.Variable(12, nonneg=True, name="x")
    rows = [cp.sum(x) == 1, x <= 0.15]
    problem = cp.Problem(cp.Maximize(mean @ x), [*rows, cp.norm(factor @ x) <= 0.001])
    assert "Infeasible" not in explain(problem)
    solve(problem)
    text = explain(problem)
    assert "constraints[0]" in text and "constraints[2]" in text and "constraints[1]" not in text
    least = float(re.search(r"the least risk is (\S+)", text)[1])
    assert least == pytest.approx(
        clarabel(cp.Problem(cp.Minimize(cp.norm(factor @ x)), rows)), 1e-5
    )


def test_explain_names_the_rows_that_matter():
    x = cp.Variable((3, 4), name="x")
    problem = cp.Problem(cp.Minimize(cp.norm(x, "fro")), [x <= 1, x[0, 2] + x[2, 1] >= 3, x >= -9])
    solve(problem)
    assert "constraints[0]  `x <= 1`, at [2, 1], [0, 2]\n" in explain(problem)


@pytest.mark.parametrize("penalty", [cp.sum_squares, cp.norm, lambda u: cp.sum(cp.huber(u))])
def test_explain_names_the_variables_that_run_away(penalty):
    x, y, idle = cp.Variable(4, name="x"), cp.Variable(name="y"), cp.Variable(name="idle")
    objective = cp.Maximize(x[3] + 0.1 * x[0] - penalty(x[:3] - 1))
    problem = cp.Problem(objective, [x[3] + y <= 2, idle >= 3])
    solve(problem)
    assert explain(problem).endswith("without end as\n  `x` rises at [3]\n  `y` falls")
