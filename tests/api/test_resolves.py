"""From its second solve on, a small model goes from its Parameters to its answer in one kernel."""

import gc
import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.parametric import Parametric
from cvxpy_persp import solve_batch
from cvxpy_persp.api.session import sessions
from cvxpy_persp.reduction import constants
from cvxpy_persp.solver.dispatch import Solver
from tests.support import clarabel, duals_of, long_only, market, solve, stats


def is_compiled(problem):
    return sessions[problem].is_compiled_answer


def disagreements(seed, days=8):
    """With a fresh solve, which goes the long way. Also returns the days that were compiled."""
    model, found, compiled = Parametric(seed), [], 0
    problem = model.problem
    for day in range(days):
        model.next_day(may_be_odd=True)
        fresh = cp.Problem(problem.objective, problem.constraints)
        expected, value = solve(fresh), solve(problem)
        compiled += is_compiled(problem)
        is_same = value == pytest.approx(expected, rel=2e-6, abs=1e-7)
        if fresh.status == problem.status == cp.OPTIMAL:
            is_same &= all(np.max(c.violation()) < 1e-6 for c in problem.constraints)
        if not is_same or (fresh.status == cp.INFEASIBLE) != (problem.status == cp.INFEASIBLE):
            found.append((seed, day, problem.status, value, fresh.status, expected))
    return found, compiled


@pytest.mark.filterwarnings("ignore:cvxpy-persp. the solution may be inaccurate")
def test_runs_of_values_agree_with_fresh_solves():
    found, compiled = zip(*map(disagreements, range(60)), strict=True)
    assert not [one for own in found for one in own]
    assert sum(compiled) > 0.6 * 60 * 8


def test_values_and_duals_agree_with_clarabel():
    for seed in range(25):
        model = Parametric(seed)
        solve(model.problem)
        model.next_day()
        expected, duals = clarabel(model.problem), duals_of(model.problem)
        assert solve(model.problem) == pytest.approx(expected, rel=1e-6, abs=1e-7)
        if np.isfinite(expected):
            np.testing.assert_allclose(duals_of(model.problem), duals, atol=1e-3, rtol=1e-3)


def forecasts(n=10):
    (mean, root), x = market(n), cp.Variable(n)
    forecast, omega = cp.Parameter(n, value=mean), cp.Parameter(value=0.5)
    problem = cp.Problem(cp.Maximize(forecast @ x - omega * cp.norm(root @ x)), long_only(x))
    solve(problem)
    solve(problem)
    assert is_compiled(problem)
    return problem, x, forecast, omega


def test_an_answer_is_on_its_face_with_exact_zeros():
    problem, x, *_ = forecasts()
    zeros = x.value == 0
    solve(problem, qp_solver="simplex")
    assert zeros.any() and np.array_equal(zeros, x.value == 0)


def test_statistics_have_the_risks_of_their_own_day_and_pickle():
    problem, x, forecast, _ = forecasts()
    kept, risk = stats(problem), np.linalg.norm(market(10)[1] @ x.value)
    forecast.value = -forecast.value
    solve(problem)
    assert pickle.loads(pickle.dumps(kept)).t == kept.risks[0] == pytest.approx(risk)


@pytest.mark.parametrize(
    ("value", "message"), [(-1.0, "not convex"), (np.inf, "infinite"), (None, "no value")]
)
def test_a_bad_value_gets_the_long_ways_message(value, message):
    problem, _, _, omega = forecasts()
    expected = problem.value
    omega.save_value(value)  # older CVXPYs refuse to assign infinity
    with pytest.raises((cp.SolverError, cp.error.ParameterError), match=message):
        solve(problem)
    omega.value = 0.5
    assert solve(problem) == pytest.approx(expected)


def test_a_wrong_number_in_the_engine_does_not_pass_the_check():
    problem, *_ = forecasts()
    own = sessions[problem].compiled.plan
    own.search.it.factor.matrix[:] *= 1.01
    expected = problem.value
    assert solve(problem) == pytest.approx(expected, rel=1e-9)
    assert not is_compiled(problem)


def test_memory_is_flat():
    problem, _, forecast, _ = forecasts(4)
    values = np.random.default_rng(0).normal(0.01, 0.01, (2000, 4))

    def run(count):
        for forecast.value in values[:count]:
            problem.solve(method="perspective")
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before, after = run(2000), run(2000)
    finally:
        tracemalloc.stop()
    assert after - before < 20 * len(values)  # NumPy's own caches fill slowly; a float has 24 bytes


def test_a_covariance_in_mixed_units():
    x, Q = cp.Variable(3), cp.Parameter((3, 3), PSD=True, value=np.diag([1e12, 1, 1e-3]))
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, Q) - [1, 2, 3] @ x), [x <= 1e4])
    assert [solve(problem), solve(problem)] == pytest.approx([-2251, -2251])


def test_a_singular_covariance_does_not_bound_risk_parity():
    n, rng = 20, np.random.default_rng(0)
    x, q = cp.Variable(n), cp.Parameter((n, n), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, q) / 2 - cp.sum(cp.log(x)) / n))
    days = [np.cov(rng.normal(size=(length, n)).T) for length in (60, 60, 5, 5, 5, 5)]
    expected = [cp.OPTIMAL] * 2 + [cp.UNBOUNDED] * 4
    for q.value, status in zip(days, expected, strict=True):
        solve(problem)
        assert problem.status == status
    assert solve_batch(problem, {q: days}).status.tolist() == expected


def test_statistics_outlive_an_array_that_is_filled_again():
    x, point, buffer = cp.Variable(2), cp.Parameter(2), np.zeros(2)
    problem, kept = cp.Problem(cp.Minimize(cp.norm(x)), [x >= point]), []
    for size in (1, 2, 3):
        buffer[:] = 3 * size, 4 * size
        point.value = buffer
        solve(problem)
        kept.append(stats(problem))
    assert is_compiled(problem)
    assert [own.t for own in kept] == pytest.approx([5, 10, 15])


def test_a_running_total_of_data_is_still_data():
    x, steps = cp.Variable(100), cp.Parameter(100, value=np.ones(100))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - cp.cumsum(steps) @ x))
    solve(problem)
    solve(problem)
    assert is_compiled(problem)
    np.testing.assert_allclose(x.value, np.arange(1, 101))


def test_a_recurrence_in_a_parameter_is_evaluated_once_for_each_step(monkeypatch):
    x, rate, calls = cp.Variable(), cp.Parameter(value=0.01), []
    growth, evaluate = 1 + rate, constants.evaluate
    for _ in range(10):
        growth = growth + rate * growth
    problem = cp.Problem(cp.Minimize(cp.square(x - cp.log(growth))))
    solve(problem)
    monkeypatch.setattr(constants, "evaluate", lambda *own: calls.append(1) or evaluate(*own))
    solve(problem)
    assert is_compiled(problem)
    assert x.value == pytest.approx(11 * np.log(1.01))
    assert len(calls) < 100


def test_reading_the_statistics_solves_nothing(monkeypatch):
    for seed in range(40):
        model = Parametric(seed)
        for _ in range(2):
            model.next_day()
            solve(model.problem)
        kept = stats(model.problem)
        solve(fresh := cp.Problem(model.problem.objective, model.problem.constraints))
        with monkeypatch.context() as patch:
            patch.delattr(Solver, "solve")
            assert kept.risks == pytest.approx(stats(fresh).risks, rel=2e-3, abs=1e-6, nan_ok=True)
