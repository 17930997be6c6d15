"""Optima and derivatives where a smooth term is flat, infinitely steep, or has no weight."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp import backward, derivative, solve_batch
from tests.support import solve

W = np.array([1.0, 2, 3])
OPTIMA = {
    "a slack limit": lambda x: (cp.sum(x), [cp.sum(cp.sqrt(x)) >= -0.5], 0),
    "no weight": lambda x: (cp.sum(x) - 0 * cp.sum(cp.sqrt(x)), [x >= -1], 0),
    "no budget": lambda x: (-cp.sum(cp.sqrt(x)), [W @ x <= 0], 0),
    "no mass": lambda x: (cp.sum(cp.kl_div(x, W)) + W @ x, [cp.sum(x) == 0], 6),
    "a prior of zero": lambda x: (
        cp.sum(cp.kl_div(x, np.array([0, 0.5, 0.5]))),
        [cp.sum(x) == 1],
        0,
    ),
}
# A cost, rows, the Parameter's value and delta, and the derivative of x.
EXACT = {
    "exponential cone": lambda x, p: (
        x[1] - 2 * x[0],
        [cp.ExpCone(x[0], p[0], x[1]), x[2] == 0],
        W,
        [1, 0, 0],
        [np.log(2), 2, 0],
    ),
    "power cone": lambda x, p: (
        x[1] - 2 * x[0],
        [cp.PowCone3D(p[0], x[1], x[0], 0.5), x[2] == 0],
        W,
        [1, 0, 0],
        [1, 1, 0],
    ),
    "a logarithm with no weight": lambda x, p: (
        -p @ cp.log(x),
        [W @ x <= 1],
        [0, 1, 2],
        [0, 1, 0],
        [0, 1 / 9, -2 / 27],
    ),
    "a root with no weight": lambda x, p: (
        -p @ cp.sqrt(x),
        [cp.sum(x) <= 1],
        [0, 1, 1],
        [1, 1, 0],
        [0, 0.5, -0.5],
    ),
    "a ball of no radius": lambda x, p: (
        cp.sum_squares(x - W),
        [cp.norm(x) <= p[0]],
        [0, 0, 0],
        [1, 0, 0],
        W / np.linalg.norm(W),
    ),
    "a kink of a Parameter": lambda x, p: (
        cp.sum_squares(x - cp.abs(p)),
        [],
        [0, 0, 1],
        [1, -1, 1],
        [1, 1, 1],
    ),
    "a flat power that bounds hold": lambda x, p: (
        cp.sum(cp.power(x, 3)) + p @ x,
        [x >= 0],
        [1, 1, -3],
        [1, 1, -6],
        [0, 0, 1],
    ),
}
REFUSED = {
    "a cap of zero on a root": lambda x, p: (
        -cp.sum(cp.sqrt(x)),
        [cp.sum(x) == 1, x <= p],
        [0, 1, 1],
    ),
    "a cap of zero on an entropy": lambda x, p: (
        -cp.sum(cp.entr(x)),
        [cp.sum(x) == 1, x <= p],
        [0, 1, 1],
    ),
    "a logarithm that gains a weight": lambda x, p: (-p @ cp.log(x), [W @ x <= 1], [0, 1, 2]),
    "a fourth power": lambda x, p: (cp.sum((x - p) ** 4), [], W),
    "cubes": lambda x, p: (W @ cp.abs(x) ** 3, [cp.sum(x) == p[0]], [0, 0, 0]),
}


@pytest.mark.parametrize("name", OPTIMA)
def test_an_optimum_at_the_end_of_a_domain(name):
    cost, rows, best = OPTIMA[name](cp.Variable(3))
    problem = cp.Problem(cp.Minimize(cost), rows)
    assert solve(problem) == pytest.approx(best, abs=1e-9) and problem.status == cp.OPTIMAL
    assert problem.objective.value == pytest.approx(best, abs=1e-9)


def test_a_prior_that_comes_to_hold_a_zero():
    x, prior = cp.Variable(3), cp.Parameter(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(x, prior))), [cp.sum(x) == 1])
    priors = np.array([W, W + 1, W - 1, W, [0, 0, 1]])
    for prior.value in priors:
        assert solve(problem) == pytest.approx(-np.log(prior.value.sum()), abs=1e-8)
    found = solve_batch(problem, {prior: priors})[x]
    np.testing.assert_allclose(found, priors / priors.sum(1, keepdims=True), atol=1e-6)


def test_the_dual_of_a_divisor_that_is_held_at_zero():
    x, y = cp.Variable(2), cp.Variable(2)
    rows = [cp.sum(x) == 1, cp.sum(y) == 2, y[0] == 0]
    solve(cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(x, y))), rows))
    assert rows[2].dual_value >= -1e-7  # a little of y[0] would gain nothing


@pytest.mark.parametrize("solves", [1, 3])
@pytest.mark.parametrize("name", EXACT)
def test_exact_derivatives(name, solves):
    x, p = cp.Variable(3), cp.Parameter(3, nonneg="no weight" in name)
    cost, rows, p.value, p.delta, expected = EXACT[name](x, p)
    problem = cp.Problem(cp.Minimize(cost), rows)
    for _ in range(solves):
        solve(problem)
    derivative(problem)
    np.testing.assert_allclose(x.delta, expected, atol=1e-7)


@pytest.mark.parametrize("differentiate", [derivative, backward])
@pytest.mark.parametrize("name", REFUSED)
def test_what_an_expansion_cannot_tell_is_an_error(name, differentiate):
    x, p = cp.Variable(3), cp.Parameter(3, nonneg=True)
    cost, rows, p.value = REFUSED[name](x, p)
    problem, p.delta = cp.Problem(cp.Minimize(cost), rows), np.ones(3)
    solve(problem)
    with pytest.raises(cp.SolverError, match="no exact derivative"):
        differentiate(problem)
