"""Random models with up to 15 integers, and their answers by enumeration."""

import math
from dataclasses import replace

import numpy as np

from benchmarks.reference import FORMS, Case, continuous_answer, with_form
from benchmarks.trial import Trial
from cvxpy_persp.core.arrays import Floats

MOST_INTEGERS = 15
MOST_POINTS = 2**15
INDICATOR_SHARE = 0.25  # their oracle costs dozens of Clarabel solves
# A point that misses a constraint by an amount between these is neither in nor out.
SURELY_IN, SURELY_OUT = 1e-11, 1e-5


def trial(rng: np.random.Generator) -> Trial:
    is_mixed = rng.random() < INDICATOR_SHARE
    case, centre = indicator_case(rng) if is_mixed else pure_case(rng)
    form = str(rng.choice(FORMS, p=[0.22, 0.08, 0.05, 0.3, 0.22, 0.08, 0.05]))
    case = with_form(case, centre, rng.standard_normal, rng, form)
    expected = best_support(case) if is_mixed else best_point(case)
    label = f"{case.integers} {'indicators' if is_mixed else 'integers'}, {form}"
    return case.trial(expected, rng if rng.random() < 0.7 else None, rng.random() < 0.5, label)


def pure_case(rng: np.random.Generator) -> tuple[Case, Floats]:
    """Binaries and small ranges, and a point that usually satisfies the rows."""
    n, m = int(rng.integers(2, MOST_INTEGERS + 1)), int(rng.integers(0, 5))
    lo, widths = np.zeros(n), np.ones(n)
    for j in np.flatnonzero(rng.random(n) < rng.choice([0.0, 0.5])):
        width = rng.integers(2, 6)
        if np.prod(widths + 1) * (width + 1) / 2 <= MOST_POINTS:
            lo[j], widths[j] = rng.integers(-3, 2), width
    centre = lo + rng.integers(0, widths.astype(int) + 1)
    matrix = (rng.integers(-3, 6, (m, n)) * (rng.random((m, n)) < 0.7)).astype(float)
    if m and rng.random() < 0.5:
        matrix[0] = 1.0
    activity, kind = matrix @ centre + (rng.random(m) < 0.1), rng.choice(3, m)
    row_lo = np.where(kind == 1, -np.inf, activity - (kind > 0) * rng.integers(0, 4, m))
    row_hi = np.where(kind == 2, np.inf, activity + (kind > 0) * rng.integers(0, 4, m))
    factor, shift = random_risk(n, rng)
    c = rng.standard_normal(n)
    return Case(c, factor, shift, matrix, row_lo, row_hi, lo, lo + widths, n), centre


def indicator_case(rng: np.random.Generator, largest: int = MOST_INTEGERS) -> tuple[Case, Floats]:
    """Over (z, x): least z <= x <= most z, a budget, and a cardinality as the last row."""
    k = int(rng.integers(2, largest + 1))
    count = int(rng.integers(1, min(k, 4 if k <= 8 else 2) + 1))
    z, x = np.eye(2 * k)[:k], np.eye(2 * k)[k:]
    least, most = rng.choice([0.0, 0.1, 0.3]), rng.choice([0.7, 1.0, 10.0, 1000.0])
    matrix = np.vstack([x - most * z, least * z - x, x.sum(axis=0), z.sum(axis=0)])
    row_lo = np.r_[np.full(2 * k, -np.inf), 1.0, rng.choice([-np.inf, count], p=[0.75, 0.25])]
    row_hi = np.r_[np.zeros(2 * k), 1.0, count]
    factor, shift = random_risk(k, rng)
    c = np.r_[rng.random(k) * rng.choice([0.0, 0.3]), rng.standard_normal(k)]
    hi, held = np.r_[np.ones(k), np.full(k, np.inf)], rng.permutation(k) < count
    case = Case(c, factor @ x, shift, matrix, row_lo, row_hi, np.zeros(2 * k), hi, k)
    return case, np.r_[held, held / count]


def random_risk(n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    factor = rng.standard_normal((rng.integers(1, 6), n))
    if rng.random() < 0.5:
        factor = np.vstack([factor, np.diag(rng.random(n))])
    return factor, rng.standard_normal(len(factor)) * rng.integers(2)


def best_point(case: Case, *others: Case) -> float:
    """The optimum of a pure integer model, from all its points at once. Others add their cones."""
    shape = (case.hi - case.lo + 1).astype(int)
    points = np.indices(tuple(shape), dtype=np.int8).reshape(len(shape), -1).T + case.lo
    activity = points @ case.matrix.T  # whole numbers, so exact
    points = points[((case.row_lo <= activity) & (activity <= case.row_hi)).all(axis=1)]
    values, excess = points @ case.c, np.full(len(points), -np.inf)
    for cone in (case, *others):
        s = np.linalg.norm(points @ cone.factor.T + cone.shift, axis=1)
        values, over = values + cone.omega * s + cone.gamma * s**2, s - cone.sigma
        if cone.d is not None:
            over = np.maximum(over, points @ cone.d + s**cone.power - cone.beta)
        excess = np.maximum(excess, over / (1 + s**cone.power))
    strict, lax = (
        values[excess <= slack].min(initial=math.inf) for slack in (SURELY_IN, SURELY_OUT)
    )
    return float(strict) if strict == lax else math.nan


def best_support(case: Case) -> float:
    """The optimum of an indicator model: supports in order, pruned by Clarabel's bounds."""
    k, count = case.integers, case.row_hi[-1]
    best = math.inf

    def value(support: list[int], first_free: int) -> float:
        # The variables that are off are left out, which keeps Clarabel's models small.
        kept = np.array([*support, *range(first_free, k)])
        columns, rows = np.r_[kept, k + kept], np.r_[kept, k + kept, -2, -1]
        smaller = replace(
            case,
            c=case.c[columns],
            factor=case.factor[:, columns],
            matrix=case.matrix[np.ix_(rows, columns)],
            row_lo=case.row_lo[rows],
            row_hi=case.row_hi[rows],
            lo=(np.arange(len(columns)) < len(support)).astype(float),
            hi=case.hi[columns],
            d=None if case.d is None else case.d[columns],
        )
        return continuous_answer(smaller)

    pending = [[j] for j in range(k)]  # the budget rules out the empty support
    while pending:
        support = pending.pop()
        later = range(support[-1] + 1, k) if len(support) < count else range(0)
        if later and value(support, later[0]) >= best:
            continue
        if len(support) >= case.row_lo[-1]:
            own = value(support, k)
            if math.isnan(own):
                return math.nan
            best = min(best, own)
        pending += [[*support, j] for j in later]
    return best
