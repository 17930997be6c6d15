"""Timing of whole `solve()` calls, and the tables that report it."""

import gc
import math
import os
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from benchmarks import families
from cvxpy_persp.compiled import parts

Maker = Callable[[], cp.Problem]

OURS: dict[str, Any] = {"method": "perspective", "threads": 1}
PEERS: dict[str, dict[str, Any]] = {
    "Clarabel": {"solver": "CLARABEL", "max_threads": 1, "time_limit": 30},
    "ECOS": {"solver": "ECOS"},
    "SCS": {"solver": "SCS", "time_limit_secs": 30},
}


@dataclass(frozen=True)
class Run:
    seconds: float
    status: str
    value: float
    stats: Any

    @property
    def is_optimal(self) -> bool:
        return bool(self.status == cp.OPTIMAL)

    @property
    def engine(self) -> str:
        return str(self.stats.qp_solver) if self.stats else ""

    def error(self, exact: float) -> float:
        return abs(self.value - exact) / max(abs(exact), 1e-9)

    def __str__(self) -> str:
        shown = f"{self.seconds:.3g}"
        return shown if self.is_optimal else f"{shown} ({self.status})"


def timed(make: Maker, options: dict[str, Any], repeats: int = 5) -> Run:
    """The best of a few solves, each of a new Problem. A solve of over a second runs once."""
    runs = []
    for _ in range(repeats):
        problem = make()
        gc.collect(1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            started = time.perf_counter()
            try:
                problem.solve(**options)
            except cp.SolverError:
                return Run(time.perf_counter() - started, "failed", math.nan, None)
            seconds = time.perf_counter() - started
        value = math.nan if problem.value is None else problem.value
        runs.append(Run(seconds, problem.status, value, problem.solver_stats.extra_stats))
        if seconds > 1:
            break
    return min(runs, key=lambda run: run.seconds)


def warm_up() -> None:
    """Load the kernels and the peers, so that no timing includes an import."""
    os.environ["CVXPY_PERSP_COMPILE"] = "wait"  # for worker processes too
    parts.load()
    instance = families.cardinality(20, 5)
    instance.problem(2, integer=True).solve(**OURS)
    for options in (OURS | {"qp_solver": "newton"}, *PEERS.values()):
        instance.problem(2).solve(**options)


def heading(*columns: str) -> None:
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs))
