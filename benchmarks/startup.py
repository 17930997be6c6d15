"""What a new process pays with an empty and with a full cache."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import datasets
from benchmarks.timing import heading, row

_SCRIPT = """
import sys, time
marks = [time.perf_counter()]
import cvxpy as cp, cvxpy_persp, numpy as np
marks.append(time.perf_counter())
data, holdings = np.load(sys.argv[1]), int(sys.argv[2])
x, held = cp.Variable(31, nonneg=True), cp.Variable(31, boolean=True)
objective = data["mean"] @ x - 1.645 * cp.sqrt(cp.quad_form(x, data["cov"]))
few = [x <= held, cp.sum(held) <= holdings] if holdings else []
cp.Problem(cp.Maximize(objective), [cp.sum(x) == 1, *few]).solve(method="perspective")
marks.append(time.perf_counter())
print(*np.diff(marks))
"""


def _run(cache: str, *arguments: object) -> tuple[float, subprocess.CompletedProcess[str]]:
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "CVXPY_PERSP_COMPILE": ""}
    started = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=Path(__file__).parents[1],
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return time.perf_counter() - started, done


def _solve(cache: str, holdings: int, label: str) -> None:
    seconds, done = _run(cache, "-c", _SCRIPT, datasets.DATA / "markets" / "port1.npz", holdings)
    times = *map(float, done.stdout.split()), seconds
    row(f"port1, {holdings} holdings" if holdings else "port1", label, *(f"{t:.2f}" for t in times))


def measure() -> None:
    heading("model", "cache", "import, with CVXPY", "first solve", "whole process")
    for holdings in (5, 0):
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache:
            _solve(cache, holdings, "empty")
    with tempfile.TemporaryDirectory() as cache:
        seconds, _ = _run(cache, "-m", "cvxpy_persp", "--compile")
        row("`--compile`", "empty", "", "", f"{seconds:.2f}")
        for holdings in (0, 5):
            _solve(cache, holdings, "full")
