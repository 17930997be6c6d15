"""The quasi-definite factorisation, against dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxpy_persp.linalg.ldl import solves
from cvxpy_persp.linalg.ldl.factor import Factor
from cvxpy_persp.linalg.ldl.structure import Structure


def grid(k):
    path = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(k - 1, k))
    return sp.vstack([sp.kron(sp.eye_array(k), path), sp.kron(path, sp.eye_array(k))])


def random(rng, shape, density):
    return sp.coo_array(rng.standard_normal(shape) * (rng.random(shape) < density))


PATTERNS = {
    "empty": lambda rng: random(rng, (3, 4), 0),
    "sparse": lambda rng: random(rng, (150, 200), 0.015),
    "filling": lambda rng: random(rng, (200, 200), 0.05),
    "dense": lambda rng: random(rng, (30, 200), 1),
    "grid": lambda rng: grid(15),
    "bordered": lambda rng: sp.vstack([grid(12), random(rng, (12, 144), 0.6)]),
}


def structure_of(matrix):
    coo, (m, n) = sp.coo_array(matrix), matrix.shape
    return Structure.of(n + m, coo.col, n + coo.row), coo.data


@pytest.mark.parametrize("left_out", [0, 0.3])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_solves(pattern, left_out):
    rng = np.random.default_rng(0)
    matrix = PATTERNS[pattern](rng)
    (m, n), factor = matrix.shape, Factor(*structure_of(matrix), least_pivot=1e-12)
    for _ in range(2):
        diagonal = np.repeat([1, -1], [n, m]) * rng.lognormal(0, 2, n + m)
        dense = sp.block_array([[None, matrix.T], [matrix, None]]).toarray() + np.diag(diagonal)
        kept = rng.random(n + m) >= left_out
        factor.diagonal[:] = np.where(kept, diagonal, diagonal * np.inf)
        factor.right[:] = rng.standard_normal(n + m)
        expected = np.zeros(n + m)
        expected[kept] = np.linalg.solve(dense[np.ix_(kept, kept)], factor.right[kept])
        factor.factorise()
        solves.solve(factor, np.inf)
        np.testing.assert_allclose(factor.solution, expected, rtol=1e-7, atol=1e-8)
        assert solves.solve(factor, 0.0) < 1e-11


def test_refinement_undoes_the_regularisation():
    matrix = random(np.random.default_rng(1), (20, 20), 0.4) + 3 * sp.eye_array(20)
    factor = Factor(*structure_of(matrix), least_pivot=1e-7)
    factor.diagonal[:], factor.right[:] = np.repeat([1e-100, -1e-100], 20), 1.0
    factor.factorise()
    solves.solve(factor, 0.0)
    np.testing.assert_allclose(matrix @ factor.solution[:20], 1, atol=1e-12)


def test_the_order_keeps_fill_low():
    tree, _ = structure_of(sp.diags_array([1.0, 1.0], offsets=[0, 1], shape=(999, 1000)))
    assert (tree.entries, tree.tail) == (1998, 0)
    block, _ = structure_of(np.ones((2000, 40)))
    assert (block.tail, block.heavies) == (40, 2000)
    # A band would take 60^4 / 2 = 6.5 million for the nodes alone.
    assert structure_of(grid(60))[0].work < 3e6
