"""Scenario risk at scale, beside a least-squares fit of the same matrix, and CVQP if installed."""

import importlib.util
import time
from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks.gallery import fieldwork
from benchmarks.timing import OURS, heading, row, timed

_DAYS = (10_000, 50_000, 200_000, 1_000_000)
_MOST_FOR_CVQP = 200_000  # days


def _least_squares(problem: cp.Problem) -> tuple[str, float]:
    """The shape of the problem's largest matrix, and the seconds of a fit to it."""
    matrix = max((np.asarray(constant.value) for constant in problem.constants()), key=np.size)
    started = time.perf_counter()
    np.linalg.lstsq(matrix, np.ones(len(matrix)), rcond=None)
    return " × ".join(f"{length:,}" for length in matrix.shape), time.perf_counter() - started


def _cvqp(seed: int, days: int) -> str:
    """Its seconds on `tail_limit`, and the value that it reaches."""
    if days > _MOST_FOR_CVQP or not importlib.util.find_spec("cvqp"):
        return "-"
    import cvqp

    R, Q, most = fieldwork.tail_limit_data(seed, days)
    n = len(Q)
    rows, lower = np.vstack([np.ones(n), np.eye(n)]), np.r_[1.0, np.zeros(n)]
    started = time.perf_counter()
    found = cvqp.solve(2 * Q, -R.mean(0), -R, rows, lower, np.ones(n + 1), 0.95, most)
    return f"{time.perf_counter() - started:.3g}, to {-found.value:.5g}"


def measure(seed: int) -> bool:
    cases: list[tuple[str, tuple[int, ...]]] = [("tail_limit", (days,)) for days in _DAYS]
    cases += [(name, ()) for name in fieldwork.TALL if name != "tail_limit"]
    heading("model", "matrix", "ours", "value", "ours over `lstsq`", "CVQP")
    is_right = True
    for name, size in cases:
        make = partial(fieldwork.TALL[name], seed, *size)
        ours, (shape, fit) = timed(make, OURS, repeats=2), _least_squares(make())
        is_right &= ours.is_optimal
        peer = _cvqp(seed, *size) if size else "-"
        row(f"`{name}`", shape, ours, f"{ours.value:.5g}", f"{ours.seconds / fit:.2g}", peer)
    return is_right
