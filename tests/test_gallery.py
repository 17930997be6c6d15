"""The textbook kinds of model, at small sizes, against Clarabel."""

import cvxpy as cp
import pytest

from benchmarks.gallery import KINDS
from tests.support import clarabel, solve


@pytest.mark.parametrize("n", [10, 60])
@pytest.mark.parametrize("name", KINDS)
def test_each_kind(name, n):
    problem = KINDS[name](1, n)
    assert solve(problem) == pytest.approx(clarabel(KINDS[name](1, n)), rel=1e-6, abs=1e-8)
    assert problem.status == cp.OPTIMAL
