import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpy_persp.reduction.covariance import factor
from tests.support import clarabel, long_only, market, solve


def textbook(mean, q):
    x = cp.Variable(len(mean))
    return cp.Problem(cp.Maximize(mean @ x - cp.sqrt(cp.quad_form(x, q))), long_only(x))


def with_norm(mean, root):
    x = cp.Variable(len(mean))
    return clarabel(cp.Problem(cp.Maximize(mean @ x - cp.norm(root @ x)), long_only(x)))


@pytest.mark.parametrize(("n", "days"), [(1400, 11), (80, 12)])
def test_singular(n, days):
    mean, root = market(n, days)
    assert len(factor(root.T @ root)) == days - 1
    assert solve(textbook(mean, root.T @ root)) == pytest.approx(with_norm(mean, root), abs=1e-8)


def test_a_cash_column():
    mean, root = market()
    mean[0], root[:, 0] = 0.001, 0
    assert solve(textbook(mean, root.T @ root)) == pytest.approx(0.001, abs=1e-14)


def test_rounding_errors_are_accepted():
    mean, root = market(30, 10)
    q = root.T @ root - 1e-12 * np.eye(30)
    q[0, 1] += 1e-16
    assert solve(textbook(mean, q)) == pytest.approx(with_norm(mean, root), abs=1e-7)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_an_indefinite_matrix_is_refused_with_its_lowest_eigenvalue(form):
    with pytest.raises(cp.SolverError, match=r"lowest eigenvalue is -1\b"):
        solve(textbook(np.ones(2), form([[1.0, 2], [2, 1]])))


@pytest.mark.parametrize("ridge", [0.0, 1.0])
def test_sparse_matrices_keep_sparse_factors(ridge):
    differences = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(49, 50))
    chain = differences.T @ differences + ridge * sp.eye_array(50)
    q = sp.block_diag([chain, sp.diags_array([0.0, 2.0]), chain], format="csr")
    root = factor(q)
    assert sp.issparse(root)
    np.testing.assert_allclose((root.T @ root).toarray(), q.toarray(), atol=1e-12)


ROUNDINGS = {
    "single": lambda root: sum(np.outer(day, day) for day in root.astype("f4")),
    "single, then annual": lambda root: 252 * (root.T @ root).astype("f4").astype(float),
    "8 decimals": lambda root: np.round(root.T @ root, 8),
    "8 decimals of bonds": lambda root: np.round(root.T @ root / 900, 8),
    "8 decimals of annual": lambda root: np.round(252 * root.T @ root, 8),
    "8 decimals, then annual": lambda root: 252 * np.round(root.T @ root / 9, 8),
    "8 decimals, then single": lambda root: np.round(root.T @ root / 9, 8).astype("f4"),
}


def nearest_root(q):
    values, vectors = np.linalg.eigh(np.asarray(q, dtype=float))
    assert values[0] < 0
    return (vectors * np.sqrt(values.clip(0))).T


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize(
    "form", [np.asarray, sp.csr_array, lambda q: cp.Parameter(q.shape, symmetric=True, value=q)]
)
def test_rounded_data_is_accepted(rounding, form):
    mean, root = market(40, 12)
    q = ROUNDINGS[rounding](root)
    assert solve(textbook(mean, form(q))) == pytest.approx(with_norm(mean, nearest_root(q)), 1e-5)


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize(("n", "days"), [(3, 2), (300, 20), (300, 290)])
def test_rounded_data_of_any_size_is_factored(rounding, n, days):
    q = ROUNDINGS[rounding](market(n, days)[1])
    root = factor(q)
    lowest = np.linalg.eigvalsh(q.astype(float))[0]
    assert np.abs(root.T @ root - q).max() <= 2 * abs(lowest) + 1e-6 * q.max()


def spoiled(lowest):
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    q = basis * [1, 0.5, 0.2, lowest] @ basis.T
    return (q + q.T) / 2


@pytest.mark.parametrize(
    "form",
    [
        lambda x, q: cp.quad_form(x, q, assume_PSD=True),
        lambda x, q: cp.quad_form(x, cp.psd_wrap(sp.csc_array(q))),
        lambda x, q: x @ (cp.psd_wrap(q) @ x),
    ],
)
def test_a_declared_matrix_is_trusted_unless_it_is_plainly_indefinite(form):
    x, q = cp.Variable(4), spoiled(-1e-3)
    expected = clarabel(cp.Problem(cp.Minimize(cp.sum_squares(nearest_root(q) @ x)), [x >= 1]))
    assert solve(cp.Problem(cp.Minimize(form(x, q)), [x >= 1])) == pytest.approx(expected, abs=1e-7)
    with pytest.raises(cp.SolverError, match=r"lowest eigenvalue is -0\.1\b"):
        solve(cp.Problem(cp.Minimize(form(x, spoiled(-0.1))), [x >= 1]))


@pytest.mark.parametrize(
    "q", [spoiled(-1e-4), spoiled(-1e-4).round(8), 1e-8 * np.array([[1.0, 2], [2, 1]])]
)
def test_more_than_rounding_is_refused(q):
    with pytest.raises(cp.SolverError, match="not positive semidefinite"):
        solve(textbook(np.ones(len(q)), q))


def test_rounding_in_large_variances_does_not_erase_small_ones():
    root = market(20, 10)[1] * np.logspace(-5, 5, 20)
    q = (root.T @ root).astype("f4")
    np.testing.assert_allclose((factor(q) ** 2).sum(axis=0), q.diagonal(), rtol=1e-5)
