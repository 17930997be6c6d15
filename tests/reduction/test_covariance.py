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
