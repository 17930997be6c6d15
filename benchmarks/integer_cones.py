"""Random integer models with several cones, and their answers by enumeration."""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks import integers
from benchmarks.reference import FORMS, Case, random_case, with_form
from benchmarks.trial import TOLERANCE, Trial
from cvxpy_persp.core.arrays import Floats

MOST_CONES = 4
MOST_INDICATORS = 6  # each support costs a solve by Clarabel
MOST_POINTS = 64
# Costs of all the norms together, which tie their heads to each other or put them in a cone.
JOINT_COSTS: dict[str, Callable[[Any], Any]] = {
    "largest": cp.max,
    "square of the sum": lambda norms: cp.square(cp.sum(norms)) / 10,
    "excess": lambda norms: cp.pos(cp.sum(norms) - 3),
}


def trial(rng: np.random.Generator) -> Trial:
    return trial_of(draw(rng), rng)


def trial_of(cases: list[Case], rng: np.random.Generator) -> Trial:
    """The model in random units."""
    first, joint = cases[0], None
    if np.prod(_ranges(first)) <= MOST_POINTS:
        joint = [None, None, None, *JOINT_COSTS][rng.integers(3 + len(JOINT_COSTS))]
    expected, spread = answer(cases, joint), rng.choice([2, 5])
    n, weight = len(first.c), 10 ** rng.uniform(-3, 3)
    units = np.where(np.arange(n) < first.integers, 1.0, 10 ** rng.uniform(-spread, spread, n))
    variable = cp.Variable(n, integer=(np.arange(first.integers),))
    x = cp.multiply(1 / units, variable)
    objective, constraints = written(cases, x, joint)
    return Trial(
        cp.Problem(cp.Minimize(weight * objective), constraints),
        weight * expected,
        weight * TOLERANCE * max(1.0, abs(expected)),
        lambda: all(case.admits(x.value) for case in cases),
        f"{first.integers} integers of {n}, {len(cases)} cones, joint cost: {joint}",
    )


def draw(rng: np.random.Generator) -> list[Case]:
    """One case for each cone. They share their polyhedron and their c."""
    kind = rng.choice(["pure", "indicators", "mixed"])
    if kind == "pure":
        base, centre = integers.pure_case(rng)
    elif kind == "indicators":
        base, centre = integers.indicator_case(rng, MOST_INDICATORS)
    else:
        base = random_case(rng, integer=True, form="linear")
        centre = np.clip(0.0, base.lo, base.hi)
    n, cases = len(base.c), []
    used = np.abs(base.factor).sum(axis=0) > 0
    for _ in range(rng.integers(2, MOST_CONES + 1)):
        factor, shift = integers.random_risk(n, rng)
        factor = factor * used * (rng.random(n) < rng.choice([0.5, 1.0]))
        if rng.random() < 0.15:  # a multiple of one that other cones may have too
            factor, shift = (scale := rng.uniform(0.5, 2)) * base.factor, scale * base.shift
        form = str(rng.choice(FORMS[:-1], p=[0.25, 0.05, 0.05, 0.25, 0.3, 0.1]))
        case = replace(base, factor=factor, shift=shift)
        risk = rng.choice([1.0, 2.0]) * float(np.linalg.norm(factor @ centre + shift))
        cases.append(with_form(case, centre, rng.standard_normal, rng, form, risk))
    return cases


def written(cases: list[Case], x: Any, joint: str | None) -> tuple[Any, list[Any]]:
    """The objective and the constraints, in CVXPY."""
    first = cases[0]
    rows = np.vstack([first.matrix, np.eye(len(first.c))])
    lo, hi = np.append(first.row_lo, first.lo), np.append(first.row_hi, first.hi)
    equal, above, below = lo == hi, np.isfinite(lo) & (lo != hi), np.isfinite(hi) & (lo != hi)
    objective = first.c @ x
    constraints = [rows[equal] @ x == lo[equal]] if equal.any() else []
    constraints += [rows[above] @ x >= lo[above]] if above.any() else []
    constraints += [rows[below] @ x <= hi[below]] if below.any() else []
    for case in cases:
        residual = case.factor @ x + case.shift
        norm, square = cp.pnorm(residual, 2), cp.sum_squares(residual)
        objective += sum(w * term for w, term in ((case.omega, norm), (case.gamma, square)) if w)
        if case.sigma < math.inf:
            constraints.append(norm <= case.sigma)
        if case.d is not None:
            constraints.append(case.d @ x + (norm if case.power == 1 else square) <= case.beta)
    if joint:
        norms = [cp.pnorm(case.factor @ x + case.shift, 2) for case in cases]
        objective += JOINT_COSTS[joint](cp.hstack(norms))
    return objective, constraints


def answer(cases: list[Case], joint: str | None) -> float:
    """The optimum: inf if infeasible, -inf if unbounded, and NaN if it cannot be told."""
    first, k = cases[0], cases[0].integers
    if not joint and k == len(first.c) and (first.matrix % 1 == 0).all():
        return integers.best_point(*cases)
    fixed, x = cp.Parameter(k), cp.Variable(len(first.c))
    objective, constraints = written(cases, x, joint)
    constraints.append(x[:k] == fixed)
    best, any_point = (cp.Problem(cp.Minimize(cost), constraints) for cost in (objective, 0))
    pure = ~first.matrix[:, k:].any(axis=1)
    values = [math.inf]
    for point in itertools.product(*(np.arange(first.lo[j], first.hi[j] + 1) for j in range(k))):
        fixed.value = np.array(point)
        if _is_within(first.matrix[pure, :k] @ point, first.row_lo[pure], first.row_hi[pure]):
            value = _by_clarabel(best)
            if value == -math.inf:  # which it also says of some infeasible models
                value = value if (found := _by_clarabel(any_point)) == 0 else found
            values.append(value)
    return float(np.min(values))


def _ranges(case: Case) -> Floats:
    return (case.hi - case.lo + 1)[: case.integers]


def _is_within(values: Floats, lo: Floats, hi: Floats) -> bool:
    return bool((np.maximum(lo - values, values - hi) <= integers.SURELY_OUT).all())


def _by_clarabel(problem: cp.Problem) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            value = problem.solve("CLARABEL", tol_gap_abs=1e-8, tol_gap_rel=1e-8, tol_feas=1e-9)
        except cp.SolverError:
            return math.nan
    # On data of size one, a value like -1e9 is Clarabel running away.
    is_decided = "inaccurate" not in problem.status and not 1e6 < abs(value) < math.inf
    return float(value) if is_decided and problem.status != cp.USER_LIMIT else math.nan
