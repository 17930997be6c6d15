"""Random small models against independent answers."""

import contextlib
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

import cvxpy_persp
from benchmarks import binaries, cones, fits, integer_cones, integers
from benchmarks.composed import family as composed
from benchmarks.composed import invariances
from benchmarks.reference import answer, random_case
from benchmarks.trial import TOLERANCE, Trial
from cvxpy_persp.core import debug
from cvxpy_persp.reduction import cvxpy_internals as cvx

RIGHT = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
WRONG, FLAGGED, REFUSED, UNDECIDED = "WRONG", "flagged", "refused", "undecided"
SEEDS_A_TASK = 20
_STEP = 2e-2  # of the change of the costs, for a difference of solutions
SECONDS = 30  # for one solve


class Outcome(NamedTuple):
    kind: str  # the status if it is right, or WRONG, FLAGGED, REFUSED or UNDECIDED
    detail: str = ""
    second_solves: int = 0  # that the check asked for


def plain(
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


def _seeded(draw: Callable[[np.random.Generator], Trial]) -> Callable[[int], Trial]:
    return lambda seed: draw(np.random.default_rng(seed))


FAMILIES: dict[str, Callable[[int], Trial]] = {
    "plain": _seeded(plain),
    "units": _seeded(_units),
    "fits": _seeded(fits.trial),
    "integers": _seeded(integers.trial),
    "integer_cones": _seeded(integer_cones.trial),
    "binaries": _seeded(binaries.trial),
    "cones": _seeded(cones.trial),
    "cones_in_units": _seeded(cones.trial_in_units),
    "composed": composed.trial,
    "smooth": composed.smooth_trial,
    "invariances": invariances.trial,
    "derivatives": partial(invariances.trial, is_differentiated=True),
}
MIX = {"plain": 0.15, "units": 0.3, "fits": 0.43, "integers": 0.12}


def family_of(seed: int) -> str:
    """In the mix. It has its own stream, so that a seed is the same model there and alone."""
    return str(np.random.default_rng([seed, 1]).choice(list(MIX), p=list(MIX.values())))


def build(family: str, seed: int) -> Trial:
    return FAMILIES[family](seed)


def judge(trial: Trial, **options: Any) -> Outcome:
    """The trial's solution, if it has one, is followed through the solve as a debug solution."""
    with debug.watching(trial.solution or {}, trial.expected) as watch:
        outcome = _judge(trial, **options)
    if trial.tilt and outcome.kind in RIGHT:
        again = _judge_again if trial.tilted is None else _judge_derivative
        outcome = again(trial, **options)
    if watch.lost and trial.solution and outcome.kind != WRONG:
        outcome = Outcome(WRONG, f"{watch.lost} lost the debug solution ({trial.label})")
    return outcome._replace(second_solves=watch.second_solves)


def _judge(trial: Trial, **options: Any) -> Outcome:
    problem, expected = trial.problem, trial.expected
    wanted = f"expected {expected:.9g}" + (f" ({trial.label})" if trial.label else "")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the status says the same
            warnings.simplefilter("error", RuntimeWarning)
            value = problem.solve(
                method="perspective", mip_gap=trial.mip_gap, time_limit=SECONDS, **options
            )
    except cp.SolverError as error:
        if math.isnan(expected) and "ratio" in str(error):  # it may well have no best
            return Outcome(UNDECIDED)
        return Outcome(REFUSED, f"{wanted}, but {error}")
    except Exception as error:
        return Outcome(WRONG, f"{wanted}, but {type(error).__name__}: {error}")
    if problem.status not in RIGHT:
        return Outcome(FLAGGED, f"{wanted}, but {problem.status} with {value}")
    if math.isnan(expected):
        return Outcome(UNDECIDED)
    status = {math.inf: cp.INFEASIBLE, -math.inf: cp.UNBOUNDED}.get(expected, cp.OPTIMAL)
    if problem.status != status:
        return Outcome(WRONG, f"{wanted}, but {problem.status} with {_sign(problem) * value:.9g}")
    if status == cp.OPTIMAL and (flaw := _flaw_of_optimum(trial)):
        return Outcome(WRONG, f"{wanted}, but {flaw}")
    return Outcome(status)


def _judge_again(trial: Trial, **options: Any) -> Outcome:
    """In a loop, after a solve with another value, and then in a batch."""
    assert trial.tilt is not None
    (tilt, change), problem = trial.tilt, trial.problem
    options = options | {"mip_gap": trial.mip_gap, "time_limit": SECONDS}
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
        tilt.value = change
        problem.solve(method="perspective", **options)
    tilt.value = 0 * change
    outcome = _judge(
        trial, **{k: v for k, v in options.items() if k not in ("mip_gap", "time_limit")}
    )
    if outcome.kind not in RIGHT:
        return outcome._replace(detail=outcome.detail and f"in a loop, {outcome.detail}")
    if problem.is_mixed_integer():  # its batch is that loop
        return outcome
    with warnings.catch_warnings(action="ignore"):
        found = cvxpy_persp.solve_batch(problem, {tilt: [change, 0 * change]}, threads=1, **options)
    status, cost = found.status[1], _sign(problem) * found.value[1]
    detail = (
        f"in a batch, expected {trial.expected:.9g} ({trial.label}), but {status} with {cost:.9g}"
    )
    if status not in RIGHT:
        return Outcome(REFUSED if status == cp.SOLVER_ERROR else FLAGGED, detail)
    is_right = status == outcome.kind and (
        cost == trial.expected or abs(cost - trial.expected) <= trial.allowance
    )
    return outcome if is_right else Outcome(WRONG, detail)


def _judge_derivative(trial: Trial, **options: Any) -> Outcome:
    """Of  change'x  along that change of the costs, which is the same for all optimal x.

    It is compared with two differences of solutions, where they agree with each other.
    """
    assert trial.tilt is not None and trial.tilted is not None
    (tilt, change), problem, x = trial.tilt, trial.problem, trial.tilted
    whole, ends, faces = [v for v in problem.variables() if len(cvx.whole_entries(v))], [], []
    options = options | {"mip_gap": 0, "time_limit": SECONDS}
    for step in (2 * _STEP, _STEP, 0.0):
        tilt.value = step * change
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
            problem.solve(method="perspective", warm_start=not step, **options)
            if problem.status == cp.OPTIMAL:
                ends.append(change @ x.value)
                faces.append([np.rint(v.value).tolist() for v in whole])
    if len(ends) < 3 or not faces[0] == faces[1] == faces[2]:
        return Outcome(UNDECIDED)
    far, near = -np.diff(ends) / _STEP
    allowance = 0.02 * abs(near) + 1e-3 * np.abs(change) @ np.abs(x.value) + trial.allowance
    if abs(far - near) > allowance:
        return Outcome(UNDECIDED)
    wanted, tilt.delta = f"expected the derivative {near:.6g} ({trial.label})", change
    try:
        cvxpy_persp.derivative(problem)
    except cp.SolverError as error:
        return Outcome(REFUSED, f"{wanted}, but {error}")
    if not abs((found := change @ x.delta) - near) <= 3 * allowance:
        return Outcome(WRONG, f"{wanted}, but it is {found:.6g}")
    return Outcome(cp.OPTIMAL)


def _sign(problem: cp.Problem) -> int:
    """Turns a value into a cost."""
    return -1 if isinstance(problem.objective, cp.Maximize) else 1


def _flaw_of_optimum(trial: Trial) -> str | None:
    problem, allowance = trial.problem, trial.allowance
    stats, sign = problem.solver_stats.extra_stats, _sign(problem)
    cost, bound = sign * problem.value, sign * stats.bound
    permitted = allowance + trial.mip_gap * abs(cost)
    if not -allowance <= cost - trial.expected <= permitted:
        return f"optimal with {cost:.9g}"
    if not trial.is_feasible():
        return "the optimal point violates a constraint"
    if trial.has_exact_objective and not abs(problem.objective.value - problem.value) <= allowance:
        return f"the optimal point costs {sign * problem.objective.value:.9g}"
    if not bound <= trial.expected + allowance:
        return f"the bound {bound:.9g} cuts off the optimum"
    is_promised = abs(trial.expected) > allowance  # at a value of zero, a gap means nothing
    is_open = is_promised and not stats.gap <= trial.mip_gap + TOLERANCE
    if is_open or not cost - bound <= permitted:
        return f"optimal with a gap of {stats.gap:.3g}, to the bound {bound:.9g}"
    return None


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
    kind, detail, _ = judge(plain(np.random.default_rng(seed), integer, form, rescale), **options)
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
    second_solves = 0
    while (missing := count - total.total() + total[UNDECIDED]) > 0:
        seeds = range(first + total.total(), first + total.total() + missing)
        workers = jobs if missing > SEEDS_A_TASK else 1
        for name, seed, outcome in _spread(partial(_attempt, family, options), seeds, workers):
            if outcome.detail:
                print(f"{outcome.kind}: {name} seed {seed}: {outcome.detail}", flush=True)
            tallies[name][outcome.kind] += 1
            total[outcome.kind] += 1
            second_solves += outcome.second_solves
    kinds = (*RIGHT, WRONG, FLAGGED, REFUSED, UNDECIDED)
    print(f"\n| family | {' | '.join(kinds)} |\n|{' --- |' * (len(kinds) + 1)}")
    for name, tally in [*sorted(tallies.items()), ("all", total)]:
        print(f"| {name} | {' | '.join(f'{tally[kind]:,}' for kind in kinds)} |")
    print(f"\nThe check had {second_solves:,} of them solved again.")
    return not total[WRONG]
