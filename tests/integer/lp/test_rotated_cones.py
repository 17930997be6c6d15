"""Cones r^2 <= e z with an integer z, against the continuous model for each value of z."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import fuzz
from benchmarks.trial import Trial
from cvxpy_persp.integer.highs import sharing
from cvxpy_persp.integer.structure import rotated_cones
from tests.support import model_of, solve, stats

BARS, FREE = 9, 4  # the other bars are always there


def cones(r, e, z, spelling):
    if spelling == "atom":
        return [cp.quad_over_lin(r[j], z[j]) <= e[j] for j in range(BARS)]
    lines = {"first": [e - z, 2 * r], "second": [-2 * r, z - e]}[spelling]
    return [cp.SOC(e + z, cp.vstack(lines), axis=0)]


def truss(seed, areas=None):
    """With `areas`, the model that is left, in which no cone lacks an interior."""
    rng = np.random.default_rng(seed)
    spelling, unit = rng.choice(["atom", "first", "second"]), rng.choice([1, 0.1, 30])
    most, is_linked, is_pooled, is_moved = rng.integers(1, 3), *(rng.random(3) < [0.5, 0.4, 0.2])
    force, energy = cp.Variable(BARS), cp.Variable(BARS)
    z = cp.Variable(FREE, integer=True, bounds=[0, most]) if areas is None else np.array(areas)
    area, r = cp.hstack([z, rng.uniform(0.02, 0.2, BARS - FREE)]), force - 0.1 * is_moved
    rows = [rng.normal(size=(rng.choice([3, 7]), BARS)) @ force == 1, cp.sum(area) <= 3.9]
    rows += [force[:FREE] <= 3 * z, -force[:FREE] <= 3 * z] * int(is_linked)
    if areas is None:
        rows += cones(r, energy / unit, area, spelling)
    else:
        is_on = area.value > 0
        rows += [cp.square(r[is_on]) / area.value[is_on] <= energy[is_on] / unit, energy >= 0]
        rows += [r[j] == 0 for j in np.flatnonzero(~is_on)]
    cost = rng.uniform(0.5, 2, BARS) @ energy / unit + rng.uniform(0, 1, BARS) @ area
    if is_pooled:
        rows.append(cp.sum(energy) <= 20 * unit)
    return cp.Problem(cp.Minimize(cost), rows), most


def trial(seed):
    problem, most = truss(seed)
    designs = (own for own in itertools.product(range(most + 1), repeat=FREE) if sum(own) <= 3)
    leaves = [truss(seed, areas)[0] for areas in designs]
    best = min(leaf.solve("CLARABEL") for leaf in leaves)
    assert {leaf.status for leaf in leaves} <= {cp.OPTIMAL, cp.INFEASIBLE}
    return Trial(problem, best, 1e-5 * best, lambda: is_feasible(problem), mip_gap=1e-6)


def is_feasible(problem):
    """A cone that is switched off has no value in CVXPY, and the cost would show its violation."""
    rows = [row for row in problem.constraints if row.args[0].is_affine()]
    return all(np.max(row.violation()) <= 1e-6 for row in rows)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("highs_first", [False, True])
def test_trusses_agree_with_enumeration(seed, highs_first, monkeypatch):
    if highs_first:
        monkeypatch.setattr(sharing, "suits", lambda plan: True)
        monkeypatch.setattr(sharing, "_HEAD_START", -(10**15))
    outcome = fuzz.judge(trial(2 * seed + highs_first))
    assert outcome.kind in fuzz.RIGHT, outcome.detail


@pytest.mark.parametrize("spelling", ["atom", "first", "second"])
def test_the_sides_are_found_in_each_spelling(spelling):
    r, e, z = cp.Variable(BARS), cp.Variable(BARS), cp.Variable(BARS, boolean=True)
    rows = [*cones(r, e, z, spelling), cp.sum(e) <= 5, cp.sum(r) == 1]
    model = model_of(cp.Problem(cp.Minimize(cp.sum(z)), rows))
    switch, switched = rotated_cones.find(model).switches
    assert sorted(switch) == sorted(model.integer) and len(set(switched)) == BARS


@pytest.mark.parametrize("is_linked", [True, False])
def test_a_perspective_that_is_written_out_is_a_square_if_rows_switch_it(is_linked):
    rng, on = np.random.default_rng(0), cp.Variable(BARS, boolean=True)
    x, e, q = cp.Variable(BARS, nonneg=True), cp.Variable(BARS), rng.uniform(1, 3, BARS)
    fees, rows = rng.uniform(0.1, 0.3, BARS), [cp.sum(x) == 1, *cones(x, e, on, "first")]
    problem = cp.Problem(cp.Minimize(q @ e + fees @ on), rows + [x <= on] * is_linked)
    subsets = np.array(list(itertools.product([0, 1], repeat=BARS)))[1:]
    assert solve(problem) == pytest.approx((1 / (subsets @ (1 / q)) + subsets @ fees).min())
    assert len(stats(problem).risks) == (1 if is_linked else BARS)
    np.testing.assert_allclose(e.value, x.value**2, atol=1e-7)
