"""A simplex Hessian whose groups of rows change their weights."""

import numpy as np
import pytest

from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.engines.simplex import hessian, weighting
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.linalg.compressed import Compressed

N = 24


@pytest.mark.parametrize("depth", [3, 30], ids=["through the factor", "through the Gram matrix"])
def test_products_follow_the_weights(depth):
    rng = np.random.default_rng(0)
    sparse = np.eye(N)[:3] + np.eye(N)[20:23]
    matrix = np.vstack([rng.normal(size=(depth, N)), sparse, np.diag(rng.random(N))])
    offset, owner = rng.normal(size=len(matrix)), rng.integers(0, 3, len(matrix))
    row, column = np.nonzero(matrix[depth:])
    entries = row + depth, column, matrix[depth:][row, column]
    rows = RiskMap.from_entries(N, offset, entries, (np.arange(depth), 0, matrix[:depth]))
    scale = 2.0 ** rng.integers(-2, 3, N)
    h = hessian.Hessian(rows, scale)
    state = State(Compressed(np.zeros(N + 1, int), [], []), Compressed([0], [], []), h)
    groups = weighting.Weighting(h, rows, owner[rows.source_row], 3)
    assert h.has_gram == (depth == 30)

    v, out, everywhere = rng.normal(size=N), np.zeros(N), np.ones(N)
    for weights in rng.random((2, 3)):
        state.stale_factors = False
        weighting.reweigh(groups, state, weights, 2.0)
        roots = np.sqrt(weights[owner] / 2)
        weighted, shift = roots[:, None] * matrix * scale, roots * offset
        for from_residual in (False, True):
            hessian.multiply(h, np.arange(N), v, N, out, everywhere, from_residual)
            assert out == pytest.approx(weighted.T @ (weighted @ v + from_residual * shift))
        assert hessian.curvature(h, np.arange(N), v, N) == pytest.approx(
            np.sum((weighted @ v) ** 2)
        )
        assert h.pull == pytest.approx(weighted.T @ shift) and state.stale_factors
        assert h.constant == pytest.approx(shift @ shift)
        assert h.column_norm == pytest.approx(np.linalg.norm(weighted, axis=0))
