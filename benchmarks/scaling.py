"""How time and memory grow at ten times the size."""

import tracemalloc
from collections.abc import Callable
from functools import partial

import cvxpy as cp

from benchmarks import families, gallery
from benchmarks.everyday import clarabel
from benchmarks.timing import OURS, heading, row, timed

_EVERYDAY = gallery.ONE_RISK | gallery.SEVERAL_RISKS
_SIZES = {
    "long_short": 3000,
    "enhanced_index": 5000,
    "trend": 5000,
    "two_limits": 1000,
    "impact": 1000,
}


def measure(only: str, seed: int, limit: float) -> None:
    """Memory is the peak of what Python allocates, which leaves out a library's own."""
    models: dict[str, tuple[Callable[[int], cp.Problem], int]] = {
        "cardinality": (lambda n: families.cardinality(n, 200).problem(2), 3200),
        "active fund": (lambda n: families.fund(n).problem(), 20_000),
    }
    models |= {name: (partial(_EVERYDAY[name], seed), n) for name, n in _SIZES.items()}
    heading("model", "n", "engine", "ours", "growth", "peak, MB", "Clarabel", "growth")
    for name, (build, smaller) in models.items():
        before = None
        for n in (smaller, 10 * smaller) if only in name else ():
            make = partial(build, n)
            runs = (
                timed(make, OURS | {"time_limit": limit}),
                timed(make, clarabel(limit), repeats=2),
            )
            growth = (
                [f"{a.seconds / b.seconds:.1f}×" for a, b in zip(runs, before, strict=True)]
                if before
                else ["", ""]
            )
            peak = f"{_peak(make(), limit) / 1e6:.0f}"
            row(name, f"{n:,}", runs[0].engine, runs[0], growth[0], peak, runs[1], growth[1])
            before = runs


def _peak(problem: cp.Problem, limit: float) -> int:
    tracemalloc.start()
    try:
        problem.solve(**OURS, time_limit=limit)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
