"""Every way to write one model gives one answer."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from tests.support import assert_matches_clarabel, clarabel, long_only, market, solve

MEAN, L = market()
N, Q = len(MEAN), L.T @ L

RISKS = {
    "sqrt quad_form": lambda x: cp.sqrt(cp.quad_form(x, Q)),
    "quad_form ** 0.5": lambda x: cp.quad_form(x, Q) ** 0.5,
    "sparse quad_form": lambda x: cp.sqrt(cp.quad_form(x, sp.csc_array(Q))),
    "psd_wrap": lambda x: cp.sqrt(cp.quad_form(x, cp.psd_wrap(Q))),
    "x @ Q @ x": lambda x: cp.sqrt(x @ Q @ x),
    "x @ (Q @ x)": lambda x: cp.sqrt(x @ (Q @ x)),
    "sqrt sum_squares": lambda x: cp.sqrt(cp.sum_squares(L @ x)),
    "sqrt sum square": lambda x: cp.sqrt(cp.sum(cp.square(L @ x))),
    "sqrt of two sums": lambda x: cp.sqrt(
        cp.sum_squares(L[:9] @ x) + 4 * cp.sum_squares(L[9:] @ x / 2)
    ),
    "pnorm": lambda x: cp.pnorm(L @ x, 2),
    "norm2": lambda x: cp.norm2(L @ x),
    "fro": lambda x: cp.norm(cp.reshape(L @ x, (8, 5), order="C"), "fro"),
    "std": lambda x: cp.std((L * np.sqrt(len(L)) + MEAN) @ x),
    "x @ L.T": lambda x: cp.norm(x @ L.T),
    "sparse L": lambda x: cp.norm(sp.csr_matrix(L) @ x),
    "hstack": lambda x: cp.norm(cp.hstack([L[:5] @ x, L[5:] @ x])),
    "norm of norms": lambda x: cp.norm(cp.hstack([cp.norm(L[:5] @ x), cp.norm(L[5:] @ x)])),
    "scaled": lambda x: cp.norm(100 * (L @ x)) / 100,
    "twice": lambda x: 0.5 * cp.norm(L @ x) + 0.25 * cp.sqrt(cp.quad_form(x, 4 * Q)),
    "pandas": lambda x: cp.norm(pd.DataFrame(L).values @ x),
    "fortran": lambda x: cp.norm(np.asfortranarray(L) @ x),
}


@pytest.fixture(scope="module")
def expected():
    x = cp.Variable(N)
    value = clarabel(cp.Problem(cp.Maximize(MEAN @ x - 2 * cp.norm(L @ x)), long_only(x)))
    return value, x.value


@pytest.mark.parametrize("name", RISKS)
def test_risk_spellings(name, expected):
    x = cp.Variable(N)
    problem = cp.Problem(cp.Minimize(2 * RISKS[name](x) - MEAN @ x), long_only(x))
    assert -solve(problem) == pytest.approx(expected[0], abs=1e-9)
    np.testing.assert_allclose(x.value, expected[1], atol=1e-5)


EPIGRAPHS = {
    "variable": lambda x, g, h: (2 * g - MEAN @ x, [cp.norm(L @ x) <= g]),
    "whole objective": lambda x, g, h: (g, [2 * cp.norm(L @ x) - MEAN @ x <= g]),
    "chain": lambda x, g, h: (h - MEAN @ x, [cp.norm(L @ x) <= g, 2 * g <= h, g >= 0]),
    "scaled SOC": lambda x, g, h: (2 * g - MEAN @ x, [cp.SOC(1e3 * g, 1e3 * (L @ x)), g >= 0]),
    "SOC squared": lambda x, g, h: (30 * g**2 - MEAN @ x, [cp.SOC(g, L @ x)]),
    "SOC limited": lambda x, g, h: (-MEAN @ x, [cp.SOC(g, L @ x), g <= 0.023]),
    "SOC squared and limited": lambda x, g, h: (g**2 - MEAN @ x, [cp.SOC(g, L @ x), g <= 0.023]),
    "unused cone": lambda x, g, h: (2 * g - MEAN @ x, [cp.SOC(g, L @ x), cp.SOC(h, x)]),
    "floor on the risk": lambda x, g, h: (2 * g - MEAN @ x, [cp.SOC(g, L @ x), g >= 0.023]),
    "maximum": lambda x, g, h: (cp.maximum(2 * cp.norm(L @ x), x[0] + 0.03) - MEAN @ x, []),
    "norm squared": lambda x, g, h: (30 * cp.norm(L @ x) ** 2 - MEAN @ x, []),
}


@pytest.mark.parametrize("name", EPIGRAPHS)
def test_epigraphs_with_their_duals(name):
    x, g, h = cp.Variable(N), cp.Variable(), cp.Variable()
    objective, constraints = EPIGRAPHS[name](x, g, h)
    assert_matches_clarabel(cp.Problem(cp.Minimize(objective), constraints + long_only(x)))


def test_bound_attribute_of_an_epigraph_variable_is_a_limit():
    x, g = cp.Variable(N), cp.Variable(bounds=[0, 0.023])
    assert_matches_clarabel(
        cp.Problem(cp.Maximize(MEAN @ x - 0.01 * g), [cp.SOC(g, L @ x), *long_only(x)])
    )
    assert g.value == pytest.approx(0.023)


def test_dual_of_a_cone_at_its_tip():
    x, g = cp.Variable(2), cp.Variable()
    cone = cp.SOC(3 * g, np.array([[2.0, 1], [0, 1]]) @ x - 1)
    assert_matches_clarabel(cp.Problem(cp.Minimize(9 * g + x[0] - 0.5 * x[1]), [cone]))
    assert g.value == pytest.approx(0, abs=1e-12)


PREVIOUS = np.full(N, 1 / N)
PIECEWISE = {
    "norm1": lambda x: cp.norm1(x - PREVIOUS),
    "abs": lambda x: np.linspace(0, 2, N) @ cp.abs(x - PREVIOUS),
    "pos": lambda x: cp.sum(cp.pos(x - 0.1)),
    "neg": lambda x: cp.sum(cp.neg(x - 0.05)),
    "max": lambda x: cp.max(x),
    "min": lambda x: -cp.min(x),
    "norm_inf": lambda x: cp.norm_inf(x - PREVIOUS),
    "sum_largest": lambda x: cp.sum_largest(x, 3),
    "nested": lambda x: cp.max(cp.abs(cp.cumsum(x - PREVIOUS))),
    "total variation": lambda x: cp.tv(x),
}


@pytest.mark.parametrize("name", PIECEWISE)
def test_piecewise_linear_terms_beside_a_tracking_error(name):
    x = cp.Variable(N)
    risk, term = cp.norm(L @ (x - PREVIOUS)), PIECEWISE[name](x)
    objective = cp.Maximize(MEAN @ x - 0.2 * risk - 0.002 * term)
    assert_matches_clarabel(cp.Problem(objective, [*long_only(x), term <= 0.4]), duals=False)


def test_semideviation():
    x = cp.Variable(N)
    assert_matches_clarabel(
        cp.Problem(cp.Maximize(MEAN @ x - cp.norm(cp.neg(L @ x))), long_only(x))
    )


@pytest.mark.parametrize(
    "attributes",
    [
        {"nonneg": True},
        {"nonpos": True},
        {"bounds": [-0.1, 0.3]},
        {"bounds": [np.full((3, 3), -0.2), np.arange(9.0).reshape(3, 3)]},
        {"symmetric": True},
        {"diag": True},
        {"sparsity": ([0, 1, 2, 2], [1, 1, 0, 2])},
    ],
    ids=lambda attributes: next(iter(attributes)),
)
@pytest.mark.filterwarnings("ignore:.*sparse")
def test_variable_attributes_and_shapes(attributes):
    rng = np.random.default_rng(1)
    matrix, scalar, target = (
        cp.Variable((3, 3), **attributes),
        cp.Variable(),
        rng.standard_normal((3, 3)),
    )
    objective = cp.norm(
        rng.standard_normal((3, 3)) @ matrix - target - scalar, "fro"
    ) + 0.1 * cp.trace(target @ matrix)
    constraints = [cp.sum(matrix, axis=0) <= 0.4, np.eye(3)[:2] @ matrix >= -0.6, scalar <= 0.1]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    assert_matches_clarabel(problem, duals=False)
    assert [np.shape(c.dual_value) for c in constraints] == [(3,), (2, 3), ()]


@pytest.mark.parametrize("dtype", [np.int64, np.float32])
def test_other_dtypes_and_read_only_arrays_are_left_unchanged(dtype):
    factor, cost = np.round(1000 * L).astype(dtype), np.round(1000 * MEAN).astype(dtype)
    factor.flags.writeable = cost.flags.writeable = False
    x, before = cp.Variable(N), factor.copy()
    assert_matches_clarabel(cp.Problem(cp.Maximize(cost @ x - cp.norm(factor @ x)), long_only(x)))
    np.testing.assert_array_equal(factor, before)


def test_infinite_bounds_and_repeated_bounds():
    x = cp.Variable(N)
    caps = np.where(np.arange(N) % 2, np.inf, 0.1)
    constraints = [*long_only(x), x <= caps, -2 * x >= -0.5, cp.NonNeg(x + 1), cp.Zero(x[1] - 0.05)]
    assert_matches_clarabel(cp.Problem(cp.Maximize(MEAN @ x - cp.norm(L @ x)), constraints))
