"""The pool and the dual simplex method on their own, against HiGHS."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from cvxpy_persp.integer.lp import basis, dual_simplex, pool
from cvxpy_persp.integer.lp.lp import LinearProgram, proved_bound, restart
from cvxpy_persp.integer.lp.pool import CutPool


def random_program(rng, n=8, m=10):
    """Equalities, ranges and one-sided rows around a point, in mixed units."""
    unit = 10 ** rng.uniform(-3, 3, n)
    matrix = rng.integers(-3, 4, (m, n)) * (rng.random((m, n)) < 0.6) / unit
    activity = matrix @ (rng.random(n) * unit)
    below, above = rng.choice([0, 0.5, math.inf], (2, m), p=[0.3, 0.3, 0.4])
    rows = LinearConstraint(matrix, activity - below, activity + above)
    cuts = CutPool(sp.csr_array(matrix), rows.lb, rows.ub, unit)
    hi = np.where(rng.random(n) < 0.2, math.inf, unit)
    cost = np.where(hi < math.inf, rng.integers(-2, 3, n), 1) / unit
    return LinearProgram(cuts, cost, np.zeros(n), hi, 1e-9), rows


def solved(lp):
    restart(lp)
    outcome = dual_simplex.optimise(lp, math.inf, 2**60)
    return {dual_simplex.OPTIMAL: proved_bound(lp), dual_simplex.INFEASIBLE: math.inf}[outcome]


def by_highs(lp, rows):
    unit = lp.pool.unit
    scaled = LinearConstraint(rows.A * unit, rows.lb, rows.ub)
    result = milp(lp.cost * unit, constraints=scaled, bounds=Bounds(lp.lo / unit, lp.hi / unit))
    return result.fun if result.success else math.inf


def test_one_basis_serves_any_sequence_of_boxes():
    values = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        lp, rows = random_program(rng)
        hi = lp.hi.copy()
        for _ in range(5):
            values.append(solved(lp))
            assert values[-1] == pytest.approx(by_highs(lp, rows), abs=1e-6), seed
            lp.hi[:] = np.where(rng.random(lp.n) < 0.15, 0.0, hi)
    assert 20 < np.isinf(values).sum() < 100


def test_the_inverse_is_right_after_updates_and_after_a_rebuild():
    for seed in range(10):
        lp, _ = random_program(np.random.default_rng(seed))
        solved(lp)
        b, rows = lp.basis, lp.pool.rows
        matrix = sp.csr_array((rows.value, rows.index, rows.start), (lp.pool.count, lp.n)).toarray()
        for _ in range(2):
            inverse = b.inverse.reshape(b.room, b.room)[: b.size, : b.size].T
            active = matrix[np.ix_(b.row[: b.size], b.column[: b.size])]
            np.testing.assert_allclose(active @ inverse, np.eye(b.size), atol=1e-9)
            assert basis.rebuild(b, lp.pool)


def test_the_bound_holds_with_a_damaged_inverse():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        lp, rows = random_program(rng)
        solved(lp)
        lp.basis.inverse[:] *= rng.uniform(0.9, 1.1, len(lp.basis.inverse))
        lp.y[:] *= rng.uniform(0.5, 2, len(lp.y))
        restart(lp)
        assert proved_bound(lp) <= by_highs(lp, rows) + 1e-8


def test_a_bound_never_rests_on_a_stand_in_for_infinity():
    cuts = CutPool(sp.csr_array((0, 1)), np.zeros(0), np.zeros(0), np.ones(1))
    lp = LinearProgram(cuts, np.array([-1.0]), np.zeros(1), np.array([math.inf]), 1e-9)
    assert solved(lp) == -math.inf


def test_slack_cuts_age_out_and_active_ones_stay():
    cuts = CutPool(sp.csr_array([[0.0, 1.0]]), np.zeros(1), np.full(1, 9.0), np.array([0.0, 1.0]))
    lp = LinearProgram(cuts, np.array([0.0, -1.0]), np.array([1.0, 0]), np.array([1.0, 20]), 1e-9)
    cuts.reserve(4, 8)
    for limit in (7.0, 10.0, 5.0, 3.0):  # x <= limit, which x = 9 violates but for one
        pool.put(cuts, 1, 1.0)
        pool.put(cuts, pool.ONE, -limit)
        pool.commit(cuts, np.array([1.0, 9.0]))
    counts = []
    for _ in range(4):
        assert solved(lp) == pytest.approx(-3)
        counts.append(cuts.count)
        pool.age_out(cuts, 2, lp.basis.row)
    assert counts == [4, 4, 4, 2]
