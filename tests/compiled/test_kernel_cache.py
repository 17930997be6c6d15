"""The cache of compiled kernels never gives damaged or stale code, and keeps what is in use."""

import os
import sys
import time
from types import CodeType, ModuleType

import pytest

from cvxpy_persp.compiled import cache, fingerprint, pruning
from cvxpy_persp.compiled.jit import entry, is_disabled

pytestmark = pytest.mark.skipif(is_disabled(), reason="nothing is compiled")

DAMAGE = {
    "emptied": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: data[:100] + bytes(200) + data[300:],
}


def cache_hits_of_a_fresh_kernel():
    @entry
    def double(x: int):
        return 2 * x

    assert double(21) == 42
    return sum(double.dispatcher.stats.cache_hits.values())


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced(damage, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert [cache_hits_of_a_fresh_kernel() for _ in range(2)] == [0, 1]
    (path,) = tmp_path.rglob("*.kernel")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [cache_hits_of_a_fresh_kernel() for _ in range(2)] == [0, 1]


CALLEE = """
from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record

FACTOR = 2

class Pair(Record):
    first: int
    second: int

@kernel
def combine(pair):
    return FACTOR * pair.first + pair.second
"""


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("= 2", "= 3", 31),
        ("first +", "first -", 19),
        ("first: int", "zeroth: int\n    first: int", 21),
    ],
    ids=["constant", "code", "layout"],
)
def test_a_change_in_any_other_module_is_noticed(old, new, expected, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    def run(source):
        callee, caller = ModuleType("callee"), ModuleType("caller")
        for module in (callee, caller):
            monkeypatch.setitem(sys.modules, module.__name__, module)
        exec(source, vars(callee))
        exec(
            "import callee\ndef outer(pair: callee.Pair): return callee.combine(pair)", vars(caller)
        )
        pair, outer = callee.Pair(), entry(caller.outer)
        pair.first, pair.second = 10, 1
        return outer(pair), sum(outer.dispatcher.stats.cache_hits.values())

    assert [run(CALLEE), run(CALLEE)] == [(21, 0), (21, 1)]
    assert run(CALLEE.replace(old, new)) == (expected, 0)


def test_no_kernel_depends_on_its_docstring():
    def digests(path, optimize):
        module = compile(path.read_bytes(), path, "exec", optimize=optimize)
        codes = [value for value in module.co_consts if isinstance(value, CodeType)]
        return {code.co_name: fingerprint.code_digest(code) for code in codes}

    path = fingerprint.PACKAGE / "linalg" / "ldl" / "ordering.py"
    assert digests(path, 0) == digests(path, 2) != {}


@pytest.mark.parametrize("is_probed", [True, False], ids=["probe", "write"])
def test_a_read_only_folder_on_windows_is_tried_once(is_probed, tmp_path, monkeypatch):
    """There `os.access` says yes, and `tempfile` then takes each refusal for a clash of names."""
    attempts = []

    def refuse(path, *arguments, **keywords):
        attempts.append(path)
        assert len(attempts) < 10
        raise PermissionError(path)

    (folder := tmp_path / "cvxpy_persp").mkdir()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    if not is_probed:
        monkeypatch.setattr(cache, "writable_folder", lambda: folder)
    with monkeypatch.context() as patch:
        patch.setattr("tempfile._os", windows := ModuleType("os"))
        vars(windows).update(vars(os), name="nt", open=refuse, mkdir=refuse)
        patch.setattr("os.open", refuse)
        patch.setattr(type(folder), "write_bytes", refuse)
        cache.write("double.kernel", b"code")
    assert len(attempts) == 1 and not list(folder.iterdir())


def test_pruning_spares_what_any_installation_may_use(tmp_path, monkeypatch):
    (folder := tmp_path / "cache").mkdir()

    def install(environment, *kernels):
        (tmp_path / environment).mkdir(exist_ok=True)
        monkeypatch.setattr(sys, "prefix", str(tmp_path / environment))
        for name in kernels:
            (folder / name).touch()
        pruning.prune(folder, kernels)

    install("idle", "idle.kernel")
    install("deleted", "deleted.kernel")
    install("upgraded", "before.kernel", "unchanged.kernel")
    for name in ("unclaimed.kernel", "read.kernel", "half-written.scratch", "jit.pyc"):
        (folder / name).touch()
    (folder / "damaged.manifest").write_text("[]")
    install("another machine's", "remote.kernel")
    recent = folder / f"{fingerprint.installation()}.manifest"
    last_year = time.time() - 365 * 24 * 3600
    for path in set(folder.iterdir()) - {recent}:
        os.utime(path, (time.time() if path.stem == "read" else last_year, last_year))
    for environment in ("deleted", "another machine's"):
        (tmp_path / environment).rmdir()

    monkeypatch.setattr(sys, "prefix", str(tmp_path / "upgraded"))
    pruning.prune(folder, ["unchanged.kernel"])
    left = {path.stem for path in folder.iterdir() if path.suffix != ".manifest"}
    assert left == {"idle", "unchanged", "read", "remote", "jit"}


def test_a_free_threaded_python_has_a_cache_of_its_own(monkeypatch):
    usual = fingerprint._target.__wrapped__()
    monkeypatch.setattr("sys.abiflags", "t", raising=False)
    assert fingerprint._target.__wrapped__() != usual
