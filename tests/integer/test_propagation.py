import itertools

import numpy as np

from cvxpy_persp.integer.search.domain import restrict
from cvxpy_persp.integer.search.propagation import propagate
from tests.integer.trees import domain_of

INF = np.inf


def test_a_full_count_turns_the_rest_off():
    d = domain_of([0] * 4, [1] * 4, [[1, 1, 1, 1]], [-INF], [2])
    restrict(d, 0, 1, 1)
    assert propagate(d) and list(d.hi) == [1, 1, 1, 1]
    restrict(d, 2, 1, 1)
    assert propagate(d) and list(d.hi) == [1, 0, 1, 0]


def test_it_follows_a_chain_of_rows_and_leaves_continuous_bounds():
    rows = [[2, -1, 0, 0], [0, 1, -3, 0], [0, 0, 1, -1]]
    d = domain_of([0] * 4, [9] * 4, rows, [-INF] * 3, [0] * 3, integer=[0, 1, 2])
    restrict(d, 0, 2, 9)
    assert propagate(d) and list(d.lo) == [2, 4, 2, 0] and list(d.hi) == [4, 9, 9, 9]


def test_a_row_that_cannot_hold_leaves_no_row_waiting():
    d = domain_of([0, 0], [1, 1], [[1, 1], [1, -1]], [2, -INF], [INF, 5])
    restrict(d, 0, 0, 0)
    assert not propagate(d) and d.waiting == 0 and not d.is_queued.any()


def test_ranges_that_shrink_for_ever_are_given_up():
    d = domain_of([0, 0], [1e6, 1e6], [[1, -1], [-1, 1]], [1, 1], [INF, INF])
    restrict(d, 0, 0, 1e6)
    assert propagate(d) and d.waiting == 0 and 0 < d.lo[0] < 1000


def test_no_integer_point_is_lost():
    outcomes = set()
    for seed in range(200):
        rng = np.random.default_rng(seed)
        matrix, row_hi = rng.integers(-3, 4, (3, 4)) / 10, rng.integers(-3, 6, 3) / 10
        row_lo = np.where(rng.random(3) < 0.5, -INF, row_hi - 0.4)
        d = domain_of([-1] * 4, [2] * 4, matrix, row_lo, row_hi)
        restrict(d, 0, 1, 2)
        points = np.array(list(itertools.product([1, 2], *[range(-1, 3)] * 3)))
        activity = points @ matrix.T
        points = points[((row_lo - 1e-12 <= activity) & (activity <= row_hi + 1e-12)).all(axis=1)]
        is_feasible = propagate(d)
        assert is_feasible or not len(points)
        assert ((d.lo <= points) & (points <= d.hi)).all()
        outcomes.add("infeasible" if not is_feasible else (d.hi - d.lo).sum() < 10)
    assert outcomes == {"infeasible", True, False}
