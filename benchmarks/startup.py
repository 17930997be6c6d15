"""What a new process pays: the import, the one compilation, and loading the cached kernels."""

import os
import subprocess
import sys
import tempfile

from benchmarks.timing import heading, row

_SCRIPT = """
import time, cvxpy as cp
marks = [time.perf_counter()]
import cvxpy_persp
marks.append(time.perf_counter())
for integer in (False, True):
    x = cp.Variable(3, integer=integer)
    problem = cp.Problem(cp.Minimize(x[0] + 2 * cp.norm(x - 0.4)), [cp.sum(x) == 1])
    problem.solve(method="perspective")
    marks.append(time.perf_counter())
print(*(f"{after - before:.2f}" for before, after in zip(marks, marks[1:])))
"""


def measure() -> None:
    heading("kernels", "import, after CVXPY's", "first solve", "then the first integer solve")
    with tempfile.TemporaryDirectory() as cache:
        for label in ("not yet compiled", "cached"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            command = [sys.executable, "-c", _SCRIPT]
            done = subprocess.run(
                command, env=environment, capture_output=True, text=True, check=True
            )
            row(label, *done.stdout.split())
