"""A program may end while HiGHS is running. It does so with its own exit code, and in silence."""

import subprocess
import sys
from pathlib import Path

import pytest

PRELUDE = """
import atexit, sys, threading, time

class Teardown:
    # Lets other threads run while Python shuts down, which a large program does by itself.
    def __del__(self, sleep=time.sleep):
        sleep(0.3)

sys.modules["teardown"] = Teardown()
atexit.register(lambda: last_words())  # before the package's handler, so it runs after that
last_words = lambda: None

import cvxpy as cp, numpy as np
from benchmarks.gallery import operations
from cvxpy_persp.integer.highs import run, sharing

sharing.suits, sharing._HEAD_START = lambda plan: True, -(10**15)
shares, x = np.random.default_rng(0).integers(0, 100, (6, 50)), cp.Variable(50, boolean=True)
market_split = cp.Problem(cp.Minimize(cp.norm1(shares @ x - shares.sum(axis=1) // 2) + 1))

def exit_during(problem):
    is_searching, record = threading.Event(), run.HighsRun._record
    run.HighsRun._record = lambda *given: is_searching.set() or record(*given)
    threading.Thread(target=lambda: problem.solve(method="perspective"), daemon=True).start()
    is_searching.wait()
    sys.exit(3)
"""
ENDINGS = {
    "a callback exits": 'market_split.solve(method="perspective", callback=lambda _: sys.exit(3))',
    "a daemon solves an integer LP": """
from cvxpy_persp.integer.heuristics import schedule

def last_words():
    # The tree moves only once HiGHS can do no more.
    schedule.HEURISTICS, sharing._LONG_HEAD_START = [], sharing._HEAD_START
    sharing.Partner.is_due = property(lambda partner: partner._is_able)
    problem = cp.Problem(cp.Maximize(shares[0] @ x), [cp.sum(x) <= 1])
    assert problem.solve(method="perspective") == shares[0].max()
    assert problem.solver_stats.extra_stats.qp_solver == "HIGHS"

exit_during(market_split)
""",
    "a daemon approximates": "exit_during(operations.lot_sizing(0))",
    "HiGHS is slow to stop": """
stop, late = run.HighsRun.stop, time.monotonic() + 1e9
def stop_late(self):
    global late
    late = min(late, time.monotonic() + 3)
def progress(self, event, real=run.HighsRun._on_progress):
    if time.monotonic() > late:
        stop(self)
    real(self, event)

run.HighsRun.stop, run.HighsRun._on_progress = stop_late, progress
exit_during(market_split)
""",
    "an exit handler solves on threads": """
from cvxpy_persp import solve_batch
from cvxpy_persp.integer.parallel import threads

def last_words():
    sharing.suits, threads._ROUNDS_ALONE = lambda plan: False, 0
    problem = cp.Problem(cp.Minimize(cp.norm(shares[:3, :14] @ x[:14] - 300)))
    assert problem.solve(method="perspective", threads=2) > 0 and problem.status == "optimal"
    side = cp.Parameter()
    problem = cp.Problem(cp.Maximize(cp.sum(x) - cp.norm(x - 1)), [cp.sum(x) <= side])
    assert list(solve_batch(problem, {side: [50.0, 51.0]}, threads=2).value) == [50, 50]

sys.exit(3)
""",
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_the_process_does_not_abort(ending):
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + ENDINGS[ending]],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (done.returncode, done.stderr) == (3, "")
