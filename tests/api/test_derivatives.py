import cvxpy as cp
import numpy as np
import pytest

from benchmarks.parametric import Parametric
from cvxpy_persp import backward, derivative, on_off
from tests.support import long_only, market, solve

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
    # Where this CVXPY has no gradient, ours is a difference of solutions, good to about six digits.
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
    np.testing.assert_allclose(x.delta, point.delta - 2 * np.array(slope), rtol=1e-3, atol=1e-6)
    backward(problem)
    assert weight.gradient == pytest.approx(-sum(slope), rel=1e-3)
    np.testing.assert_allclose(point.gradient, 1)


def test_a_difference_does_not_cross_a_declared_sign():
    """CVXPY would take the model with a negative weight for convex, and answer."""
    x, weight = cp.Variable(2), cp.Parameter(nonneg=True, value=0.0)
    image = cp.convolve(cp.Parameter(1, value=[1.0]), x)  # no plan reads this
    problem = cp.Problem(cp.Minimize(cp.sum_squares(image - 1) / 2 + weight * cp.norm1(x)))
    solve(problem)
    backward(problem)
    assert weight.gradient == pytest.approx(-2, rel=1e-3)
