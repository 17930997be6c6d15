import numpy as np
import pytest

from cvxpy_persp.linalg import dense


@pytest.mark.parametrize("order", [1, 2, 7])
def test_it_solves_a_system_that_needs_its_rows_exchanged(order):
    rng, x = np.random.default_rng(order), np.zeros(order)
    system = rng.normal(size=(order, order + 1))
    system[0, 0] *= order == 1
    dense.solve(system.ravel().copy(), order, x)
    assert system[:, :-1] @ x == pytest.approx(system[:, -1])


def test_an_empty_column_gives_zero():
    x = np.ones(2)
    dense.solve(np.array([2.0, 0, 6, 0, 0, 0]), 2, x)
    assert list(x) == [3, 0]
