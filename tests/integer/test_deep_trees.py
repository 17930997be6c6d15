"""Trees too large to enumerate, where propagation, fixing and restarts all meet."""

import cvxpy as cp
import numpy as np
import pytest

from tests.support import solve, stats


def integer_program(seed):
    rng = np.random.default_rng(seed)
    n, m, top = int(rng.integers(10, 22)), int(rng.integers(3, 9)), rng.choice([1, 3, 12])
    x = cp.Variable(n, integer=(np.flatnonzero(rng.random(n) < 0.85),))
    matrix = (
        rng.integers(-9, 10, (m, n)) * (rng.random((m, n)) < 0.5) * rng.choice([1, 0.9], (m, 1))
    )
    activity = matrix @ rng.integers(0, top + 1, n)
    constraints = [
        matrix[:2] @ x == activity[:2],
        matrix[2:] @ x <= activity[2:] + 2,
        x >= 0,
        x <= top,
    ]
    factor = rng.standard_normal((int(rng.integers(1, n)), n))
    return x, rng.standard_normal(n) @ x, factor @ (x - rng.uniform(0, top, n)), constraints


def test_linear_programs_against_highs():
    nodes = 0
    for seed in range(150):
        _, cost, _, constraints = integer_program(seed)
        problem = cp.Problem(cp.Minimize(cost), constraints)
        expected = problem.solve(solver="SCIPY", scipy_options={"mip_rel_gap": 0})
        value = solve(problem, qp_solver="simplex", mip_gap=0, warm_start=False)
        assert value == pytest.approx(expected, abs=1e-5), seed
        nodes += stats(problem).nodes
    assert nodes > 10_000


@pytest.mark.parametrize("seed", range(20))
def test_conic_programs_against_scip(seed):
    pytest.importorskip("pyscipopt")
    _, cost, residual, constraints = integer_program(seed)
    problem = cp.Problem(cp.Minimize(cost + 0.4 * cp.pnorm(residual, 2)), constraints)
    expected = problem.solve(solver="SCIP")
    assert solve(problem, mip_gap=0, warm_start=False) == pytest.approx(expected, abs=1e-3)
