"""Logarithms, exponentials and general powers, beside Clarabel and closed forms."""

import contextlib

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import fuzz
from benchmarks.gallery import LOGS
from cvxpy_persp import conflict, explain, frontier, reformulate
from cvxpy_persp.core import smooth
from cvxpy_persp.engines import selection
from cvxpy_persp.engines.newton import engine as newton
from tests.frozen import frozen
from tests.support import assert_matches_clarabel, clarabel, long_only, market, solve, stats

N = 6
RNG = np.random.default_rng(0)
A, WEIGHTS, PRIOR = RNG.normal(0, 0.5, (9, N)), RNG.uniform(0.2, 1, N), RNG.dirichlet(np.ones(N))
COSTS = {
    "log": lambda x: -WEIGHTS @ cp.log(x),
    "log of rows": lambda x: -cp.sum(cp.log(2 + A @ x)),
    "log1p": lambda x: -cp.sum(cp.log1p(3 * x)),
    "log of a concave term": lambda x: -cp.log(3 - cp.norm(A @ x)),
    "exp": lambda x: cp.sum(cp.exp(A @ x)),
    "exp of a convex term": lambda x: cp.exp(cp.norm(A @ x)),
    "entr": lambda x: -cp.sum(cp.entr(x)),
    "rel_entr": lambda x: cp.sum(cp.rel_entr(x, PRIOR)),
    "rel_entr reversed": lambda x: cp.sum(cp.rel_entr(PRIOR, x)),
    "kl_div": lambda x: cp.sum(cp.kl_div(x, 0.3)),
    "kl_div reversed": lambda x: cp.sum(cp.kl_div(PRIOR, 2 * x)),
    "logistic": lambda x: cp.sum(cp.logistic(3 * A @ x)),
    "log_sum_exp": lambda x: cp.log_sum_exp(3 * A @ x),
    "log_sum_exp on an axis": lambda x: cp.sum(cp.log_sum_exp(A @ cp.diag(x), axis=0)),
    "power of abs": lambda x: cp.sum(cp.abs(x - PRIOR) ** (5 / 3)),
    "power of pos": lambda x: cp.sum(cp.pos(A @ x) ** 2.5),
    "even power": lambda x: 30 * cp.sum((x - PRIOR) ** 4),
    "power with a domain": lambda x: cp.sum((x - 0.05) ** 3),
    "3/2 power with a domain": lambda x: cp.sum((x + 0.05) ** 1.5),
    "root": lambda x: -WEIGHTS @ cp.sqrt(x),
    "inverse": lambda x: 0.1 * WEIGHTS @ cp.inv_pos(x),
}


def portfolio(cost, is_limited=False):
    (mean, root), x = market(N), cp.Variable(N)
    gain, term = 30 * mean @ x - 5 * cp.norm(root @ x), COSTS[cost](x)
    if not is_limited:
        return cp.Problem(cp.Maximize(gain - 0.2 * term), long_only(x))
    least = cp.Problem(cp.Minimize(term), long_only(x)).solve(solver="CLARABEL")
    return cp.Problem(cp.Maximize(gain), [*long_only(x), term <= least + 0.01])


@pytest.mark.filterwarnings("ignore:Power atom")
@pytest.mark.parametrize("engine", ["interior", "CLARABEL"])
@pytest.mark.parametrize("is_limited", [False, True])
@pytest.mark.parametrize("cost", COSTS)
def test_values_and_duals(cost, is_limited, engine):
    assert_matches_clarabel(portfolio(cost, is_limited), qp_solver=engine)


@pytest.mark.parametrize("function", range(7))
def test_the_table_is_consistent(function):
    q = {smooth.POWER: 1.7, smooth.ROOT: 0.3, smooth.INVERSE: -1.4}.get(function, 0.0)
    r, step = np.array([0.2, 1.0, 3.0]), 1e-6
    for f, derivative in ((smooth.value, smooth.slope), (smooth.slope, smooth.curvature)):
        difference = (f(function, q, r + step) - f(function, q, r - step)) / (2 * step)
        np.testing.assert_allclose(derivative(function, q, r), difference, rtol=1e-6)
    v = smooth.slope(function, q, r)
    np.testing.assert_allclose(smooth.argument(function, q, v), r)
    np.testing.assert_allclose(
        smooth.conjugate(function, q, v), v * r - smooth.value(function, q, r)
    )


@pytest.mark.parametrize("engine", ["newton", "interior"])
def test_risk_contributions_are_equal(engine):
    root, x = market(60, 30)[1], cp.Variable(60)
    variance = cp.sum_squares(root @ x) + 1e-4 * cp.sum_squares(x)
    solve(cp.Problem(cp.Minimize(variance / 2 - cp.sum(cp.log(x)) / 60)), qp_solver=engine)
    contributions = x.value * (root.T @ root @ x.value + 1e-4 * x.value)
    np.testing.assert_allclose(60 * contributions, 1, rtol=1e-10)


SEPARABLE = {
    "bounds as rows": lambda x: (-cp.sum(cp.entr(x)) + A[0] @ x, [cp.sum(x) == 1, 2 * x <= 0.36]),
    "inequalities": lambda x: (-WEIGHTS @ cp.log(x), [np.abs(A[:4]) @ x <= [1, 1, 1, 9]]),
    "water filling": lambda x: (-cp.sum(cp.log(WEIGHTS + x)), [cp.sum(x) == 1, x >= 0]),
    "repeated rows": lambda x: (cp.sum(cp.exp(2 * x - 1) - x), [A[[0, 0, 1]] @ x == 1]),
    "a square on one side": lambda x: (
        cp.sum_squares(cp.hstack([A[:2] @ x - 1, x - 2])) - cp.sum(cp.log(1 - x[:3])),
        [x[4] == 1],
    ),
}


@pytest.mark.parametrize("name", SEPARABLE)
def test_newtons_method(name):
    cost, rows = SEPARABLE[name](cp.Variable(N))
    problem = cp.Problem(cp.Minimize(cost), rows)
    assert_matches_clarabel(problem, duals=name != "repeated rows", qp_solver="newton")


def test_newtons_method_is_chosen_where_few_lines_couple_many_variables():
    assert "newton" in explain(LOGS["entropy_pooling"](0))


@pytest.mark.parametrize("name", LOGS)
def test_the_gallery_needs_no_other_solver(name):
    problem = LOGS[name](3)
    solve(problem)
    assert problem.status == cp.OPTIMAL and stats(problem).qp_solver in ("newton", "interior")
    assert problem.objective.value == pytest.approx(problem.value, rel=1e-9)


def test_an_exponential_cone_with_a_constant_middle_is_a_logarithm():
    x, logs = cp.Variable(N), cp.Variable(N)
    rows = [cp.ExpCone(3 * logs, np.full(N, 3), 3 * x), WEIGHTS @ logs >= 1]
    assert_matches_clarabel(cp.Problem(cp.Minimize(cp.norm(A @ x)), rows), qp_solver="interior")


def test_a_budget_of_zero_keeps_its_domain():
    x, budgets = cp.Variable(3), cp.Parameter(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x + 1) - budgets @ cp.log(x)))
    for budgets.value in ([4, 0, 12], [4, 4, 12], [0, 4, 12]):
        solve(problem)
        assert problem.status == cp.OPTIMAL and (x.value > 0).all()
        np.testing.assert_allclose(x.value, (np.sqrt(1 + 2 * budgets.value) - 1) / 2, atol=1e-7)


def test_an_entropy_may_be_held_at_zero():
    x = cp.Variable(4)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == 1, x[0] <= 0])
    assert solve(problem) == pytest.approx(np.log(3)) == problem.objective.value
    assert problem.status == cp.OPTIMAL


NO_OPTIMUM = {
    "outside the domain": (cp.INFEASIBLE, lambda x, y: (-cp.log(x), [x <= -1])),
    "on its open end": (cp.INFEASIBLE, lambda x, y: (-cp.log(x), [x + y <= 1, y >= 1])),
    "two domains": (cp.INFEASIBLE, lambda x, y: (-cp.log(x) - cp.entr(-1 - x), [])),
    "a limit": (cp.INFEASIBLE, lambda x, y: (x, [cp.log(x) + cp.log(y) >= 0.01, x + y <= 2])),
    "a ray": (cp.UNBOUNDED, lambda x, y: (cp.exp(x) + x, [])),
    "a logistic ray": (cp.UNBOUNDED, lambda x, y: (cp.logistic(x) - 1.1 * x, [])),
    "a logarithm": (cp.UNBOUNDED, lambda x, y: (-cp.log(x) + cp.square(x - y), [])),
    "a root under a limit": (cp.UNBOUNDED, lambda x, y: (-y, [y <= cp.sqrt(x)])),
    "a logarithm of one": (cp.UNBOUNDED, lambda x, y: (-cp.log(cp.log(x)), [])),
}


@pytest.mark.parametrize("name", NO_OPTIMUM)
def test_no_optimum(name):
    status, make = NO_OPTIMUM[name]
    cost, rows = make(x := cp.Variable(), cp.Variable())
    problem = cp.Problem(cp.Minimize(cost), rows)
    solve(problem)
    assert problem.status == status and x.value is None


def test_a_small_cost_bounds_a_logarithm():
    x = cp.Variable()
    assert solve(cp.Problem(cp.Maximize(cp.log(x) - 1e-9 * x))) == pytest.approx(np.log(1e9) - 1)


def test_feasibility_alone():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(0), [cp.sum(cp.log(x)) >= 0, cp.sum(x) <= 2.5])
    assert solve(problem) == 0 and x.value.prod() >= 1 - 1e-6


def test_conflict_and_explain():
    x = cp.Variable(3)
    rows = [x <= 5, cp.sum(cp.log(x)) >= 0, x[0] >= 0.1, cp.sum(x) <= 2]
    problem = cp.Problem(cp.Minimize(cp.norm(x)), rows)
    assert list(map(id, conflict(problem))) == [id(rows[1]), id(rows[3])]
    solve(problem)
    assert "log        3 from `log(" in explain(problem) and "constraints[3]" in explain(problem)


def test_what_needs_a_family_of_qps_says_so():
    x, w = cp.Variable(2), cp.Parameter(nonneg=True, value=1.0)
    problem = cp.Problem(cp.Minimize(w * cp.norm(x) - cp.sum(cp.log(x))))
    for call in (lambda: frontier(problem, w), lambda: reformulate(problem)):
        with pytest.raises(cp.SolverError, match="no family of QPs"):
            call()


def test_a_broken_engine_is_not_believed(monkeypatch):
    x = cp.Variable(N)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(x)) + A[0] @ x), [cp.sum(x) == 1])
    expected, right = clarabel(problem), newton._result

    def swapped(*arguments):
        result = right(*arguments)
        result.x[:2] = result.x[1::-1].copy()
        return result

    assert solve(problem, qp_solver="newton") == pytest.approx(expected)
    monkeypatch.setattr(newton, "_result", swapped)
    again = solve(problem, answered_by=["interior"], qp_solver="newton", warm_start=False)
    assert again == pytest.approx(expected)


def test_clarabel_goes_first_while_the_kernels_are_compiled(monkeypatch):
    monkeypatch.setattr(selection.parts, "is_at_hand", lambda _: False)
    monkeypatch.setattr(selection, "_NEGLIGIBLE_SECONDS", 0.0)
    problem = portfolio("exp")
    assert_matches_clarabel(problem)
    assert stats(problem).qp_solver == "CLARABEL"


def test_a_callback_stops_it():
    problem, seen = portfolio("exp"), []
    solve(problem, callback=lambda now: seen.append(now) or len(seen) == 6)
    assert problem.status == cp.USER_LIMIT and len(seen) == 6
    assert all(np.max(c.violation()) < 1e-6 for c in problem.constraints)


@pytest.mark.parametrize("big", [1e3, 1e11])
def test_a_big_m_beside_a_fourth_power_excuses_no_gap(big):
    w, worst, gate, price = cp.Variable(3), cp.Variable(), cp.Variable(), cp.Parameter()
    cost = cp.sum((w - np.array([0.4, 0.2, 0.4])) ** 4) + price * worst
    rows = [cp.sum(w) == 1, cp.norm(w) <= worst, gate == 1]
    problem = cp.Problem(cp.Minimize(cost), [*rows, w <= big * gate])
    for price.value in (0.4, 0.5, 0.6):  # the later ones are compiled re-solves
        assert solve(problem) == pytest.approx(clarabel(cp.Problem(cp.Minimize(cost), rows)), 1e-6)


@pytest.mark.parametrize("seed", [100033, 102579, 102636, 102639])
def test_the_size_of_a_high_power_excuses_no_error(seed):
    assert fuzz.judge(frozen("smooth", seed)).kind in fuzz.RIGHT


@pytest.mark.parametrize(
    "seed", [200754, 202117, 700404, 730246, 731744, 731959, 740641, 741903, 741922, 760538]
)
def test_variables_and_big_ms_that_are_shifted(seed):
    assert fuzz.judge(frozen("smooth", seed)).kind == cp.OPTIMAL


def test_a_large_epigraph_variable_excuses_no_violation_elsewhere():
    assert fuzz.judge(frozen("smooth", 763713)).kind != fuzz.WRONG


def test_a_tiny_argument_of_a_logarithm_hides_no_other_variable():
    x, y = cp.Variable(), cp.Variable()
    for rest, best in ((y - y**2 / 10, 2.5), (-((y - 5) ** 2), 0), (y - cp.pos(2 * y - 1e3), 500)):
        problem = cp.Problem(cp.Maximize(cp.log(x + 1e-9) + rest), [x == 0])
        assert solve(problem) == pytest.approx(np.log(1e-9) + best, rel=1e-6)
    for weight, most in ((1, 1e-9), (1e3, 1e-6), (1e6, 1e-3)):
        assert solve(cp.Problem(cp.Maximize(weight * cp.log(x) + y), [x <= most])) == np.inf


def test_a_domain_that_is_narrow_beside_another_is_not_empty():
    x, y = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Maximize(cp.log(x) + cp.log(y) + 1), [x == 1e12, y <= 1e-12])
    with contextlib.suppress(cp.SolverError):
        solve(problem)
    assert problem.status != cp.INFEASIBLE


@pytest.mark.parametrize("function", range(7))
@np.errstate(all="ignore")
def test_a_column_with_a_square_and_a_smooth_term_is_minimised(function):
    rng = np.random.default_rng(function)
    exponents = {smooth.POWER: (1.1, 5), smooth.ROOT: (0.1, 0.9), smooth.INVERSE: (-3, -0.1)}
    for weight, square, pull in 10 ** rng.uniform(-5, 5, (2000, 3)):
        q, pull = rng.uniform(*exponents.get(function, (0, 0))), pull * rng.choice([-1, 1])
        r = np.float64(smooth.minimiser(function, np.float64(q), weight, square, pull))
        below, above = (
            weight * smooth.slope(function, q, near) + square * near - pull
            for near in (r - 1e-7 * abs(r), r + 1e-7 * abs(r) + 1e-290)
        )
        noise = 1e-12 * (abs(pull) + weight)
        assert above >= -noise and (below <= noise or abs(r) < 1e-280), (q, weight, square, pull)
