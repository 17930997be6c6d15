"""Reading the tree directly gives the model that CVXPY's canonicalisation gives."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from cvxpy_persp.reduction.walker import Walker
from tests.support import assert_matches_clarabel, long_only, market, solve

RNG = np.random.default_rng(0)
A, B, W = RNG.standard_normal((5, 4)), RNG.standard_normal((3, 6)), RNG.standard_normal((4, 3))
S = sp.random_array((6, 4), density=0.5, random_state=0, format="csr")

EXPRESSIONS = {
    "dense": lambda x, X: A @ (2 * x - 1),
    "dense twice": lambda x, X: A.T @ (A @ x + x[0]),
    "sparse": lambda x, X: S @ x + S @ (X @ B[:, 0]),
    "sparse of dense": lambda x, X: S @ (A.T @ (A @ x)),
    "vector": lambda x, X: A[0] @ X - x @ W,
    "matrix left": lambda x, X: A @ X,
    "matrix right": lambda x, X: X @ B,
    "elementwise": lambda x, X: cp.multiply(W, X) / 3 - X / W,
    "scaled block": lambda x, X: cp.multiply(A[:, 0], A @ x),
    "broadcast": lambda x, X: X + cp.reshape(x, (4, 1), order="F") + W[0],
    "sums": lambda x, X: cp.hstack([cp.sum(X, axis=0), cp.sum(X, axis=1), cp.sum(A @ x)]),
    "indices": lambda x, X: cp.hstack([x[::-1], x[[0, 0, 2]], X[1], X[W > 0], (A @ x)[1:3]]),
    "repeated columns": lambda x, X: A @ x[[0, 0, 1, 1]],
    "stacks": lambda x, X: cp.vstack([X.T, x[None, :], np.ones((1, 4))]),
    "reshape": lambda x, X: cp.reshape(X, (2, 6), order="C"),
    "diagonals": lambda x, X: cp.diag(x) + cp.diag(cp.diag(X[:3]), 1),
    "upper triangle": lambda x, X: cp.upper_tri(X[:3]),
    "others": lambda x, X: cp.hstack(
        [cp.cumsum(x), cp.trace(X[1:]), cp.convolve(A[0], x), cp.diff(x)]
    ),
    "kron": lambda x, X: cp.kron(A[:2, :2], X),
}


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize("name", EXPRESSIONS)
def test_maps_agree_with_cvxpys_own_values(name, direct):
    rng = np.random.default_rng(1)
    x, X = cp.Variable(4, value=rng.random(4)), cp.Variable((4, 3), value=rng.random((4, 3)))
    expression, walker = EXPRESSIONS[name](x, X), Walker(direct)
    found = walker.affine(expression)
    point = walker.columns.current_values()
    expected = np.ravel(expression.value, order="F")
    np.testing.assert_allclose(found.at(point), expected, atol=1e-12)
    np.testing.assert_allclose(
        found.matrix(len(point)) @ point + found.offset, expected, atol=1e-12
    )


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_both_routes_give_one_model(name):
    x, X = cp.Variable(4), cp.Variable((4, 3))
    expression = EXPRESSIONS[name](x, X)
    objective = cp.sum(x) + 3 * cp.pnorm(cp.vec(expression, order="F") - 1, 2)
    problem = cp.Problem(cp.Minimize(objective), [A @ x <= 1, cp.sum(X) == 2, X >= -1])
    direct, general = (PerspectiveReduction(direct=d).apply(problem)[0] for d in (True, False))
    point = np.random.default_rng(2).standard_normal(direct.n)
    assert direct.objective(point) == pytest.approx(general.objective(point), rel=1e-12)
    assert direct.objective(point) == pytest.approx(
        direct.c @ point + 3 * np.linalg.norm(direct.risk.matrix() @ point + direct.risk.offset)
    )
    rows = [model.polyhedron.matrix.csr.toarray() for model in (direct, general)]
    np.testing.assert_allclose(*rows, atol=1e-12)
    np.testing.assert_array_equal(direct.polyhedron.lo, general.polyhedron.lo)


def test_a_dense_factor_is_not_even_copied():
    mean, factor = market()
    x, constant = cp.Variable(len(mean)), cp.Constant(factor)
    model, _ = PerspectiveReduction().apply(cp.Problem(cp.Minimize(cp.norm(constant @ (x - 1)))))
    assert np.shares_memory(model.risk.dense, constant.value)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csc_array, sp.csr_matrix])
@pytest.mark.parametrize("above", [0, 100, 400])
def test_factors_and_a_diagonal_in_one_matrix_are_told_apart(form, above):
    mean, factor = market(n=400, days=30)
    x, diagonal = cp.Variable(400), np.diag(np.linspace(0.01, 0.02, 400))
    stacked = form(np.vstack([diagonal[:above], factor, diagonal[above:]]))
    problem = cp.Problem(cp.Maximize(mean @ x - cp.norm(stacked @ (x - 0.001))), long_only(x))
    risk = PerspectiveReduction().apply(problem)[0].risk
    assert (len(risk.dense), len(risk.diagonal_column)) == (30, 400)
    assert_matches_clarabel(problem)


def test_accepts():
    x = cp.Variable(2)
    assert PerspectiveReduction().accepts(cp.Problem(cp.Minimize(cp.norm(x))))
    assert PerspectiveReduction().accepts(cp.Problem(cp.Minimize(cp.log_sum_exp(x))))
    assert not PerspectiveReduction().accepts(cp.Problem(cp.Minimize(cp.lambda_max(cp.diag(x)))))


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_an_objective_of_ten_thousand_terms():
    n = 10_000
    cost, x = np.linspace(-1, 1, n), cp.Variable(n, bounds=[0, 1])
    terms = [cost[j] * x[j] for j in range(n)]
    while len(terms) > 1:  # CVXPY itself is quadratic in a flat sum
        terms = [sum(terms[at : at + 100]) for at in range(0, len(terms), 100)]
    value = solve(cp.Problem(cp.Minimize(terms[0] + 0.5 * cp.norm(x[:2]))))
    assert value == pytest.approx(cost[cost < 0].sum() + 0.5 * np.sqrt(2))


def test_std_of_a_long_history_stays_the_size_of_the_history():
    history, x = np.random.default_rng(0).standard_normal((400, 20)), cp.Variable(20)
    walker = Walker()
    walker.affine(cp.std(history @ x))
    (cone,) = walker.table.terms
    assert len(cone.body.entries[2]) <= 2 * history.size
