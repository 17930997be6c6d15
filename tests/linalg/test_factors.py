"""The LU and Cholesky kernels apart, as plain Python with bounds checks, against dense algebra."""

import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from cvxpy_persp.linalg import cholesky, elimination, lu
from cvxpy_persp.linalg.compressed import Compressed

seeds = st.integers(0, 10**6)


def lines(compressed):
    return Compressed(compressed.indptr, compressed.indices, compressed.data)


@given(seeds)
def test_lu_repairs_solves_and_updates(seed):
    rng = np.random.default_rng(seed)
    m = int(rng.integers(1, 12))
    a = rng.integers(-2, 3, (m, 2 * m)) * (rng.random((m, 2 * m)) < rng.random())
    full = np.hstack([a, -np.eye(m)])
    basis = rng.choice(3 * m, m, replace=False)
    rank = np.linalg.matrix_rank(full[:, basis])
    factors = lu.LU(m, 3 * m, full.size)
    replaced = elimination.factorise(
        factors, lines(sp.csc_array(full)), lines(sp.csr_array(full)), basis, 2 * m
    )
    assert replaced == m - rank
    matrix = full[:, basis]
    for _ in range(3):
        right = rng.standard_normal(m)
        solved, transposed = right.copy(), right.copy()
        lu.solve(factors, solved)
        lu.solve_transposed(factors, transposed)
        np.testing.assert_allclose(
            [matrix @ solved, transposed @ matrix], [right, right], atol=1e-8
        )
        at = int(np.abs(solved).argmax())
        lu.replace_column(factors, at, solved)
        matrix[:, at] = right


@given(seeds)
def test_cholesky_updates(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 12))
    z, r = rng.standard_normal((15, size)), cholesky.Cholesky(size)
    for j in range(size):
        column = z[:, :j].T @ z[:, j]
        cholesky.solve_lower(r, column, 0)
        cholesky.append(r, column, np.sqrt(z[:, j] @ z[:, j] - column @ column))
    r.reserve(size + 5)
    at, ratios = int(rng.integers(size)), rng.uniform(-1, 1, size)
    cholesky.eliminate(r, at, ratios)
    z = np.delete(z - np.outer(z[:, at], ratios), at, axis=1)
    at = int(rng.integers(size - 1))
    cholesky.delete(r, at)
    z = np.delete(z, at, axis=1)
    right = rng.standard_normal(size - 2)
    solved = right.copy()
    cholesky.solve_lower(r, solved, 0)
    cholesky.solve_upper(r, solved, r.size)
    np.testing.assert_allclose(z.T @ z @ solved, right, atol=1e-9)


@given(seeds)
def test_the_long_step_passes_exactly_the_breakpoints_that_leave_a_violation(seed):
    from types import SimpleNamespace

    from cvxpy_persp.engines.simplex import ratio

    rng, n = np.random.default_rng(seed), 20
    prices, widths = rng.random(n), rng.uniform(0.1, 1, n)
    violation = rng.uniform(0, widths.sum())
    state = SimpleNamespace(
        candidates=np.arange(n),
        ratios=np.zeros(n),
        reduced_cost=prices,
        rate=-np.ones(n),
        lo=np.zeros(n),
        hi=widths,
        can_rise=np.ones(n),
        can_fall=np.zeros(n),
    )
    order = np.argsort(prices)
    expected = order[np.cumsum(widths[order]) < violation]
    assert sorted(state.candidates[: ratio.count_flips(state, n, violation)]) == sorted(expected)
