"""Seeded slices of `python -m benchmarks fuzz --family composed`, and tests of its oracle."""

import itertools
import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import fuzz
from benchmarks.composed import family
from benchmarks.composed.writer import Writer
from tests.frozen import frozen

MOST_POINTS = 32  # each costs a solve through CVXPY


def test_a_slice():
    outcomes = [fuzz.judge(family.trial(seed)) for seed in range(500)]
    assert [(seed, o.detail) for seed, o in enumerate(outcomes) if o.kind == fuzz.WRONG] == []
    kinds = [outcome.kind for outcome in outcomes]
    assert set(kinds) >= set(fuzz.RIGHT)
    assert kinds.count(fuzz.FLAGGED) + kinds.count(fuzz.REFUSED) <= 2
    assert kinds.count(fuzz.UNDECIDED) <= 15


@pytest.mark.parametrize(
    ("seed", "trait"),
    [
        # Presolve
        (685, "worst cases"),
        (855, "worst cases"),
        (750, "cost on some exposures"),
        (805, "cost on some exposures"),
        (121, "rounding errors"),
        # A side that is rounding error, beside a binary
        (1430, "rounding errors"),
        (1590, "rounding errors"),
        (4195, "rounding errors"),
        (4500, "rounding errors"),
        # The tree, at unit scale
        (5815, "least trade"),
        (15430, "count of trades"),
        (17415, "switched dynamics"),
        # Big M
        (51, "M = 1e+08"),
        (164, "M = 1e+12"),
        (234, "M = 1e+12"),
        (283, "M = 1e+11"),
        (843, "M = 1e+09"),
        (904, "M = 1e+09"),
        # The reported gap
        (393, "shifted"),
        (458, "whole shares"),
    ],
)
def test_seeds_that_expose_faults(seed, trait):
    trial = frozen("composed", seed)
    assert trait in trial.label
    outcome = fuzz.judge(trial)
    assert outcome.kind in fuzz.RIGHT, outcome.detail


def cost_of(problem, value):
    return -value if isinstance(problem.objective, cp.Maximize) else value


def test_the_known_solution_is_feasible_as_written_and_has_the_expected_cost():
    trials = [family.trial(seed) for seed in range(600)]
    assert all((trial.solution is not None) == math.isfinite(trial.expected) for trial in trials)
    for trial in (trial for trial in trials if trial.solution):
        for variable in trial.problem.variables():
            variable.save_value(value := trial.solution[variable])
            if variable.attributes["boolean"] or variable.attributes["integer"]:
                assert (value == value.round()).all()
        assert trial.is_feasible(), trial.label
        cost = cost_of(trial.problem, trial.problem.objective.value)
        assert cost == pytest.approx(trial.expected, abs=trial.allowance / 100), trial.label


def by_plain_enumeration(problem, integers, points):
    """Clarabel on a copy of the problem, in which a Parameter stands for each integer Variable."""
    fixed = {id(variable): cp.Parameter(variable.shape) for variable in integers}
    rows = [row.tree_copy(fixed) for row in problem.constraints]
    twin, values = cp.Problem(problem.objective.tree_copy(fixed), rows), [math.inf]
    for point in points:
        entries = iter(point)
        for parameter in fixed.values():
            parameter.value = np.fromiter(entries, float, parameter.size)
        value = twin.solve(solver="CLARABEL")
        if value == -math.inf:  # which it also says of some infeasible models
            value = value if cp.Problem(cp.Minimize(0), rows).solve("CLARABEL") == 0 else math.inf
        values.append(value)
    return min(values)


def test_the_oracle_agrees_with_plain_enumeration():
    seen = []
    for number in range(150):
        model, known = family.answered(number)
        lo, hi = model.lo[model.integers], model.hi[model.integers]
        if math.isnan(known.value) or np.prod(hi - lo + 1) > MOST_POINTS:
            continue
        writer = Writer(model, known, [], 1.0, np.random.default_rng(number))
        problem = writer.problem(worth=1.0, constant=0.0, maximize=False)
        integers = [
            v for v in writer.solution if v.attributes["boolean"] or v.attributes["integer"]
        ]
        points = itertools.product(*map(np.arange, lo, hi + 1))
        value = by_plain_enumeration(problem, integers, points)
        assert value == pytest.approx(known.value, rel=1e-6, abs=1e-6), number
        seen.append((bool(integers), value if math.isinf(value) else 0))
    assert set(seen) == set(itertools.product([False, True], [-math.inf, 0, math.inf]))


@pytest.mark.parametrize("build", [fuzz.build, frozen])  # each has its own check of a point
def test_a_large_m_does_not_excuse_a_binary_that_is_nearly_zero(build):
    trial = build("composed", 164)
    assert "on at 0" in trial.label and "M = 1e+12" in trial.label
    for variable, value in trial.solution.items():
        variable.save_value(value)
    assert trial.is_feasible()
    for variable in trial.problem.variables():
        if variable.attributes["boolean"]:
            variable.save_value(np.full(variable.shape, 1 - 1e-9))
    assert not trial.is_feasible()


@pytest.mark.parametrize(
    ("report", "complaint"),
    [
        (lambda stats: replace(stats, gap=1e-3), "a gap of"),
        (lambda stats: replace(stats, bound=stats.bound - 1), "a gap of"),
        (lambda stats: replace(stats, bound=stats.bound + 1), "cuts off"),
    ],
)
def test_judge_rejects_an_open_gap_or_a_false_bound(report, complaint, monkeypatch):
    x = cp.Variable(2, integer=True)
    problem = cp.Problem(cp.Minimize(cp.norm(x)), [cp.sum(x) == 7])
    trial = fuzz.Trial(problem, expected=5.0, allowance=1e-6, is_feasible=lambda: True)
    assert fuzz.judge(trial).kind == cp.OPTIMAL
    problem.solver_stats.extra_stats = report(problem.solver_stats.extra_stats)
    monkeypatch.setattr(problem, "solve", lambda **options: problem.value)
    kind, detail = fuzz.judge(trial)[:2]
    assert kind == fuzz.WRONG and complaint in detail


@pytest.mark.parametrize(
    "seed",
    [11599, 11828, 14098, 15597, 17043, 24091, 27584, 28231, 37233, 39321, 42585, 101407, 106733],
)
def test_sides_that_are_noise_and_a_basis_gone_astray(seed):
    assert fuzz.judge(frozen("composed", seed)).kind == "optimal"


@pytest.mark.parametrize(
    "seed",
    [700342, 700389, 700507, 710048, 713751, 751971, 2004078, 2015457, 2042719],
    ids=[
        "dust under a budget",
        "forcing row",
        "far binary",
        "runaway weight",
        "far origin",
        "no largest risk",
        "noise beside a banned name",
        "a size from big Ms",
        "a slope beside a vast multiplier",
    ],
)
def test_models_that_went_wrong(seed):
    assert fuzz.judge(frozen("composed", seed), node_limit=1000).kind == cp.OPTIMAL


@pytest.mark.parametrize("seed", [735583, 736577])
def test_no_big_m_licenses_moving_a_side(seed):
    assert fuzz.judge(frozen("composed", seed)).kind == cp.INFEASIBLE


@pytest.mark.parametrize(
    "seed",
    [
        *(1000526, 1001707, 1002589),  # a constant widened the gap
        *(730898, 743843, 1000228, 1001556),  # only tangents converge
        1002964,  # a proof of infeasibility that held only nearby
        *(1002378, 1002489),  # a small side was taken for noise
        *(1006833, 1007019),  # an entropy's argument was one rounding below zero
        1010129,  # a gap passed beside terms that cancel
        1014612,  # a proof of infeasibility that was only rounding
        1002228,  # the hull is lost in its intervals
    ],
)
def test_smooth_models_that_went_wrong(seed):
    assert fuzz.judge(frozen("smooth", seed)).kind == cp.OPTIMAL


def test_a_slice_of_the_invariances():
    outcomes = {seed: fuzz.judge(fuzz.build("invariances", seed)) for seed in range(160)}
    assert {seed: o.detail for seed, o in outcomes.items() if o.detail} == {}
    assert sum(outcome.kind == cp.OPTIMAL for outcome in outcomes.values()) > 100
