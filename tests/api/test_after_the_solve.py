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


def test_a_relaxation_through_solver_is_refused_since_cvxpy_would_round_it():
    x = cp.Variable(2, integer=True, nonneg=True)
    problem = cp.Problem(cp.Maximize(2 * x[0] + x[1]), [cp.sum(x) <= 2.7])
    with pytest.raises(cp.SolverError, match="relax=True needs"):
        problem.solve(solver=SOLVER, relax=True)
    assert solve(problem, relax=True) == pytest.approx(5.4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("risk", [0, 1])
@pytest.mark.parametrize(("budget", "short"), [(1e7, 1), (1e7, 5), (1e9, 100), (1e9, 1000)])
def test_a_small_move_of_a_large_limit(budget, short, risk):
    x = cp.Variable(2, nonneg=True)
    cap = cp.sum(x) <= budget
    gain = x[0] - cp.norm(x) / 2 if risk else x[0]
    problem = cp.Problem(cp.Maximize(gain), [cap, cp.sum(x) >= budget + short])
    assert repair(problem, [cap])[0] == pytest.approx(short, rel=1e-3)
    assert x.value[0] == pytest.approx(budget + short, rel=1e-6)


@pytest.mark.parametrize("risk", [0, 1])
def test_a_large_entry_lends_no_margin_to_a_small_one(risk):
    x, n = cp.Variable(), cp.Variable()
    caps, floor = cp.hstack([x, n]) <= np.array([1e7, 3]), n >= 6
    gain = n - cp.square(n) / 100 if risk else n
    first, second = repair(cp.Problem(cp.Maximize(gain), [caps, floor, x >= 2e7]), [caps, floor])
    assert first[1] == 0 and (first[0], second) == pytest.approx((1e7, 3), rel=1e-6)


@pytest.mark.parametrize("integer", [False, True])
def test_a_repair_of_a_limit_with_no_least_value(integer):
    x = cp.Variable(3, integer=integer)
    wait, budget = cp.sum(cp.inv_pos(x)) <= 1, cp.sum(x) <= 6
    moves = repair(cp.Problem(cp.Minimize(cp.sum(x)), [wait, budget]), [wait, budget])
    assert moves == pytest.approx([0, 3], abs=1e-5)


def test_domains_are_taken_as_given():
    x = cp.Variable(name="x")
    cap, idle, root = x <= -1, x >= -5, cp.sqrt(x) >= 1
    problem = cp.Problem(cp.Maximize(cp.log(x)), [idle, cap])
    assert [own.id for own in conflict(problem)] == [cap.id]
    solve(problem)
    assert "constraints[1]" in explain(problem)
    with pytest.raises(cp.SolverError, match="no point in the listed ones' domain"):
        repair(cp.Problem(cp.Minimize(x), [cap, root]), [root])


@pytest.mark.parametrize("seed", range(4))
def test_explain_lists_a_limit_whose_terms_cancel(seed):
    (mean, root), w = market(6, seed=seed), cp.Variable(6)
    neutral, caps = ((mean - mean.mean()) @ w <= 0).set_label("neutral"), w <= [1e8] * 5 + [5]
    solve(
        problem := cp.Problem(
            cp.Maximize(mean @ w - cp.norm(root @ w)), [neutral, cp.sum(w) == 1, caps]
        )
    )
    text = explain(problem)
    assert neutral.dual_value > 0 and '"neutral"' in text and "constraints[2]" not in text


def test_explain_calls_only_a_bare_risk_the_risk():
    x = cp.Variable(2)
    solve(problem := cp.Problem(cp.Minimize(0), [cp.norm(x) + 5 <= 6, x >= 1]))
    assert "give way by 0.41421, to 6.4142" in explain(problem)


@pytest.mark.filterwarnings("error")
def test_asking_for_many_alternatives_takes_no_time_from_the_first():
    z = cp.Variable(2, boolean=True)
    found = alternatives(cp.Problem(cp.Maximize(z[0] + 2 * z[1])), 10**6, time_limit=100)
    assert list(found.value) == [3, 2, 1, 0] and (found.status == cp.OPTIMAL).all()
