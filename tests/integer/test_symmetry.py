"""Identical bins are searched in one order."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.gallery import operations
from cvxpy_persp.integer.structure import symmetry
from tests.support import model_of, solve, stats


def bins(seed, capacities=(1, 1, 1), items=6):
    """The problem, its assignment, and the optimum by enumeration."""
    rng, weights = np.random.default_rng(seed), np.array(capacities, float)
    size, doubt = rng.uniform(1, 5, (2, items))
    z = cp.Variable((items, len(weights)), boolean=True)
    risks = sum(w * cp.norm(cp.multiply(doubt, z[:, k])) for k, w in enumerate(weights))
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(size @ z) / 9 + risks), [cp.sum(z, axis=1) == 1]
    )
    every = np.eye(len(weights))[list(itertools.product(range(len(weights)), repeat=items))]
    values = ((size @ every) ** 2).sum(axis=1) / 9 + np.sqrt(doubt**2 @ every) @ weights
    return problem, z, values.min()


@pytest.mark.parametrize(
    ("capacities", "swaps"), [((1, 1, 1), 2), ((1, 2, 1), 1), ((1, 2, 3), 0), ((1, 1 + 1e-12), 0)]
)
def test_only_identical_bins_are_ordered(capacities, swaps):
    for seed in range(3):
        problem, _, expected = bins(seed, capacities)
        assert len(symmetry.Ordered.of(model_of(problem)).swaps) == swaps
        assert solve(problem, mip_gap=1e-7) == pytest.approx(expected, rel=1e-6)


def test_ordering_saves_nodes(monkeypatch):
    value = solve(ordered := operations.clusters(0, 9), threads=1)
    monkeypatch.setattr(symmetry, "_find_swaps", lambda model: [])
    assert solve(plain := operations.clusters(0, 9), threads=1) == pytest.approx(value, rel=1e-4)
    assert 2 * stats(ordered).nodes < stats(plain).nodes


def test_a_start_counts_in_any_order():
    best, z, expected = bins(0)
    solve(best, mip_gap=1e-7)
    for order in itertools.permutations(range(3)):
        problem, start, _ = bins(0)
        start.value = z.value[:, order]
        solve(problem, node_limit=1)
        assert stats(problem).history[0].value == pytest.approx(expected, rel=1e-6)
