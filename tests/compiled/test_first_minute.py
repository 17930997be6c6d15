"""A process on an empty cache: what runs until the machine code is there."""

import io
import math
import os
import re
import threading
import time

import pytest

from benchmarks import families
from cvxpy_persp.compiled import cache, fingerprint, interpreter, jit, parts
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.compiled.stopwatch import compilation
from cvxpy_persp.core.monitor import Monitor
from tests.support import clarabel, solve, stats

pytestmark = pytest.mark.skipif(jit.is_disabled(), reason="nothing is compiled")


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """Gives the list of the entries that are sent to the child."""
    requested = []
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("CVXPY_PERSP_COMPILE")
    monkeypatch.setattr(jit.background, "request", requested.append)
    monkeypatch.setattr(compilation, "seconds", 0.0)
    return requested


def triple(x: int) -> int:
    return 3 * x


def test_python_runs_until_patience_is_used_up(empty_cache):
    marked = jit.entry(triple)
    assert marked(2) == 6 and not marked.is_cached() and len(empty_cache) == 1
    compilation.seconds = jit.PATIENCE
    assert marked(2) == 6 and marked.is_cached()


@pytest.fixture
def another_thread_compiles():
    is_inside, may_end = threading.Event(), threading.Event()

    def hold():
        with jit._without_machine_code():
            is_inside.set()
            may_end.wait(0.5)

    (thread := threading.Thread(target=hold)).start()
    is_inside.wait()
    yield
    may_end.set()
    thread.join()


def test_only_a_threads_own_compiling_stops_its_clock(another_thread_compiles):
    monitor = Monitor()
    time.sleep(0.05)
    assert (before := monitor.seconds) >= 0.05
    with jit._without_machine_code():
        time.sleep(1)
    assert monitor.seconds < before + 0.9


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_does_not_inherit_the_lock(another_thread_compiles):
    if (pid := os.fork()) == 0:
        os._exit(0 if jit._lock.acquire(blocking=False) else 1)
    assert os.waitpid(pid, 0)[1] == 0


def test_a_closed_stderr_is_no_failure(empty_cache, monkeypatch):
    (closed := io.StringIO()).close()
    monkeypatch.setattr("sys.stderr", closed)
    jit.background.tell.cache_clear()
    (marked := jit.entry(triple)).load()
    assert marked.is_cached() and not marked.has_failed


def test_python_gives_way_to_machine_code_as_soon_as_that_is_cached(empty_cache):
    marked = jit.entry(triple)
    assert marked(2**62) == 3 * 2**62
    jit.entry(triple).load()
    assert marked(2**62) == -(2**62)  # a machine word wraps around


def test_numba_is_asked_whether_its_jit_is_off(empty_cache, monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    marked = jit.entry(triple)
    assert marked.is_at_hand() and marked(2**62) == 3 * 2**62
    assert not empty_cache and not marked.is_cached()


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
    package = fingerprint.PACKAGE
    assert names == {
        (".".join(path.relative_to(package.parent).with_suffix("").parts), name)
        for path in package.rglob("*.py")
        for name in re.findall(r"^@entry\ndef (\w+)", path.read_text(encoding="utf-8"), re.M)
    }
    assert ("cvxpy_persp.engines.simplex.driver", "optimise") in names
    assert set(parts.entries("integer")) < set(parts.entries())


def test_an_entry_must_declare_its_types():
    with pytest.raises(TypeError, match="kernels take"):
        jit.entry(lambda x: x)
