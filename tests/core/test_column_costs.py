"""Slopes of column costs, against brute force."""

import numpy as np
import pytest

from cvxpy_persp.core.column_costs import NO_COSTS, ColumnCosts


@pytest.mark.parametrize("seed", range(30))
def test_the_gap_bounds_what_moving_a_variable_could_gain(seed):
    rng, count = np.random.default_rng(seed), 5
    point, (up, down, weight) = np.sort(rng.normal(size=count)), rng.random((3, count))
    power = np.where(np.arange(count) == seed % 10, 1.5, 1.0)
    costs = ColumnCosts(np.zeros(count, int), point, up, down, power, weight, NO_COSTS.shares)
    lo, hi, wanted = np.array([-1.0]), np.array([1.5]), rng.normal(size=1)
    grid = np.union1d(np.linspace(-1, 1.5, 2001), point.clip(-1, 1.5))
    values = np.array([costs.cost(np.array([v])) for v in grid]) - wanted * grid

    def loss(at):
        slopes, gaps = costs.subgradient(grid[[at]], np.zeros(0), wanted, lo, hi)
        z = wanted[0] - slopes.sum()
        return gaps.sum() + abs(z * ((1.5 if z > 0 else -1) - grid[at]))

    for at in rng.integers(len(grid), size=10):
        gain = values[at] - values.min()
        assert loss(at) >= gain - 1e-12
        assert not (power == 1).all() or loss(at) == pytest.approx(gain, abs=1e-12)
    assert loss(values.argmin()) < 1e-3
