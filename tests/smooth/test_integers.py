import itertools

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import fuzz
from benchmarks.gallery.fieldwork import sparse_logistic
from cvxpy_persp.solver import units
from tests.frozen import frozen
from tests.smooth.test_models import COSTS, N
from tests.support import clarabel, long_only, market, solve, stats


def few(cost, support=None):
    (mean, root), x, held = market(N), cp.Variable(N), cp.Variable(N, boolean=True)
    objective = cp.Maximize(30 * mean @ x - 5 * cp.norm(root @ x) - COSTS[cost](x))
    rows = [x <= held, cp.sum(held) <= 2] if support is None else [x <= np.isin(range(N), support)]
    return cp.Problem(objective, long_only(x) + rows)


@pytest.mark.parametrize("cost", ["log of rows", "exp", "entr", "logistic", "power of pos"])
def test_few_holdings_agree_with_enumeration(cost):
    expected = max(clarabel(few(cost, pair)) for pair in itertools.combinations(range(N), 2))
    problem = few(cost)
    assert solve(problem, mip_gap=0) == pytest.approx(expected, abs=2e-5)
    assert problem.status == cp.OPTIMAL and stats(problem).gap < 1e-6
    assert problem.objective.value == pytest.approx(problem.value)


def test_a_logarithm_of_a_name_that_must_be_dropped():
    problem = few("log")
    solve(problem)
    assert problem.status == cp.INFEASIBLE


def test_general_integers_stay_inside_the_domain():
    n, price = cp.Variable(3, integer=True), np.array([3, 5, 20])
    problem = cp.Problem(cp.Maximize([1, 2, 0.01] @ cp.log(n)), [price @ n <= 60])
    points = (p for p in itertools.product(range(1, 21), repeat=3) if price @ p <= 60)
    assert solve(problem) == pytest.approx(max([1, 2, 0.01] @ np.log(p) for p in points))


def test_unbounded_and_infeasible():
    x, n = cp.Variable(), cp.Variable(integer=True)
    for rows, status in (([n >= 1], cp.UNBOUNDED), ([2 * n == 1], cp.INFEASIBLE)):
        problem = cp.Problem(cp.Maximize(cp.log(x + n)), rows)
        solve(problem)
        assert problem.status == status


def test_a_limit_leaves_a_point_and_a_bound():
    expected, problem = solve(sparse_logistic(0), mip_gap=0), sparse_logistic(0)
    value = solve(problem, callback=lambda now: now.value < np.inf)
    assert problem.status == cp.USER_LIMIT
    assert value + 1e-9 >= expected >= stats(problem).bound > -np.inf


def test_a_slice_of_the_fuzzer():
    outcomes = {seed: fuzz.judge(fuzz.build("smooth", seed)) for seed in range(15, 165)}
    assert not {seed: o.detail for seed, o in outcomes.items() if o.detail}
    assert {o.kind for o in outcomes.values()} >= set(fuzz.RIGHT)


@pytest.mark.parametrize("seed", [331, 334, 483, 555, 652, 669, 712, 715, 1317, 1772, 1798])
def test_seeds_that_exposed_faults(seed):
    assert fuzz.judge(frozen("smooth", seed)).kind == cp.OPTIMAL


@pytest.mark.parametrize("seed", [11009554, 11010540])
def test_a_term_that_hardly_varies_keeps_its_value_in_the_bound(seed):
    assert fuzz.judge(frozen("smooth", seed)).kind == cp.OPTIMAL


@pytest.mark.parametrize("seed", [13009779, 13017178, 13017246])
def test_probing_leaves_no_coefficient_of_rounding_size(seed):
    assert fuzz.judge(frozen("smooth", seed)).kind == cp.OPTIMAL


def test_a_constant_widens_no_search_s_tolerance():
    assert fuzz.judge(frozen("smooth", 13020091)).kind == cp.OPTIMAL


def test_a_search_in_units_that_dwarf_its_point_is_run_again(monkeypatch):
    monkeypatch.setattr(units, "_LONGEST_CHAIN", 1)  # the gate then sets the holdings' unit
    assert fuzz.judge(frozen("smooth", 13016284)).kind == cp.OPTIMAL


@pytest.mark.parametrize("seed", [11006831, 11011018, 13016284])
def test_a_gate_that_a_row_holds_open_sets_no_units(seed):
    assert fuzz.judge(frozen("smooth", seed)).kind == cp.OPTIMAL


@pytest.mark.filterwarnings("ignore:.*inaccurate")
@pytest.mark.parametrize("guard", [1e-9, 1e-15, 1e-30])
def test_a_guard_keeps_a_logarithm_defined_where_its_variable_is_off(guard):
    x, z = cp.Variable(3, nonneg=True), cp.Variable(3, boolean=True)
    utility = cp.Maximize([1, 2, 0.5] @ cp.log(x + guard))
    value = solve(cp.Problem(utility, [x <= z, cp.sum(x) <= 1, cp.sum(z) <= 2]))
    assert value == pytest.approx([1, 2, 0.5] @ np.log([1 / 3, 2 / 3, guard]), rel=1e-6)


def test_whole_numbers_that_leave_some_logarithm_at_zero_are_infeasible():
    x, k = cp.Variable(3), cp.Variable(3, integer=True)
    for argument in (0.5 * k, x):
        problem = cp.Problem(cp.Maximize(cp.sum(cp.log(argument))), [cp.sum(k) <= 2, x <= 0.5 * k])
        assert solve(problem) == -np.inf and problem.status == cp.INFEASIBLE


def test_rows_of_costless_binaries_that_switch_nothing():
    x, z, k = cp.Variable(3), cp.Variable(4, boolean=True), cp.Variable(integer=True)
    A = np.random.default_rng(0).normal(size=(8, 3))

    def cost(k):
        return cp.Minimize(cp.sum(cp.logistic(A @ x + k)) + cp.sum_squares(x) + cp.square(k - 0.4))

    rows = [cp.sum(z[:3]) == 1, cp.sum(z[1:]) == 1, z[0] + z[1] + z[3] == 2]
    best = min(cp.Problem(cost(whole)).solve(solver=cp.CLARABEL) for whole in range(-4, 3))
    assert cp.Problem(cost(k), rows).solve(method="perspective") == pytest.approx(best, rel=1e-6)
    assert list(z.value) == [1, 0, 0, 1]
