"""Random small models against independent answers."""

import math
import warnings
from collections import Counter
from typing import Any

import cvxpy as cp
import numpy as np

import cvxpy_persp  # noqa: F401 - registers the method
from benchmarks.reference import answer, random_case

TOLERANCE = 1e-6


def check(
    seed: int,
    integer: bool | None = None,
    form: str | None = None,
    rescale: bool = True,
    **options: Any,
) -> str:
    """The status if it and the value are right, "undecided", or a line that starts with WRONG."""
    rng = np.random.default_rng(seed)
    is_integer, is_rescaled = rng.random() < 0.3, rng.random() < 0.4
    case = random_case(rng, is_integer if integer is None else integer, form)
    problem, _, weight = case.problem(rng if rescale and is_rescaled else None)
    expected = answer(case)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            value = (
                problem.solve(method="perspective", mip_gap=0, time_limit=30, **options) / weight
            )
    except cp.SolverError as error:
        return f"WRONG: seed {seed}: expected {expected:.9g}, but {error}"
    if math.isnan(expected):
        return "undecided"
    is_close = (
        value == expected or abs(value - expected) <= TOLERANCE * max(1.0, abs(value)) < math.inf
    )
    if is_close and problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        return str(problem.status)
    return f"WRONG: seed {seed}: expected {expected:.9g}, but {problem.status} with {value:.9g}"


def run(count: int, first: int, **options: Any) -> bool:
    """Models that Clarabel cannot decide are replaced by further seeds."""
    tally: Counter[str] = Counter()
    seed = first
    while tally.total() - tally["undecided"] < count:
        outcome = check(seed, **options)
        if outcome.startswith("WRONG"):
            print(outcome, flush=True)
        tally[outcome.split(":")[0]] += 1
        seed += 1
    print(", ".join(f"{number:,} {outcome}" for outcome, number in tally.most_common()))
    return not tally["WRONG"]
