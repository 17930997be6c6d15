"""A seeded sample of `python -m benchmarks.desk_enumeration`, and models that strain intervals."""

import functools

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import desk_enumeration
from benchmarks.desk_enumeration import CASES, RISKS, RULES
from benchmarks.gallery import desk
from tests.support import solve, stats

SAMPLE = np.random.default_rng(6).choice(len(CASES), 30, replace=False).tolist()
flaw = functools.cache(desk_enumeration.flaw)


def test_the_sample_has_every_rule_under_every_risk():
    pairs = {(rule, CASES[k].risk) for k in SAMPLE for rule in CASES[k].rules}
    assert len(CASES) == 630 and len(pairs) == len(RULES) * len(RISKS)


@pytest.mark.parametrize("number", SAMPLE, ids=lambda number: str(CASES[number]))
def test_against_enumeration(number):
    assert flaw(number) in (None, desk_enumeration.OFF_THE_HULL)


def test_nearly_all_are_on_the_hull():
    assert [flaw(number) for number in SAMPLE].count(None) >= len(SAMPLE) - 1


def test_a_root_whose_first_chord_is_far_too_wide_stays_on_the_hull():
    problem = desk.rebalance(12, ("names", "least_trade", "lots"), "deviation", True, 3000)
    solve(problem, node_limit=1, threads=1)
    assert stats(problem).qp_solver == "newton"
    assert problem.value == pytest.approx(0.016384, rel=0.01)


def test_an_optimum_with_no_risk_is_proved_in_few_nodes():
    x, on, sides = cp.Variable(5), cp.Variable(5, boolean=True), cp.Variable((5, 2), boolean=True)
    shares, scale = cp.Variable((5, 3), nonneg=True), np.array([0.5, 1.5, 1.5, 2, 2])
    rows = [cp.sum(shares, axis=1) == on, cp.sum(sides, axis=1) == on, x == shares @ [0, 1, 5]]
    rows += [shares[:, ::2] <= sides, [0.5, 0, 1, 0.5, 1] @ cp.abs(x + 0.5) ** 1.5 <= 14]
    factors = np.vstack([np.diag([0.5, 0.5, 1.5, 1.5, 0.5]), np.ones(5), [0.5, 1, -0.5, 0, 1]])
    rows.append(cp.norm(cp.hstack([factors @ x, 2 * sides[:, 1]])) + cp.sum(on) <= 3)
    cost = [-4, 0, -1, -8, 4] @ x + [3, 4, 2, 4, 3] @ on + cp.sum(shares @ [3, 3, -2])
    problem = cp.Problem(cp.Minimize(cost + 6 * cp.norm(cp.multiply(scale, x))), rows)
    assert solve(problem, node_limit=1000, threads=1) == pytest.approx(0, abs=1e-9)
    assert problem.status == cp.OPTIMAL
