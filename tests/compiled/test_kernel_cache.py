"""The cache of compiled kernels never gives damaged or stale code."""

import sys
from types import ModuleType

import pytest

from cvxpy_persp.compiled.jit import IS_DISABLED, entry

pytestmark = pytest.mark.skipif(IS_DISABLED, reason="nothing is compiled")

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
