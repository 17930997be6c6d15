"""Bounds, intervals of risk and fixings, against enumeration."""

import math

import numpy as np
import pytest
from cvxpy_persp.integer.perspective import bounding, fixing
from cvxpy_persp.integer.perspective.relaxed import (
    CUT_OFF,
    SOLVED,
    as_objective,
)
from cvxpy_persp.integer.perspective.root_bound import strongest_root
from cvxpy_persp.integer.perspective.scales import HIGH, LOW

from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Status
from cvxpy_persp.integer.branch_and_bound import branch_and_bound
from cvxpy_persp.integer.search.domain import Domain
from cvxpy_persp.integer.structure import tightening
from cvxpy_persp.integer.structure.indicators import Indicators
from tests.integer.perspective.small_models import all_solutions, random_model

SLACK = 1e-7


def check_dive(model, solved, solutions, rng):
    """Fix random integers one by one. Returns the number of nodes that stayed open."""
    relaxed, domain, whole = solved.resume(), Domain(model, Indicators.none(model)), model.integer
    values = sorted(solution.value for solution in solutions)
    cutoff = rng.choice([*values[:6], math.inf]) + 1e-4

    def is_inside(solution):
        x, (low, high) = solution.x[whole], relaxed.words[[LOW, HIGH]]
        is_in_range = low - SLACK <= model.risks.values(solution.x)[0] <= high + SLACK
        return is_in_range and (domain.lo[whole] <= x).all() and (x <= domain.hi[whole]).all()

    for depth, j in enumerate(rng.permutation(whole)):
        before = list(filter(is_inside, solutions))
        relaxed.state.work, relaxed.state.work_limit = 0, 10**8
        outcome = bounding.relax(relaxed, domain, cutoff)
        if outcome == SOLVED:
            fixing.fix(relaxed, domain)
        discarded = as_objective(relaxed, relaxed.cells.discarded)
        assert discarded >= cutoff
        for solution in before:
            assert solution.value >= min(relaxed.bound, discarded) - SLACK
            assert is_inside(solution) or solution.value >= discarded - SLACK
        if outcome == CUT_OFF:
            assert relaxed.bound >= cutoff
            return depth
        domain.lo[j] = domain.hi[j] = rng.integers(domain.lo[j], domain.hi[j] + 1)
    return len(whole)


def check_model(seed):
    """Returns the number of open nodes that were checked."""
    model = random_model(seed)
    solutions, options = all_solutions(model), Options(mip_gap=1e-7, threads=1)
    result = branch_and_bound(model, "simplex", options, Monitor(), None)
    if not solutions:
        assert result.status == Status.INFEASIBLE
        return 0
    best = min(solution.value for solution in solutions)
    assert result.status == Status.OPTIMAL
    assert model.objective(result.x) == pytest.approx(best, abs=1e-6)
    assert result.bound <= best + SLACK

    model, rng = tightening.tightened(model), np.random.default_rng(seed)
    solved = strongest_root(model, Monitor())
    return sum(check_dive(model, solved, solutions, rng) for _ in range(8 if solved else 0))


@pytest.mark.parametrize("first", range(0, 60, 20))
def test_nothing_better_than_a_bound_is_cut_off(first):
    assert sum(check_model(seed) for seed in range(first, first + 20)) > 100


@pytest.mark.parametrize("seed", [111, 367])
def test_counts_that_leave_their_multipliers_free_bring_no_rounding_into_the_bound(seed):
    assert check_model(seed) > 0
