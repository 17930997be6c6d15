"""A damaged file in the cache of compiled kernels costs one compilation."""

import numba
import pytest

from cvxpy_persp.compiled.jit import entry

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")

DAMAGE = {
    "emptied": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: data[:100] + bytes(200) + data[300:],
}


def cache_hits_of_a_fresh_kernel():
    @entry
    def double(x):
        return 2 * x

    assert double(21) == 42
    return sum(double.stats.cache_hits.values())


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"], ids=["index", "data"])
def test_a_damaged_file_is_replaced(suffix, damage, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert [cache_hits_of_a_fresh_kernel() for _ in range(2)] == [0, 1]
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [cache_hits_of_a_fresh_kernel() for _ in range(2)] == [0, 1]
