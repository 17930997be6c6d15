"""With a numba that has changed or is broken, one warning says why, and the answer is the same."""

import sys

import pytest

import cvxpy_persp.compiled
from benchmarks import families
from cvxpy_persp.__main__ import main
from cvxpy_persp.compiled import failure, jit, parts
from tests.support import clarabel, solve, stats

pytestmark = pytest.mark.skipif(jit.is_disabled(), reason="nothing is compiled")


@pytest.fixture(autouse=True)
def first_failure(tmp_path, monkeypatch):
    from cvxpy_persp.compiled import compiler

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(failure, "reason", None)
    monkeypatch.setattr(compiler, "cache_faults", [])
    # The package's own kernels must not meet the broken numba.
    monkeypatch.setattr(compiler, "unregistered", unregistered := [])
    monkeypatch.setattr(jit, "unregistered", unregistered)


def fresh_entry():
    @jit.kernel
    def double(x):
        return 2 * x

    def triple(x: int) -> int:
        return double(x) + x

    return jit.entry(triple)


def without(attribute):
    return lambda monkeypatch: monkeypatch.delattr(f"numba.core.{attribute}")


def without_cache_attribute(monkeypatch):
    from numba.core.caching import NullCache
    from numba.core.dispatcher import Dispatcher

    monkeypatch.setattr(
        Dispatcher, "_cache", property(lambda _: NullCache(), lambda *_: None), raising=False
    )


def without_numba_type(monkeypatch):
    from numba.core.typing.typeof import typeof_impl

    # The hook is read where no type is registered for a value.
    def dispatch(value, context):
        return None if hasattr(value, "py_func") else typeof_impl(value, context)

    monkeypatch.setattr(sys.modules["numba.core.typing.typeof"], "typeof_impl", dispatch)


def without_runtime_option(monkeypatch):
    from cvxpy_persp.compiled.lowering import OPTIONS

    monkeypatch.setitem(OPTIONS, "_renamed_nrt", False)


def without_numba(monkeypatch):
    monkeypatch.delattr(cvxpy_persp.compiled, "compiler")
    monkeypatch.delitem(sys.modules, "cvxpy_persp.compiled.compiler")
    monkeypatch.setitem(sys.modules, "numba", None)


# What breaks, a word of the warning, and whether there is machine code all the same.
BREAKAGES = {
    "_cache": (without_cache_attribute, "_cache", True),
    "_reduce": (without("compiler.CompileResult._reduce"), "_reduce", True),
    "_rebuild": (without("compiler.CompileResult._rebuild"), "_rebuild", True),
    "template": (without("dispatcher._DispatcherBase.get_call_template"), "template", False),
    "_numba_type_": (without_numba_type, "double", False),
    "_nrt": (without_runtime_option, "_nrt", False),
    "import": (without_numba, "ModuleNotFoundError", False),
}


@pytest.mark.parametrize("hook", BREAKAGES)
def test_a_missing_hook_costs_one_warning(hook, monkeypatch):
    breakage, word, is_compiled = BREAKAGES[hook]
    if hook == "_rebuild":
        fresh_entry().load()
    breakage(monkeypatch)
    with pytest.warns(RuntimeWarning, match=f"(?s)cvxpy-persp.*{word}") as caught:
        entries = [fresh_entry(), fresh_entry()]
        assert [marked(2) for marked in entries] == [6, 6]
    assert len(caught) == 1 and entries[0].is_at_hand() == is_compiled
    assert entries[0](2**62) == (-(2**62) if is_compiled else 3 * 2**62)


@pytest.fixture
def nothing_loaded(monkeypatch):
    for marked in parts.entries():
        monkeypatch.setattr(marked, "_ready", None)
        monkeypatch.setattr(marked, "has_failed", False)
    without_numba(monkeypatch)


def test_a_model_is_solved_without_numba_and_then_clarabel_stands_in(nothing_loaded):
    small, large = families.smoothing(20), families.smoothing(2000)
    with pytest.warns(RuntimeWarning, match="numba could not compile") as caught:
        values = [solve(small, qp_solver="interior"), solve(large)]
    assert len(caught) == 1 and stats(large).qp_solver == "CLARABEL"
    assert values == pytest.approx([clarabel(small), clarabel(large)], rel=1e-7)


def test_compiling_ahead_of_time_fails_with_the_reason(nothing_loaded):
    with pytest.raises(SystemExit, match=r"could not compile.*ModuleNotFoundError"):
        main(["--compile"])
