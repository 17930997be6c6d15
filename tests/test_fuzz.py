"""Seeded slices of `python -m benchmarks fuzz`. Integer answers come from enumeration."""

import math
from dataclasses import replace
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import exact, fits, fuzz, integers, reference
from tests.frozen import frozen
from tests.support import stats


def assert_right(seeds, integer=None, form=None, rescale=True, most_handed_over=0, **options):
    """On the plain models, a flag or a refusal is wrong too."""
    trials = [fuzz.plain(np.random.default_rng(seed), integer, form, rescale) for seed in seeds]
    outcomes = [fuzz.judge(trial, **options) for trial in trials]
    assert [(seed, o.detail) for seed, o in zip(seeds, outcomes, strict=True) if o.detail] == []
    kinds = [outcome.kind for outcome in outcomes]
    assert kinds.count(fuzz.UNDECIDED) <= len(kinds) / 8
    if "qp_solver" in options:
        handed_over = [t for t in trials if stats(t.problem).qp_solver != options["qp_solver"]]
        assert len(handed_over) <= most_handed_over
    return set(kinds)


@pytest.mark.parametrize(
    "options",
    [
        {"integer": False},
        {"integer": True},
        {"integer": True, "branching": "most_fractional"},
        {"algorithm": "coordinate"},
        {"algorithm": "bisection"},
        {"qp_solver": "newton", "most_handed_over": 140},  # many have no diagonal risk, or a ray
    ],
    ids=str,
)
def test_own_engines(options):
    assert assert_right(range(300), **options) >= {cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED}


@pytest.mark.parametrize("integer", [False, True])
def test_osqp(integer):
    seen = assert_right(range(200), integer=integer, form="norm", rescale=False, qp_solver="OSQP")
    assert seen >= {cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED}


def test_optima_of_exactly_zero():
    for seed in (3767, 13332, 13669, 14449, 19367, 22807):
        assert fuzz.judge(frozen("plain", seed))[:2] == (cp.OPTIMAL, ""), seed


@pytest.mark.parametrize(
    ("family", "count", "statuses"),
    [
        ("units", 300, fuzz.RIGHT),
        ("fits", 300, fuzz.RIGHT),
        ("integers", 100, fuzz.RIGHT[:2]),
        ("integer_cones", 100, fuzz.RIGHT[:2]),
    ],
)
def test_family(family, count, statuses):
    outcomes = [fuzz.judge(fuzz.build(family, seed)) for seed in range(count)]
    assert [(seed, o.detail) for seed, o in enumerate(outcomes) if o.kind == fuzz.WRONG] == []
    kinds = [outcome.kind for outcome in outcomes]
    assert set(kinds) >= set(statuses)
    assert kinds.count(fuzz.FLAGGED) + kinds.count(fuzz.REFUSED) < 0.03 * count
    assert kinds.count(fuzz.UNDECIDED) <= count / 8


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_exact_oracle_agrees_with_clarabel():
    seen = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        trial = fits.trial_on(fits.spectrum(rng, condition=1, scale=0), rng)
        if math.isnan(trial.expected) or "wide" in trial.label or "loose" in trial.label:
            continue  # very wide bounds cost Clarabel its accuracy
        try:
            value = trial.problem.solve(solver="CLARABEL")
        except cp.SolverError:
            continue
        if trial.problem.status in fuzz.RIGHT:
            assert value == pytest.approx(trial.expected, rel=1e-4, abs=1e-4), seed
            seen.append(trial.problem.status)
    assert len(seen) > 90 and set(seen) == set(fuzz.RIGHT)


def test_exact_oracle_on_a_cubic_in_calendar_years():
    year, zeros = np.arange(2000, 2021.0), np.zeros(4)
    target = np.sin(0.3 * (year - 2000))
    fit = exact.Fit(np.vander(year, 4), -target, np.zeros((0, 4)), np.zeros(0), zeros, zeros, 1, 2)
    (centred,) = np.linalg.lstsq(np.vander(year - 2010, 4), target, rcond=None)[1]
    assert exact.answer(fit).value == pytest.approx(centred, rel=1e-12)


@pytest.mark.parametrize(
    ("draw", "oracle"),
    [(integers.pure_case, integers.best_point), (integers.indicator_case, integers.best_support)],
)
def test_integer_oracles_agree_with_plain_enumeration(draw, oracle):
    cases = [draw(np.random.default_rng(seed))[0] for seed in range(30)]
    small = [case for case in cases if np.prod((case.hi - case.lo + 1)[: case.integers]) <= 64]
    assert len(small) >= 3
    for case in (replace(case, omega=0.5, sigma=2.0) for case in small):
        assert oracle(case) == pytest.approx(reference.answer(case), abs=1e-6)


def test_judge_rejects_a_false_status_value_or_point():
    trial = next(
        t for seed in range(99) if math.isfinite((t := fuzz.build("plain", seed)).expected)
    )
    assert fuzz.judge(trial).kind == cp.OPTIMAL
    for change in (
        {"expected": math.inf},
        {"expected": trial.expected + 3 * trial.allowance},
        {"is_feasible": lambda: False},
    ):
        assert fuzz.judge(replace(trial, **change)).kind == fuzz.WRONG


# The last five are infeasible, with cones in the objective that leave noise in the certificate.
@pytest.mark.parametrize("seed", [*range(20), 71, 100, 111, 143, 148])
def test_many_cones(seed):
    build = fuzz.build if seed < 20 else frozen
    assert fuzz.judge(build("cones", seed)).kind in (*fuzz.RIGHT, fuzz.UNDECIDED)


def test_infeasible_integer_models_with_idle_cones_and_free_variables():
    outcomes = {fuzz.judge(frozen("integer_cones", seed)).kind for seed in (2076, 2210, 2518)}
    assert outcomes == {cp.INFEASIBLE}


def test_a_binary_beside_a_variable_with_no_bound_raises_no_warning():
    outcomes = {fuzz.judge(frozen("integer_cones", seed)).kind for seed in (5425, 5452)}
    assert outcomes == {cp.OPTIMAL}


@pytest.mark.parametrize("seed", [3075, 4968, 100241, 107417, 108838, 204804, 205198])
def test_fits_whose_terms_dwarf_their_value(seed):
    trial = frozen("fits", seed)
    assert fuzz.judge(trial).kind not in (fuzz.WRONG, fuzz.REFUSED)
    assert trial.problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    if not math.isnan(trial.expected):  # a flagged value is still near
        assert trial.problem.value == pytest.approx(trial.expected, rel=1e-4)


def test_multipliers_that_overflow_prove_nothing():
    assert fuzz.judge(frozen("fits", 823)).kind in (cp.OPTIMAL, fuzz.FLAGGED)


def test_a_linear_cost_whose_terms_cancel_keeps_its_digits():
    trial = frozen("fits", 705722)  # terms of 5e9 add up to 0.35
    assert fuzz.judge(trial).kind in (cp.OPTIMAL, fuzz.FLAGGED)  # which, the processor decides
    c, x = (leaf.value for leaf in trial.problem.objective.expr.args)
    at_point = sum(Fraction(a) * Fraction(b) for a, b in zip(c, x, strict=True))
    assert trial.problem.value == pytest.approx(float(at_point), rel=1e-12)
    assert trial.problem.value == pytest.approx(trial.expected, abs=trial.allowance)


def test_several_cones_in_any_units():
    outcomes = [fuzz.judge(fuzz.build("cones_in_units", seed)).kind for seed in range(40)]
    assert set(outcomes) <= {*fuzz.RIGHT, fuzz.UNDECIDED} and outcomes.count(cp.OPTIMAL) > 25


def test_a_cube_in_uneven_units_earns_its_limit_no_allowance():
    assert fuzz.judge(frozen("cones_in_units", 1028)).kind == cp.OPTIMAL


def test_the_value_has_no_slack_of_an_epigraph_in_it():
    trial = frozen("cones", 3303789)  # terms of 30 add up to -0.65
    assert fuzz.judge(trial).kind == cp.OPTIMAL
    assert trial.problem.value == pytest.approx(-0.64920846347, rel=3e-7)  # by SCS at 1e-11
