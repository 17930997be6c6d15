"""New processes on an empty cache: no wait, progress from run to run, and nothing left behind."""

import json
import math
import os
import subprocess
import sys
import time

import pytest

from benchmarks import families
from cvxpy_persp.compiled import cache, interpreter, jit, parts
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.compiled.stopwatch import compilation
from tests.support import clarabel, solve, stats

pytestmark = pytest.mark.skipif(jit.IS_DISABLED, reason="nothing is compiled")

# One small entry stands for all, and the package's __init__ is skipped, to keep these quick.
PRELUDE = f"""
import json, sys, time, types
sys.modules["cvxpy_persp"] = package = types.ModuleType("cvxpy_persp")
package.__path__ = [{os.path.dirname(os.path.dirname(jit.__file__))!r}]
from cvxpy_persp.compiled import background, jit, parts
def report(*values):
    child = background._child._process
    print(json.dumps([child and child.pid, "numba" in sys.modules, *values]), flush=True)
"""
ASK = "report(parts.is_at_hand('engines.simplex.hessian'))"


def start(script, folder):
    environment = {k: v for k, v in os.environ.items() if k != "CVXPY_PERSP_COMPILE"}
    return subprocess.Popen(
        [sys.executable, "-c", PRELUDE + script],
        env=environment | {"NUMBA_CACHE_DIR": str(folder)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    return json.loads(out), err.splitlines()


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
    return bool(state.strip()) and not state.strip().startswith(b"Z")


@pytest.mark.skipif(sys.platform == "win32", reason="asks ps")
def test_short_scripts_fill_the_cache_two_at_a_time_and_leave_no_process(tmp_path):
    runs, is_full = 0, False
    while not is_full and runs < 20:
        outcomes = [finish(process) for process in [start(ASK, tmp_path), start(ASK, tmp_path)]]
        for (child, has_numba, at_hand), notices in outcomes:
            assert not has_numba and len(notices) == (not at_hand)
            assert child is None if at_hand else not is_running(child)
        runs, is_full = runs + 1, all(at_hand for (_, _, at_hand), _ in outcomes)
    assert is_full and runs > 1


@pytest.mark.skipif(sys.platform == "win32", reason="asks ps")
def test_the_child_ends_when_its_parent_is_killed(tmp_path):
    with start(ASK + "; time.sleep(300)", tmp_path) as parent:
        child = json.loads(parent.stdout.readline())[0]
        parent.kill()
    for _ in range(200):
        if not is_running(child):
            return
        time.sleep(0.05)
    pytest.fail("the child is still running")


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """Gives the list of the entries that are sent to the child."""
    requested = []
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("CVXPY_PERSP_COMPILE")
    monkeypatch.setattr(jit.background, "request", lambda name, file: requested.append(name))
    monkeypatch.setattr(compilation, "seconds", 0.0)
    return requested


def triple(x: int) -> int:
    return 3 * x


def test_python_runs_until_patience_is_used_up(empty_cache):
    marked = jit.entry(triple)
    assert marked(2) == 6 and not marked.is_cached() and len(empty_cache) == 1
    compilation.seconds = jit.PATIENCE
    assert marked(2) == 6 and marked.is_cached()


def test_python_gives_way_to_machine_code_as_soon_as_that_is_cached(empty_cache):
    marked = jit.entry(triple)
    assert marked(2**62) == 3 * 2**62
    jit.entry(triple).load()
    assert marked(2**62) == -(2**62)  # a machine word wraps around


class Pair(Record):
    first: float
    second: float


@jit.kernel
def root_of_ratio(pair: Pair) -> float:
    return math.sqrt(pair.first / pair.second)


def scaled_root(pair: Pair, divisor: float) -> float:
    return root_of_ratio(pair) * (1 / divisor)


@pytest.mark.parametrize(
    "numbers", [(4, 1, 2.0), (1, 0, 1.0), (-1, 1, 1.0), (1, 1, 0.0), (0, 0, 1.0)]
)
def test_python_has_the_arithmetic_of_machine_code(numbers):
    pair = Pair()
    pair.first, pair.second, divisor = numbers
    found = interpreter.run(scaled_root, pair, divisor)
    assert type(found) is type(pair.first) is float
    assert repr(found) == repr(jit.entry(scaled_root)(pair, divisor))


@pytest.fixture
def no_machine_code(monkeypatch):
    """Gives the list of the parts that a solve waits for."""
    awaited = []
    monkeypatch.setattr(parts, "is_at_hand", lambda part: not parts.entries(part))
    monkeypatch.setattr(parts, "load", awaited.append)
    return awaited


def test_clarabel_stands_in_and_says_so(no_machine_code):
    problem = families.smoothing(2000)
    value = solve(problem)
    assert stats(problem).qp_solver == "CLARABEL" and not no_machine_code
    assert value == pytest.approx(clarabel(problem), rel=1e-7)


def test_a_named_engine_is_compiled_first_only_for_a_large_model(no_machine_code):
    solve(families.smoothing(20), qp_solver="interior")
    assert not no_machine_code
    solve(families.smoothing(100_000), qp_solver="interior")
    assert "linalg.ldl" in no_machine_code


def test_a_filled_cache_is_used_when_it_cannot_be_written(empty_cache, tmp_path, monkeypatch):
    jit.entry(triple).load()
    # Permissions would not bind root, as which containers run their tests.
    monkeypatch.setattr(cache, "writable_folder", lambda: None)
    marked = jit.entry(triple)
    assert marked(2) == 6 and sum(marked.dispatcher.stats.cache_hits.values()) == 1
    assert not empty_cache


def test_every_entry_of_the_package_is_found():
    names = {(entry.py_func.__module__, entry.py_func.__name__) for entry in parts.entries()}
    assert ("cvxpy_persp.engines.simplex.driver", "optimise") in names
    assert set(parts.entries("integer")) < set(parts.entries())


def test_an_entry_must_declare_its_types():
    with pytest.raises(TypeError, match="kernels take"):
        jit.entry(lambda x: x)
