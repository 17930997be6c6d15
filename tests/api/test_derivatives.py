import warnings

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import fuzz
from benchmarks.parametric import Parametric
from cvxpy_persp import backward, derivative, on_off
from tests.support import long_only, market, solve, yearly_market

STEP = 1e-5


def differences(problem, x, step=STEP):
    """Forward and backward ones of x, along the Parameters' deltas, by fresh solves."""
    values, ends = [p.value for p in problem.parameters()], []
    for sign in (1, 0, -1):
        for parameter, value in zip(problem.parameters(), values, strict=True):
            parameter.value = value + sign * step * parameter.delta
        fresh = cp.Problem(problem.objective, problem.constraints)
        solve(fresh, qp_solver="interior", answered_by=["interior", "CLARABEL"], mip_gap=0)
        ends.append(x.value)
    for parameter, value in zip(problem.parameters(), values, strict=True):
        parameter.value = value
    return (ends[0] - ends[1]) / step, (ends[1] - ends[2]) / step


def set_deltas(problem, rng):
    for parameter in problem.parameters():
        delta = rng.normal(size=parameter.shape) * np.abs(parameter.value).max()
        parameter.delta = delta + delta.T if parameter.attributes["PSD"] else delta


def error_of(seed):
    """None where the model is infeasible, or on the edge of a face."""
    model, rng = Parametric(seed), np.random.default_rng(seed)
    problem, x = model.problem, model.x
    for _ in range(1 + seed % 2):  # the first solve goes the long way
        model.next_day()
        solve(problem)
    if problem.status != cp.OPTIMAL:
        return None
    set_deltas(problem, rng)
    x.gradient = rng.normal(size=x.size)
    derivative(problem)
    backward(problem)
    adjoint = sum(np.sum(p.gradient * p.delta) for p in problem.parameters())
    assert adjoint == pytest.approx(x.gradient @ x.delta, rel=1e-6, abs=1e-7), seed
    ahead, behind = differences(problem, x)
    size = 1 + np.abs(ahead).max()
    if np.abs(ahead - behind).max() > 1e-2 * size:
        return None
    return np.abs(x.delta - (ahead + behind) / 2).max() / size


def test_derivatives_agree_with_central_differences():
    errors = {seed: error for seed in range(60) if (error := error_of(seed)) is not None}
    assert len(errors) > 50
    assert not {seed: error for seed, error in errors.items() if error > 1e-4}


def test_a_closed_form_and_the_defaults():
    x, a, b = cp.Variable(2), cp.Parameter(2, value=[3.0, 4.0]), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Maximize(a @ x), [cp.norm(x) <= b])  # x = b a / |a|
    solve(problem)
    backward(problem)  # of the sum of x
    np.testing.assert_allclose(a.gradient, 0.4 * (1 - 1.4 * np.array([0.6, 0.8])), atol=1e-8)
    assert b.gradient == pytest.approx(1.4)
    b.delta = 0.5
    derivative(problem)
    np.testing.assert_allclose(x.delta, [0.3, 0.4], atol=1e-8)


def test_it_is_of_the_last_solve_and_not_of_newer_values():
    x, a = cp.Variable(), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize(cp.square(x - a * a)))
    solve(problem)
    a.value = 7.0
    backward(problem)
    assert a.gradient == pytest.approx(4) and a.value == 7 and x.value == pytest.approx(4)


def portfolio(kind):
    (mean, root), x = market(6), cp.Variable(6)
    forecast, q = cp.Parameter(6, value=mean), cp.Parameter(value=1.3)
    objective, rows = forecast @ x - q * cp.norm(root @ x), long_only(x)
    if kind == "integers":
        held, switches = on_off(x, 1)
        objective, rows = forecast @ x - 30 * q * cp.sum_squares(root @ x), [*rows, *switches]
        rows.append(cp.sum(held) <= 3)
    elif kind == "ratio":
        objective = (forecast @ x - 0.001 * q) / cp.norm(root @ x)
    elif kind == "setting":
        q = cp.Parameter(nonneg=True, value=0.004)
        objective = forecast @ x - 50 * cp.sum(cp.huber(root @ x, q))
    return cp.Problem(cp.Maximize(objective), rows), x


@pytest.mark.parametrize("kind", ["integers", "ratio", "setting"])
def test_other_kinds(kind):
    problem, x = portfolio(kind)
    solve(problem, mip_gap=0)
    set_deltas(problem, np.random.default_rng(0))
    x.gradient, before = np.arange(6.0), x.value
    for variable in problem.variables():
        variable.gradient = x.gradient * (variable is x)
    derivative(problem)
    backward(problem)
    assert np.array_equal(x.value, before)
    expected = np.mean(differences(problem, x, 1e-4), axis=0)
    assert np.abs(expected).max() > 0.05
    np.testing.assert_allclose(x.delta, expected, atol=5e-4)
    adjoint = sum(np.sum(p.gradient * p.delta) for p in problem.parameters())
    assert adjoint == pytest.approx(x.gradient @ expected, abs=5e-3)


def test_where_the_solution_is_not_unique_the_change_is_the_least():
    x, total = cp.Variable(2), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.square(cp.sum(x) - total)))
    solve(problem)
    total.delta = 1.0
    derivative(problem)
    np.testing.assert_allclose(x.delta, 0.5, atol=1e-6)


def test_at_a_kink_it_lies_between_the_two_sides():
    x, a = cp.Variable(), cp.Parameter(value=0.0)
    problem = cp.Problem(cp.Minimize(cp.square(x - a)), [x >= 0])
    solve(problem)
    backward(problem)
    assert -1e-6 < a.gradient < 1 + 1e-6


def test_clear_errors():
    x, a = cp.Variable(2), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.norm(x)), [x >= a, x <= 2])
    with pytest.raises(cp.SolverError, match="comes after solve"):
        backward(problem)
    solve(problem)
    x.gradient = np.ones(3)
    with pytest.raises(ValueError, match=r"gradient must be finite, of shape \(2,\)"):
        backward(problem)
    problem.solve(solver="CLARABEL")
    with pytest.raises(cp.SolverError, match="comes after solve"):
        derivative(problem)
    a.value = 3.0
    solve(problem)
    with pytest.raises(cp.SolverError, match="infeasible"):
        derivative(problem)


@pytest.mark.parametrize(
    "function",
    [
        lambda w: cp.exp(w[::-1] / w),
        lambda w: cp.sum(cp.vstack([w, w**2]) / (w - 1), axis=0),
        lambda w: cp.exp(cp.convolve(w, w[:2]))[1:],
        lambda w: cp.exp(cp.kron(cp.diag(w), cp.vstack([w, -w])))[3, 3:6],
        cp.cumprod,
        cp.cummax,
    ],
)
def test_functions_of_parameters_whose_gradient_cvxpy_gets_wrong(function):
    x, w = cp.Variable(3), cp.Parameter(3, value=[0.7, 1.3, 0.9])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + function(w) @ x))
    solve(problem)
    backward(problem)
    ends = [
        [function(cp.Constant(w.value + s * e)).value.sum() for e in np.eye(3)]
        for s in (1e-6, -1e-6)
    ]
    np.testing.assert_allclose(w.gradient, -np.subtract(*ends) / 4e-6, rtol=2e-6, atol=1e-5)


@pytest.mark.parametrize("solves", [1, 2])
@pytest.mark.parametrize(
    ("term", "slope"),
    [(cp.norm, [0.6, 0.8]), (cp.norm1, [1, 1]), (cp.max, [0, 1]), (cp.sum_squares, [6, 8])],
)
def test_in_a_weight_that_is_zero(term, slope, solves):
    x, point = cp.Variable(2), cp.Parameter(2, value=[3.0, 4.0])
    weight = cp.Parameter(nonneg=True, value=0.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point) / 2 + weight * term(x)))
    for _ in range(solves):
        solve(problem)
    weight.delta, point.delta = 2.0, np.array([0.5, 0])
    derivative(problem)
    np.testing.assert_allclose(x.delta, point.delta - 2 * np.array(slope), rtol=1e-8, atol=1e-9)
    backward(problem)
    assert weight.gradient == pytest.approx(-sum(slope), rel=1e-8)
    np.testing.assert_allclose(point.gradient, 1)


def test_a_convolution_with_a_parameter():
    x, weight = cp.Variable(2), cp.Parameter(nonneg=True, value=0.0)
    image = cp.convolve(cp.Parameter(1, value=[1.0]), x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(image - 1) / 2 + weight * cp.norm1(x)))
    solve(problem)
    backward(problem)
    assert weight.gradient == pytest.approx(-2, rel=1e-8)


def test_a_kronecker_product_with_a_parameter():
    x, a = cp.Variable((2, 1)), cp.Parameter((2, 2), value=[[1.0, 2], [0.5, 3]])
    target = np.arange(8.0).reshape(4, 2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.kron(a, x) - target)))
    solve(problem)
    set_deltas(problem, np.random.default_rng(0))
    derivative(problem)
    np.testing.assert_allclose(x.delta, np.mean(differences(problem, x), axis=0), rtol=1e-5)


def moved(problem, parameter, delta, variable):
    """By `derivative`, after `backward` has been seen to agree with it."""
    solve(problem)
    for own in problem.variables():
        own.gradient = np.cos(np.arange(own.size)).reshape(own.shape) * (own is variable)
    parameter.delta = delta
    derivative(problem)
    backward(problem)
    terms = np.sum(np.abs(variable.gradient * variable.delta))
    change = np.sum(variable.gradient * variable.delta)
    assert np.sum(parameter.gradient * delta) == pytest.approx(change, abs=1e-7 * terms + 1e-12)
    return variable.delta


def on_budget(hessian, push):
    """The least of  d'Hd / 2 - push'd  among the d that sum to zero."""
    ones = np.ones((1, len(push)))
    return np.linalg.solve(np.block([[hessian, ones.T], [ones, 0]]), np.append(push, 0))[:-1]


def test_several_norms():
    rng, x = np.random.default_rng(1), cp.Variable(8)
    matrix, side = rng.normal(size=(3, 8)), cp.Parameter(3, value=rng.normal(size=3))
    norms = cp.norm(cp.reshape(x, (4, 2), order="C"), 2, axis=1)
    problem = cp.Problem(cp.Minimize(cp.sum(norms)), [matrix @ x == side])
    found = moved(problem, side, rng.normal(size=3), x)
    np.testing.assert_allclose(found, np.mean(differences(problem, x, 1e-3), axis=0), atol=1e-4)


@pytest.mark.parametrize("fund", [1e-9, 1, 1e9])
@pytest.mark.parametrize("penalty", [0, 1e10])
def test_no_unit_and_no_idle_penalty_matters(fund, penalty):
    (mu, covariance, _), w, held = yearly_market(1), cp.Variable(5), cp.Variable(5)
    mean, push = cp.Parameter(5, value=mu), np.eye(5)[0]
    utility = mean @ w - 2 * cp.quad_form(w, covariance) - penalty * cp.pos(cp.sum(w[:2]) - 9)
    problem = cp.Problem(cp.Maximize(utility), [held == fund * w, cp.sum(held) == fund])
    for _ in range(3):  # the later ones are compiled re-solves
        np.testing.assert_allclose(moved(problem, mean, push, w), on_budget(4 * covariance, push))


def test_the_units_of_an_earlier_solve_do_not_matter():
    (mu, covariance, _), x, push = yearly_market(1), cp.Variable(5), np.eye(5)[0]
    mean, fund, aversion = cp.Parameter(5, value=mu), cp.Parameter(), cp.Parameter(nonneg=True)
    utility = mean @ x - aversion * cp.quad_form(x, covariance)
    problem = cp.Problem(cp.Maximize(utility), [cp.sum(x) == fund])
    for fund.value, aversion.value in ((1e6, 2e-6), (1e6, 2e-6), (1, 2)):
        expected = on_budget(2 * aversion.value * covariance, push)
        np.testing.assert_allclose(moved(problem, mean, push, x), expected)


@pytest.mark.parametrize("is_inverted", [False, True])
def test_a_sharpe_ratio_at_a_rate_of_zero(is_inverted):
    (mu, covariance, root), rate, w = yearly_market(0), cp.Parameter(value=0.0), cp.Variable(5)
    gain, risk = mu / 252 @ w - rate, cp.norm(root / 252**0.5 @ w)
    objective = cp.Minimize(risk / gain + rate) if is_inverted else cp.Maximize(gain / risk)
    u, v = np.linalg.solve(covariance, mu / 252), -np.linalg.solve(covariance, np.ones(5))
    found = moved(cp.Problem(objective, [cp.sum(w) == 1]), rate, 1.0, w)
    np.testing.assert_allclose(found, v / u.sum() - u * v.sum() / u.sum() ** 2)


def test_a_trading_cost_of_zero():
    (mu, covariance, _), x = yearly_market(1), cp.Variable(5)
    cost = cp.Parameter(nonneg=True, value=0.0)
    utility = (mu @ x - 2 * cp.quad_form(x, covariance)) / 252 - cost * cp.norm1(x - 0.2)
    found = moved(cp.Problem(cp.Maximize(utility), [cp.sum(x) == 1]), cost, 1.0, x)
    np.testing.assert_allclose(found, on_budget(4 * covariance / 252, -np.sign(x.value - 0.2)))


@pytest.mark.parametrize("solves", [1, 2])
def test_caps_of_zero(solves):
    """A banned name takes all of a new cap if it would be bought, and otherwise none."""
    wish, w = np.array([0.9, -0.5, 0.3, 0.2, 0.1]), cp.Variable(5, nonneg=True)
    cap = cp.Parameter(5, nonneg=True, value=[0, 0, 1, 1, 1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w - wish)), [cp.sum(w) == 1, w <= cap])
    for _ in range(solves):
        found = moved(problem, cap, np.array([1.0, 1, 0, 0, 0]), w)
    np.testing.assert_allclose(found, [1, 0, -1 / 3, -1 / 3, -1 / 3], atol=1e-9)


def test_at_a_degenerate_vertex_each_direction_has_its_own():
    w, cap = cp.Variable(4, nonneg=True), cp.Parameter(value=0.5)
    problem = cp.Problem(cp.Maximize(np.array([4, 3, 2, 1]) @ w), [cp.sum(w) == 1, w <= cap])
    solve(problem)
    for cap.delta, expected in ((1.0, [1, -1, 0, 0]), (-1.0, [-1, -1, 2, 0])):
        derivative(problem)
        np.testing.assert_allclose(w.delta, expected, atol=1e-9)


@pytest.mark.parametrize("temperature", [1, 0.01])
def test_a_soft_assignment(temperature):
    rng, plan = np.random.default_rng(4), cp.Variable((10, 10))
    score = cp.Parameter(plan.shape, value=rng.normal(size=plan.shape))
    worth = cp.sum(cp.multiply(score, plan) + temperature * cp.entr(plan))
    solve(problem := cp.Problem(cp.Maximize(worth), [cp.sum(plan, 0) == 1, cp.sum(plan, 1) == 1]))
    plan.gradient = rng.normal(size=plan.shape)
    backward(problem)
    p, g = plan.value, plan.gradient
    system = np.block([[np.eye(10), p], [p.T, np.eye(10)]])
    shift = np.linalg.lstsq(system, np.append((p * g).sum(1), (p * g).sum(0)), rcond=1e-12)[0]
    expected = p * (g - shift[:10, None] - shift[10:]) / temperature
    np.testing.assert_allclose(score.gradient, expected, atol=1e-4 * np.abs(expected).max())


def test_an_ill_conditioned_fit_is_exact_or_an_error():
    for degree, is_required in ((6, True), (9, False), (10, False), (13, False)):
        design, x = np.vander(np.linspace(0, 1, 30), degree + 1), cp.Variable(degree + 1)
        data, push = cp.Parameter(30, value=np.sin(np.arange(30.0))), np.cos(np.arange(30.0) / 2)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(design @ x - data)))
        with warnings.catch_warnings(action="ignore"):
            problem.solve(method="perspective")
        data.delta = push
        try:
            derivative(problem)
        except cp.SolverError as error:
            assert not is_required and "no exact derivative" in str(error)
        else:
            np.testing.assert_allclose(x.delta, np.linalg.lstsq(design, push, 1e-15)[0], rtol=1e-5)


def test_a_direction_with_no_solution_is_an_error():
    x, total = cp.Variable(2), cp.Parameter(value=1.0)
    solve(problem := cp.Problem(cp.Minimize(cp.norm(x)), [cp.sum(x) == total, cp.sum(2 * x) == 2]))
    total.delta = 1.0
    with pytest.raises(cp.SolverError, match="jumps, or there is none"):
        derivative(problem)


def test_a_slice_of_the_fuzzer():
    trials = {seed: fuzz.build("derivatives", seed) for seed in range(3000, 3120)}
    found = {s: fuzz.judge(t) for s, t in trials.items() if not t.problem.is_mixed_integer()}
    assert {seed: outcome.detail for seed, outcome in found.items() if outcome.detail} == {}
    assert sum(outcome.kind == cp.OPTIMAL for outcome in found.values()) > 30


@pytest.mark.filterwarnings("ignore:.*approximated")
@pytest.mark.parametrize(
    "atom",
    [
        lambda r: cp.sum(cp.huber(r)),
        cp.log_sum_exp,
        lambda r: cp.pnorm(r, 3),
        lambda r: cp.quad_over_lin(r[1:], r[0] + 9),
        lambda r: cp.sum_largest(r, 3),
    ],
)
def test_a_weight_of_zero_on_an_atom_with_variables_of_its_own(atom):
    rng, x, weight = np.random.default_rng(0), cp.Variable(4), cp.Parameter(nonneg=True, value=0.0)
    term = atom(rng.normal(size=(8, 4)) @ x - rng.normal(size=8))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.arange(4) / 3) / 2 + weight * term))
    steps = 1e-5 * np.vstack([np.eye(4), -np.eye(4)])
    ends = np.array([term.value for x.value in np.arange(4) / 3 + steps])
    for _ in range(2):
        found = moved(problem, weight, 1.0, x)
        np.testing.assert_allclose(found, (ends[4:] - ends[:4]) / 2e-5, atol=1e-7)


def test_a_weight_that_is_nearly_zero_under_a_limit_on_its_size():
    wish, x = cp.Parameter(3, value=[0.2, 1e-5, -0.9]), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - wish)), [cp.abs(x) <= 0.3])
    for _ in range(2):
        np.testing.assert_allclose(moved(problem, wish, np.ones(3), x), [1, 1, 0], atol=1e-9)
