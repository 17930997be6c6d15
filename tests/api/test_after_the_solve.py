"""Prices with integers, relaxations, repairs and next-best points."""

import itertools
import re

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.gallery import fieldwork
from cvxpy_persp import SOLVER, alternatives, conflict, derivative, explain, repair
from cvxpy_persp.integer.parallel.threads import Threads
from tests.support import clarabel, duals_of, market, needs_data, solve, stats


def few(held=None, count=3, most=0.012, seed=0, n=6):
    (mean, root), w = market(n, seed=seed), cp.Variable(n, nonneg=True, name="w")
    held = cp.Variable(n, boolean=True, name="held") if held is None else held
    rows = [cp.sum(w) == 1, w <= 0.6 * held, w >= 0.1 * held, cp.norm(root @ (w - 1 / n)) <= most]
    rows += [cp.sum(held) <= count] if isinstance(held, cp.Variable) else []
    return cp.Problem(cp.Maximize(mean @ w), rows)


def test_duals_are_those_with_the_integers_fixed():
    problem = few(most=0.014)
    solve(problem, mip_gap=0)
    clarabel(fixed := few(problem.var_dict["held"].value, most=0.014))
    for k in (0, 3):
        assert problem.constraints[k].dual_value == pytest.approx(
            fixed.constraints[k].dual_value, rel=1e-4
        )
    assert problem.constraints[3].dual_value > 0 == problem.constraints[4].dual_value
    price = problem.constraints[3].dual_value
    text = explain(problem)
    assert f": price {price:.6g}" in text and "constraints[4]  `sum(held) <= 3`: no price" in text
    problem.solve(solver=SOLVER, mip_gap=0)
    assert problem.constraints[3].dual_value == pytest.approx(price, rel=1e-4)


def test_explain_lists_only_what_binds_and_only_for_the_present_values():
    x, cap = cp.Variable(3, name="x"), cp.Parameter(value=0.5)
    rows = [(x <= cap).set_label("caps"), (cp.sum(x) <= 9).set_label("slack")]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [0, 1, 3])), rows)
    solve(problem)
    assert explain(problem).endswith('"caps", at [1], [2]: prices up to 5, at [2]')
    cap.value = 7
    assert "bind" not in explain(problem)


def test_a_relaxation_between_two_searches():
    problem, twin = (
        few(most=(most := cp.Parameter(value=0.014))),
        few(cp.Variable(6, bounds=[0, 1]), most=0.014),
    )
    whole = solve(problem)
    for _ in range(3):
        assert solve(problem, relax=True) == pytest.approx(clarabel(twin), rel=1e-6)
    assert stats(problem).nodes == 0 and (problem.var_dict["held"].value % 1).any()
    most.delta = 1.0
    derivative(problem)
    gain = market(6)[0] @ problem.var_dict["w"].delta
    assert gain == pytest.approx(problem.constraints[3].dual_value, rel=1e-6, abs=1e-9)
    assert solve(problem) == solve(problem) == pytest.approx(whole)
    with pytest.raises(ValueError, match="relax must be"):
        solve(problem, relax="yes")


def test_the_log_shows_what_the_hull_gains(capsys):
    (mean, _), w, held = market(30), cp.Variable(30, nonneg=True), cp.Variable(30, boolean=True)
    rows = [cp.sum(w) == 1, w <= held, cp.sum(held) <= 4]
    problem = cp.Problem(cp.Maximize(mean @ w - 0.1 * cp.sum_squares(w)), rows)
    value = solve(problem, verbose=True)
    plain, hull = map(
        float, re.search(r"Root: (\S+) with .*, (\S+) with", capsys.readouterr().out).groups()
    )
    assert plain == pytest.approx(solve(problem, relax=True), rel=1e-6)
    assert abs(hull - value) < 0.01 * (plain - value)


def test_a_repair_is_lexicographic():
    x = cp.Variable((2, 2), nonneg=True)
    total, caps, corner = cp.sum(x) == 10, x <= np.array([[1, 2], [3, 1]]), x[0, 1] >= 4
    problem = cp.Problem(cp.Maximize(x[1, 0]), [total, caps, corner])
    solve(problem)
    duals = duals_of(problem)
    moved = repair(problem, [caps, total])
    np.testing.assert_allclose(moved[0], [[0, 2], [0, 0]], atol=1e-5)
    assert moved[1].shape == () and moved[1] == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(x.value, [[1, 4], [3, 1]], atol=1e-5)
    moved = repair(problem, [total, caps])
    assert moved[0] == 0 and moved[1].sum() == pytest.approx(3, abs=1e-5)
    assert x.value[1, 0] == pytest.approx(4, abs=1e-5)  # the objective says which cap moves
    assert problem.status == cp.INFEASIBLE and (duals_of(problem) == duals).all()


def test_a_feasible_model_needs_no_repair():
    problem = few(most=0.02)
    assert repair(problem, problem.constraints[3:]) == [0, 0]
    assert problem.objective.value == pytest.approx(solve(few(most=0.02)), rel=2e-4)


def test_a_repair_that_cannot_help_or_is_asked_wrongly():
    x = cp.Variable(name="x", value=7.0)
    rows = [(x >= 2).set_label("floor"), (x <= 1).set_label("cap"), x <= 5]
    problem = cp.Problem(cp.Minimize(x), rows)
    with pytest.raises(
        cp.SolverError, match=r'conflict: constraints\[0\] "floor", constraints\[1\] "cap"'
    ):
        repair(problem, rows[2:])
    for wrong, message in (([x <= 1], "not one of"), (rows[0], "a list"), (rows[:1] * 2, "twice")):
        with pytest.raises(ValueError, match=message):
            repair(problem, wrong)
    with pytest.raises(ValueError, match="unknown option"):
        repair(problem, rows, timelimit=1)
    assert x.value == 7 and problem.status is None


@needs_data
@pytest.mark.parametrize("n", [60, 450])
def test_an_infeasible_mandate(n):
    problem = fieldwork.mandate(0, n)
    *others, tracking = problem.constraints
    least = solve(cp.Problem(cp.Minimize(tracking.args[0]), others))
    solve(problem)
    assert {"count", "tracking"} <= {own.label for own in conflict(problem)}
    assert repair(problem, [tracking])[0] + 0.7 == pytest.approx(least, rel=2e-4)
    assert tracking.args[0].value == pytest.approx(least, rel=2e-4)


def test_explain_says_how_far_each_rule_would_have_to_move():
    problem = few(count=2)
    solve(problem)
    fewest = next(k for k in range(2, 7) if solve(few(count=k)) > -np.inf)
    least = solve(
        cp.Problem(
            cp.Minimize(problem.constraints[3].args[0]),
            [*problem.constraints[:3], problem.constraints[4]],
        )
    )
    text = explain(problem)
    assert f"give way by {fewest - 2}, to {fewest}" in text
    assert float(re.search(r"least risk is (\S+)", text)[1]) == pytest.approx(least, rel=2e-4)


def test_a_conflict_at_its_time_limit_may_have_spare_members():
    problem = few(count=2)
    with pytest.raises(cp.SolverError, match="time ran out"):
        conflict(problem, time_limit=0)
    solve(problem)
    with pytest.warns(UserWarning, match="may be spare"):
        assert len(conflict(problem, time_limit=0)) == len(problem.constraints)


@settings(max_examples=12)
@given(st.integers(0, 1000), st.integers(1, 4))
def test_alternatives_agree_with_enumeration(seed, differ):
    rng = np.random.default_rng(seed)
    prize, A, z = rng.normal(1, 1, 6), rng.normal(size=(3, 6)), cp.Variable(6, boolean=True)
    problem = cp.Problem(cp.Maximize(prize @ z - cp.norm(A @ z)), [cp.sum(z) <= 3])
    points = np.array([p for p in itertools.product([0, 1], repeat=6) if sum(p) <= 3])
    expected = []
    for point in points[np.argsort(np.linalg.norm(points @ A.T, axis=1) - points @ prize)]:
        if all(np.abs(point - earlier).sum() >= differ for earlier in expected):
            expected.append(point)
    found = alternatives(problem, 6, differ, mip_gap=0)
    np.testing.assert_array_equal(found[z], expected[:6])
    assert (found.status == cp.OPTIMAL).all() and found.bound == pytest.approx(
        found.value, abs=1e-6
    )
    assert z.value is None and problem.status is None and len(problem.constraints) == 1


def test_alternatives_that_are_asked_wrongly_or_have_no_point():
    for arguments in ((0,), (2, 0), (1.5,)):
        with pytest.raises(ValueError, match="positive whole number"):
            alternatives(few(), *arguments)
    with pytest.raises(ValueError, match="has none"):
        alternatives(few(np.ones(6)), 2)
    assert len(alternatives(few(count=2), 3)) == 0


def test_ctrl_c_keeps_the_alternatives_so_far(monkeypatch):
    def step(pool, nodes):
        if len(pools := seen.setdefault("pools", set()) | {pool}) > 2:
            raise KeyboardInterrupt
        seen["pools"] = pools
        return original(pool, nodes)

    original, seen = Threads.step, {}
    monkeypatch.setattr(Threads, "step", step)
    with pytest.warns(UserWarning, match="interrupted"):
        assert 2 <= len(alternatives(few(most=0.03), 10)) <= 3
