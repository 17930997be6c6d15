"""Random integer models for the cuts: binaries under norms, and demands shared among sites."""

from dataclasses import replace

import numpy as np

from benchmarks import integer_cones, integers
from benchmarks.reference import FORMS, Case, with_form
from benchmarks.trial import Trial

ALLOCATION_SHARE = 0.15  # their oracle costs a solve by Clarabel for each set of sites
FEWEST_COLUMNS = 7  # with fewer, even a diagonal matrix is kept as a dense block


def trial(rng: np.random.Generator) -> Trial:
    draw = allocation if rng.random() < ALLOCATION_SHARE else diagonal_risks
    return integer_cones.trial_of(draw(rng), rng)


def diagonal_risks(rng: np.random.Generator, count: int | None = None) -> list[Case]:
    """One case for each risk. Most rows hold one variable, and some risks have a factor too."""
    base, centre = integers.pure_case(rng)
    while len(base.c) < FEWEST_COLUMNS or ((base.hi - base.lo > 1).any() and rng.random() < 0.7):
        base, centre = integers.pure_case(rng)
    n, cases = len(base.c), []
    for _ in range(count or rng.choice([1, 1, 2, 3, 5])):
        columns = rng.integers(0, n, rng.integers(2, 2 * n))
        factor = np.eye(n)[columns] * rng.lognormal(0, 0.7, (len(columns), 1))
        if rng.random() < 0.2:
            factor[0] = rng.standard_normal(n) * rng.integers(2)
        if rng.random() < 0.15:  # the diagonal is hidden in a dense matrix
            factor = np.vstack([factor, np.eye(n)])
            factor = np.linalg.qr(rng.standard_normal((len(factor), len(factor))))[0] @ factor
        shift = rng.standard_normal(len(factor)) * (rng.random(len(factor)) < rng.choice([0, 0.5]))
        form = str(rng.choice(FORMS[:-1], p=[0.35, 0.05, 0.1, 0.15, 0.3, 0.05]))
        case = replace(base, factor=factor, shift=shift)
        risk = 1.5 * float(np.linalg.norm(factor @ centre + shift))
        cases.append(with_form(case, centre, rng.standard_normal, rng, form, risk))
    return cases


def allocation(rng: np.random.Generator) -> list[Case]:
    """Over (z, x): least z_i <= x_ij <= most z_i, a row for each j, and separable squares."""
    sites, demands = int(rng.integers(2, 6)), int(rng.integers(2, 5))
    n = sites * (1 + demands)
    z, x = np.eye(n)[:sites], np.eye(n)[sites:]
    switch = np.repeat(z, demands, axis=0)
    least = rng.choice([0.0, 0.0, 0.2, -0.5]) * rng.random((len(x), 1))
    most = rng.choice([0.7, 1.0, 100.0]) * rng.uniform(0.5, 1.5, (len(x), 1))
    shares = np.tile(np.eye(demands), sites) * rng.choice([1, 1, 1, 2.5, -1], len(x))
    if rng.random() < 0.2:  # two rows that share a variable cannot be left to Benders cuts
        shares[0, 1] = 1.0
    matrix = np.vstack([x - most * switch, least * switch - x, shares @ x, z.sum(axis=0)])
    below, above = rng.choice([0, 0, 0.5, np.inf], (2, demands))
    row_lo = np.r_[np.full(2 * len(x), -np.inf), 1 - np.minimum(below, 5), -np.inf]
    row_hi = np.r_[np.zeros(2 * len(x)), 1 + above, rng.integers(1, sites + 2)]
    factor = x * rng.lognormal(0, 0.7, (len(x), 1)) * (rng.random((len(x), 1)) < 0.85)
    shift = rng.standard_normal(len(x)) * (rng.random() < 0.3)
    c = np.r_[rng.uniform(0, 2, sites), rng.standard_normal(len(x))]
    lo, hi = np.r_[np.zeros(sites), [-np.inf] * len(x)], np.r_[np.ones(sites), [np.inf] * len(x)]
    case = Case(c, factor, shift, matrix, row_lo, row_hi, lo, hi, sites)
    return [replace(case, gamma=float(rng.lognormal()))]
