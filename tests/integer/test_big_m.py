"""Any M that is large enough gives the answer of the tightest."""

import functools

import cvxpy as cp
import numpy as np
import pytest

from tests.support import solve

N, TIGHTEST = 6, 2.0


def binaries():
    return cp.Variable(N, boolean=True)


def cap(w, M):
    return [w >= 0, w <= M * (on := binaries()), cp.sum(on) <= 2]


def divided(w, M):
    return [w >= 0, w / M <= (on := binaries()), cp.sum(on) <= 2]


def on_at_zero(w, M):
    return [w >= 0, w <= M * (1 - (off := binaries())), cp.sum(off) >= N - 2]


def allowance(w, M):
    return [w >= 0, w <= 0.05 + M * (large := binaries()), cp.sum(large) <= 1]


def absolute_value(w, M):
    return [cp.abs(w) <= M * (on := binaries()), cp.sum(on) <= 3]


def trades(w, M):
    return [cp.abs(w - 1 / N) <= M * (traded := binaries()), cp.sum(traded) <= 3]


def long_or_short(w, M):
    up, down = binaries(), binaries()
    sizes = [w <= M * up - 0.1 * down, w >= 0.1 * up - M * down]
    return [*sizes, up + down <= 1, cp.sum(up + down) == 4]


def either_or(w, M):
    is_large = binaries()
    return [w <= 0.02 + M * is_large, w >= 0.4 - M * (1 - is_large)]


def waived_rows(w, M):
    waived = cp.Variable(3, boolean=True)
    return [w[:3] + w[3:] <= 0.1 + M * waived, cp.sum(waived) <= 1]


def portfolio(rule, risk, M):
    rng, w = np.random.default_rng(3), cp.Variable(N)
    factor = np.vstack([rng.normal(0, 0.1, (2, N)), np.diag(rng.uniform(0.1, 0.3, N))])
    cost = risk(factor @ w) - rng.uniform(-0.2, 0.2, N) @ w
    return cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, w >= -0.2, w <= 1, *rule(w, M)])


@pytest.mark.parametrize(
    "rule",
    [
        cap,
        divided,
        on_at_zero,
        allowance,
        absolute_value,
        trades,
        long_or_short,
        either_or,
        waived_rows,
    ],
)
@pytest.mark.parametrize(
    ("risk", "options"),
    [(cp.norm, {}), (cp.sum_squares, {}), (cp.norm, {"qp_solver": "simplex"}), (cp.norm1, {})],
    ids=["norm", "square", "simplex", "linear"],
)
def test_from_ten_to_a_million_million(rule, risk, options):
    make = functools.partial(portfolio, rule, risk)
    expected = solve(tight := make(TIGHTEST), mip_gap=0, branching="most_fractional")
    for M in (10, 1e3, 1e6, 1e9, 1e12):
        problem = make(M)
        assert solve(problem, mip_gap=0, **options) == pytest.approx(expected, abs=1e-7), M
        assert problem.status == cp.OPTIMAL
        for own, found in zip(tight.variables(), problem.variables(), strict=True):
            own.value = found.value
        assert max(np.max(row.violation()) for row in tight.constraints) <= 1e-8, M
