"""Short scripts on an empty cache: no wait, one child among them all, and a full cache after it.

They use a package with our compiler and two small kernels, to keep these quick.
"""

import compileall
import json
import os
import shutil
import subprocess
import sys
import time

import pytest

from cvxpy_persp.compiled import background, child, fingerprint, jit
from cvxpy_persp.compiled.lease import Lease

pytestmark = pytest.mark.skipif(jit.is_disabled(), reason="nothing is compiled")

KERNELS = """
import json, os, pathlib, stat, sys, time
from cvxpy_persp.compiled.jit import entry

@entry
def unasked(x: int) -> int:
    return x

@entry
def triple(x: int) -> int:
    return 3 * x

if sys.argv[0] != "-c":  # the child says how it was started, and waits at the gate
    folder = pathlib.Path(os.environ["TEST_FOLDER"])
    facts = {"cwd": os.getcwd(), "pipes": [stat.S_ISFIFO(os.fstat(n).st_mode) for n in range(3)]}
    if os.name == "posix":
        facts |= {"nice": os.nice(0), "group": os.getpgid(0)}
    (folder / "facts").write_text(json.dumps(facts))
    (folder / "facts").rename(folder / f"child-{os.getpid()}")
    while (folder / "gate").exists():
        time.sleep(0.02)
"""
SCRIPT = """
import importlib.metadata, sys  # or else `invalidate_caches` would, and so search the archive
from cvxpy_persp.compiled import background, parts
from cvxpy_persp.tiny.kernels import triple
importlib.invalidate_caches()
assert triple in parts.entries("tiny")
background._LOOK_SECONDS = 0
print(triple.is_at_hand(), "numba" in sys.modules, triple(2), triple(3))
"""
COLD, WARM = "False False 6 9", "True False 6 9"


@pytest.fixture
def site(tmp_path):
    """The folder that holds the package."""
    package = tmp_path / "site" / "cvxpy_persp"
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(fingerprint.PACKAGE / "compiled", package / "compiled", ignore=skipped)
    (package / "tiny").mkdir()
    (package / "__init__.py").touch()
    (package / "tiny" / "__init__.py").touch()
    (package / "tiny" / "kernels.py").write_text(KERNELS)
    (package / "torch.py").write_text("import an_extra_that_is_not_installed")
    yield package.parent
    (tmp_path / "gate").unlink(missing_ok=True)


def start(site, script=SCRIPT):
    environment = {k: v for k, v in os.environ.items() if k != "CVXPY_PERSP_COMPILE"}
    paths = {"PYTHONPATH": site, "NUMBA_CACHE_DIR": "cache", "TEST_FOLDER": site.parent}
    return subprocess.Popen(
        [sys.executable, "-Walways", "-c", script],
        env=environment | {name: str(path) for name, path in paths.items()},
        cwd=site.parent,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    out, err = process.communicate(timeout=120)
    assert process.returncode == 0, err
    return out.strip(), err


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def cached(site, pattern):
    return list((site.parent / "cache" / "cvxpy_persp").glob(pattern))


def test_scripts_end_at_once_and_one_detached_child_fills_the_cache(site, tmp_path):
    (tmp_path / "gate").touch()
    outcomes = [finish(process) for process in [start(site), start(site)]]
    for out, err in [*outcomes, finish(start(site))]:
        assert out == COLD and "in the background" in err and len(err.splitlines()) == 1
    wait_until(lambda: list(tmp_path.glob("child-*")))
    (tmp_path / "gate").unlink()
    wait_until(lambda: not cached(site, "*.lease"))

    (facts,) = [json.loads(path.read_text()) for path in tmp_path.glob("child-*")]
    # On Windows, a thread that reads a piped stdin would deadlock the child's import of NumPy.
    assert not any(facts["pipes"]) and facts["cwd"] == tmp_path.anchor
    if os.name == "posix":
        assert facts["nice"] == min(os.nice(0) + 10, 19) and facts["group"] != os.getpgid(0)
    kernels = sorted(cached(site, "*.kernel"), key=lambda path: path.stat().st_mtime_ns)
    assert [path.name.split("-")[0] for path in kernels] == ["triple", "unasked"]
    assert finish(start(site)) == (WARM, "")


def test_compiling_ahead_of_time_shares_out_the_folders(site):
    for name in ("second", "third"):
        shutil.copytree(site / "cvxpy_persp" / "tiny", site / "cvxpy_persp" / name)
    script = """
import os
from cvxpy_persp.compiled import ahead_of_time, parts
os.cpu_count = lambda: 2
ahead_of_time.fill_cache()
print(sum(entry._ready is not None for entry in parts.entries()))
"""
    assert finish(start(site, script))[0].endswith("\n1")  # the others were compiled by workers
    assert len(cached(site, "*.kernel")) == 6


def test_an_archive_of_bytecode_is_compiled_too(site, tmp_path):
    compileall.compile_dir(site, legacy=True, quiet=1)
    for source in list(site.rglob("*.py")):
        source.unlink()
    shutil.make_archive(str(site), "zip", site)
    shutil.rmtree(site)
    assert finish(start(archive := site.with_suffix(".zip")))[0] == COLD
    wait_until(lambda: not cached(site, "*.lease"))
    assert len(cached(site, "*.kernel")) == 2 and finish(start(archive)) == (WARM, "")


def test_the_next_script_is_told_why_the_child_failed(site, tmp_path):
    (site / "numba.py").write_text("raise ImportError('Numba needs an older NumPy')")
    assert finish(start(site))[0] == COLD
    wait_until(lambda: not cached(site, "*.lease"))
    out, err = finish(start(site))
    assert out == COLD and err.count("RuntimeWarning:") == err.count("needs an older NumPy") == 1
    assert not cached(site, "*.lease") and len(list(tmp_path.glob("child-*"))) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="asks ps")
def test_deleting_the_cache_ends_the_child(site, tmp_path):
    def is_running(pid):
        state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True).stdout
        return bool(state.strip()) and not state.strip().startswith(b"Z")

    (tmp_path / "gate").touch()
    finish(start(site))
    wait_until(lambda: list(tmp_path.glob("child-*")))
    (pid,) = [path.name.removeprefix("child-") for path in tmp_path.glob("child-*")]
    assert is_running(pid)
    shutil.rmtree(tmp_path / "cache")
    wait_until(lambda: not is_running(pid))


def test_the_childs_life_is_bounded(tmp_path, monkeypatch):
    lease, errors = Lease(tmp_path), []
    monkeypatch.setattr(child, "_LIFE_SECONDS", 0.05)
    monkeypatch.setattr(child, "_RENEW_SECONDS", 0.01)
    monkeypatch.setattr(child, "_end", lambda lease, error: errors.append(error))
    assert lease.take()
    os.utime(lease.path, (0, 0))
    child._renew(lease)
    assert errors == [None] and lease.is_held()


def test_the_lease_of_a_crashed_child_lapses_and_so_does_its_error(tmp_path):
    lease = Lease(tmp_path)
    assert lease.take() and not lease.take()
    lease.log.write_text("Fatal Python error: Segmentation fault")
    assert not lease.last_error()
    os.utime(lease.path, (0, 0))
    assert "Segmentation" in lease.last_error()
    os.utime(lease.log, (0, 0))
    assert not lease.last_error() and lease.take()


def test_on_windows_the_child_has_no_pipe_no_window_and_a_low_priority(tmp_path, monkeypatch):
    lease, started = Lease(tmp_path), {}
    names = "CREATE_NO_WINDOW", "CREATE_NEW_PROCESS_GROUP", "BELOW_NORMAL_PRIORITY_CLASS"
    with monkeypatch.context() as patch:
        for bit, name in enumerate(names):
            patch.setattr(subprocess, name, 1 << bit, raising=False)
        patch.setattr(subprocess, "run", lambda command, **given: started.update(given))
        patch.setattr(sys, "platform", "win32")
        background._launch(lease)
    assert started["stdin"] == subprocess.DEVNULL and started["creationflags"] == 0b111
    assert "process_group" not in started
