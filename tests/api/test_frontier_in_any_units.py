"""Neither the fund's size nor the weight of a soft limit changes a frontier."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp import frontier
from tests.support import clarabel, yearly_market

VALUES = {"limit": (0.16, 0.2, 0.3), "weight": (0.05, 0.5, 3.0), "target": (0.03, 0.07, 0.09)}


def model(role, fund, penalty, seed):
    (mean, _, L), x, w = yearly_market(seed), cp.Variable(5, nonneg=True), cp.Parameter(nonneg=True)
    gain, risk, excess = mean @ x / fund, cp.norm(L @ x), (x[0] + x[1]) / fund - 0.3
    rows = [cp.sum(x) == fund] + [excess <= 0] * (penalty is None)
    fine = 0 if penalty is None else penalty * cp.pos(excess)
    if role == "limit":
        return cp.Problem(cp.Maximize(gain - fine), [*rows, risk <= w * fund]), w
    if role == "weight":
        return cp.Problem(cp.Maximize(gain - w * risk / fund - fine), rows), w
    return cp.Problem(cp.Minimize(risk / fund + fine), [*rows, gain >= w]), w


@pytest.mark.parametrize("penalty", [10, 1e4, 1e8])
@pytest.mark.parametrize("fund", [1e-6, 1, 1e9])
@pytest.mark.parametrize("role", VALUES)
def test_it_is_the_frontier_of_the_hard_limit_in_weights(role, fund, penalty):
    for seed in (0, 3):
        curve, (twin, w) = frontier(*model(role, fund, penalty, seed)), model(role, 1, None, seed)
        expected = {value: clarabel(twin) for w.value in VALUES[role] for value in [float(w.value)]}
        held = [value for value in expected if np.isfinite(expected[value])]
        assert held
        assert curve.value(held) == pytest.approx([expected[value] for value in held], rel=1e-6)
