"""Random small models against independent answers."""

import math
import multiprocessing
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import cvxpy_persp  # noqa: F401 - registers the method
from benchmarks import binaries, cones, fits, integer_cones, integers
from benchmarks.reference import answer, random_case
from benchmarks.trial import Trial

RIGHT = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
WRONG, FLAGGED, REFUSED, UNDECIDED = "WRONG", "flagged", "refused", "undecided"
SEEDS_A_TASK = 20


class Outcome(NamedTuple):
    kind: str  # the status if it is right, or WRONG, FLAGGED, REFUSED or UNDECIDED
    detail: str = ""


def _plain(
    rng: np.random.Generator,
    integer: bool | None = None,
    form: str | None = None,
    rescale: bool = True,
) -> Trial:
    is_integer, is_rescaled = rng.random() < 0.3, rng.random() < 0.4
    case = random_case(rng, is_integer if integer is None else integer, form)
    return case.trial(answer(case), rng if rescale and is_rescaled else None)


def _units(rng: np.random.Generator) -> Trial:
    case = random_case(rng, rng.random() < 0.2)
    return case.trial(answer(case), rng, independent=True)


FAMILIES: dict[str, Callable[[np.random.Generator], Trial]] = {
    "plain": _plain,
    "units": _units,
    "fits": fits.trial,
    "integers": integers.trial,
    "integer_cones": integer_cones.trial,
    "binaries": binaries.trial,
    "cones": cones.trial,
    "cones_in_units": cones.trial_in_units,
}
MIX = {"plain": 0.15, "units": 0.3, "fits": 0.43, "integers": 0.12}


def family_of(seed: int) -> str:
    """In the mix. It has its own stream, so that a seed is the same model there and alone."""
    return str(np.random.default_rng([seed, 1]).choice(list(MIX), p=list(MIX.values())))


def build(family: str, seed: int) -> Trial:
    return FAMILIES[family](np.random.default_rng(seed))


def judge(trial: Trial, **options: Any) -> Outcome:
    problem, expected = trial.problem, trial.expected
    wanted = f"expected {expected:.9g}" + (f" ({trial.label})" if trial.label else "")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the status says the same
            warnings.simplefilter("error", RuntimeWarning)
            value = problem.solve(method="perspective", mip_gap=0, time_limit=30, **options)
    except cp.SolverError as error:
        return Outcome(REFUSED, f"{wanted}, but {error}")
    except Exception as error:
        return Outcome(WRONG, f"{wanted}, but {type(error).__name__}: {error}")
    if problem.status not in RIGHT:
        return Outcome(FLAGGED, f"{wanted}, but {problem.status} with {value}")
    if math.isnan(expected):
        return Outcome(UNDECIDED)
    status = {math.inf: cp.INFEASIBLE, -math.inf: cp.UNBOUNDED}.get(expected, cp.OPTIMAL)
    detail = f"{wanted}, but {problem.status} with {value:.9g}"
    if problem.status != status:
        return Outcome(WRONG, detail)
    if status == cp.OPTIMAL and not abs(value - expected) <= trial.allowance:
        return Outcome(WRONG, detail)
    if status == cp.OPTIMAL and not trial.is_feasible():
        return Outcome(WRONG, f"{wanted}, but the optimal point violates a constraint")
    return Outcome(status)


def check(
    seed: int,
    integer: bool | None = None,
    form: str | None = None,
    rescale: bool = True,
    **options: Any,
) -> str:
    """The status if all is right, "undecided", or a line that starts with WRONG.

    These are the plain models, on which a flag or a refusal is wrong too.
    """
    kind, detail = judge(_plain(np.random.default_rng(seed), integer, form, rescale), **options)
    return f"{WRONG}: seed {seed}: {detail}" if detail else kind


def _attempt(family: str | None, options: dict[str, Any], seed: int) -> tuple[str, int, Outcome]:
    family = family or family_of(seed)
    return family, seed, judge(build(family, seed), **options)


def _one_thread() -> None:
    threadpool_limits(1)


def _spread(task: Callable[[int], Any], seeds: range, jobs: int) -> Iterator[Any]:
    if jobs == 1:
        yield from map(task, seeds)
        return
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _one_thread) as pool:
        yield from pool.map(task, seeds, chunksize=SEEDS_A_TASK)


def run(count: int, first: int, family: str | None = None, jobs: int = 1, **options: Any) -> bool:
    """Whether nothing was wrong. Undecided models are replaced by further seeds."""
    tallies: defaultdict[str, Counter[str]] = defaultdict(Counter)
    total: Counter[str] = Counter()
    while (missing := count - total.total() + total[UNDECIDED]) > 0:
        seeds = range(first + total.total(), first + total.total() + missing)
        workers = jobs if missing > SEEDS_A_TASK else 1
        for name, seed, outcome in _spread(partial(_attempt, family, options), seeds, workers):
            if outcome.detail:
                print(f"{outcome.kind}: {name} seed {seed}: {outcome.detail}", flush=True)
            tallies[name][outcome.kind] += 1
            total[outcome.kind] += 1
    kinds = (*RIGHT, WRONG, FLAGGED, REFUSED, UNDECIDED)
    print(f"\n| family | {' | '.join(kinds)} |\n|{' --- |' * (len(kinds) + 1)}")
    for name, tally in [*sorted(tallies.items()), ("all", total)]:
        print(f"| {name} | {' | '.join(f'{tally[kind]:,}' for kind in kinds)} |")
    return not total[WRONG]
